"""One Wi-Fi cell on virtual time, with the habits that RFC 9119 describes. `bench/air.c` is the same cell for real.

It models airtime, not the 802.11 protocol: there are no collisions, and rates are those seen above the MAC. The station
is wired to the access point. One queue holds all multicast, and each client has a queue down and a queue up. Whenever
the air is free, the queue that has had the least of it sends a frame.

- Multicast goes once, at its own rate. With `dtim` it is held for the next beacon, and then goes first. Who hears it is
  for the caller to decide.
- Unicast is TCP. A frame is tried several times, and waits while its client is away. If every try fails, its queue
  waits for TCP to send it again, so nothing is lost and the order is kept.

The cell is lazy: each call first plays out the air up to the time that it is given. So times are exact, however late
the caller looks. They must not run backwards.
"""

import bisect
import heapq
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..base.clock import MILLISECOND_NS, SECOND_NS
from ..base.errors import InputError
from ..base.text import printable
from ..transport.channel.words import parse_rate, parse_time

Token = TypeVar("Token")

QUEUE_MAX = 512
"""How many multicast frames the access point holds."""
TRIES = 8
TCP_HEADERS_SIZE = 66
"""Ethernet, IPv4, and TCP with timestamps. An acknowledgement is these alone."""
SEGMENT_SIZE = 1448
RETRANSMIT_NS = 200 * MILLISECOND_NS
"""Linux's shortest timeout."""
# While frames wait, the caller is woken this long after the first of them ends, and gets several at once.
_GATHER_NS = MILLISECOND_NS
# A client may be away for good, until its link is changed. So it is looked for this often.
_AWAY_S_MAX = 1.0
_RATE_MIN = 1e3
_RATE_MAX = 1e12
_DTIM_S_MAX = 10
_FORM = "multicast RATE unicast RATE [dtim TIME]"
# The unit of a bare number after `=`, which is how bench/air.c is told.
_AIR_UNITS = {"multicast": "mbit", "unicast": "mbit", "dtim": "ms"}
_CLIENTS_WORDS = ("loss", "away", "every")


@dataclass(frozen=True)
class Radio:
    """A cell's rates in bits a second, and the time between the beacons that release multicast, if it is held."""

    multicast_rate: float
    unicast_rate: float
    dtim_ns: int = 0

    @staticmethod
    def parse(text: str) -> "Radio":
        values = _values_in(text)
        dtim_s = parse_time(values["dtim"], "dtim") if "dtim" in values else 0
        if not 0 <= dtim_s <= _DTIM_S_MAX:
            raise InputError(f"a cell's dtim must be from 0 to {_DTIM_S_MAX} s, not {printable(values['dtim'][:40])}")
        return Radio(_rate_in(values, "multicast"), _rate_in(values, "unicast"), round(dtim_s * SECOND_NS))


def _values_in(text: str) -> dict[str, str]:
    """Each of a cell's words, with the value that follows it."""
    values: dict[str, str] = {}
    words = iter(text.split())
    for word in words:
        name, equals, value = word.partition("=")
        name = name.lower()
        if name in _CLIENTS_WORDS:
            raise InputError(f"'{name}' belongs to a user's channel, not to the cell: give it with --channel")
        if name not in _AIR_UNITS:
            raise InputError(f"a cell has no word '{printable(word[:40])}'; write it as '{_FORM}'")
        if name in values:
            raise InputError(f"the cell has '{name}' twice")
        if not equals:
            value = next(words, "")
        elif value.replace(".", "", 1).isdecimal():
            value += _AIR_UNITS[name]
        if not value or value.lower() in _AIR_UNITS:
            raise InputError(f"the cell's '{name}' needs a value; write it as '{_FORM}'")
        values[name] = value
    return values


def _rate_in(values: dict[str, str], name: str) -> float:
    if name not in values:
        raise InputError(f"the cell needs a '{name}' rate; write it as '{_FORM}'")
    rate = parse_rate(values[name], name)
    if not _RATE_MIN <= rate <= _RATE_MAX:
        given = printable(values[name][:40])
        raise InputError(f"a cell's {name} rate must be from 1kbit to 1tbit, not {given}; 24 Mbit/s is 24mbit")
    return rate


class Conditions(Protocol):
    @property
    def mean_loss(self) -> float: ...


class ClientLink(Protocol):
    """What the cell needs to know of a client's channel."""

    @property
    def conditions(self) -> Conditions: ...

    def back_at(self, time_s: float, /) -> float:
        """This time, or the end of the outage that the client is then in."""


@dataclass(slots=True)
class Landing(Generic[Token]):
    """When a TCP message ended on the air; or some multicast frames of one token, in a row from index `first`."""

    token: Token
    first: int
    ends_ns: list[int]


@dataclass(slots=True)
class _Offer(Generic[Token]):
    """The frames of one call, each as the airtime of one try."""

    token: Token
    airtimes_ns: list[int]
    offered_ns: int
    sent: int = 0


class _Queue(Generic[Token]):
    def __init__(self) -> None:
        self.offers = deque[_Offer[Token]]()
        self.used_ns = 0


class Cell(Generic[Token]):
    """A token is whatever the caller knows its frames by."""

    def __init__(self, radio: Radio, random: np.random.Generator) -> None:
        self._radio = radio
        self._random = random
        self._links: list[ClientLink] = []
        self._queues = [_Queue[Token]()]
        """Multicast, and then for each client the way down and the way up."""
        self._ready: list[tuple[int, int]] = []
        """A heap of the queues that take turns, as the airtime that each has used and its number."""
        self._resting: list[tuple[int, int]] = []
        """A heap of the unicast queues that must wait, as the time until which and the number."""
        self._landings = deque[Landing[Token]]()
        self._free_ns = 0
        self._served_ns = 0
        """What the last sender had used. A queue that was empty starts from here, so idling earns nothing."""
        self._waiting_ns = 0
        """The least airtime that all the queued frames need."""
        self._multicast_count = 0
        self.busy_ns = 0
        """The airtime of all the frames that have begun."""
        self.dropped = 0
        """The multicast frames that found the queue full."""

    def add_client(self, link: ClientLink) -> int:
        self._links.append(link)
        self._queues += [_Queue(), _Queue()]
        return len(self._links) - 1

    def change_link(self, client: int, link: ClientLink, now_ns: int) -> None:
        self._play(now_ns)
        self._links[client] = link

    def multicast(self, sizes: Sequence[int], token: Token, now_ns: int) -> None:
        """Offer whole Ethernet frames of these sizes. Those at the end are dropped if the queue is full."""
        self._play(now_ns)
        kept = sizes[: QUEUE_MAX - self._multicast_count]
        self.dropped += len(sizes) - len(kept)
        self._multicast_count += len(kept)
        if len(kept):
            airtimes_ns = [_airtime_ns(int(size), self._radio.multicast_rate) for size in kept]
            self._enqueue(0, _Offer(token, airtimes_ns, now_ns))

    def unicast(self, client: int, size: int, token: Token, now_ns: int, *, is_up: bool) -> None:
        """Offer one TCP message of `size` bytes. It lands once, when its last segment has crossed."""
        self._play(now_ns)
        full_count, rest = divmod(size, SEGMENT_SIZE)
        airtimes_ns = [self._segment_ns(SEGMENT_SIZE)] * full_count
        if rest or not full_count:
            airtimes_ns.append(self._segment_ns(rest))
        self._enqueue(1 + 2 * client + is_up, _Offer(token, airtimes_ns, now_ns))

    def poll(self, now_ns: int) -> list[Landing[Token]]:
        """All that has ended on the air by now, in order of time."""
        self._play(now_ns)
        landings, ended = self._landings, []
        while landings and landings[0].ends_ns[-1] <= now_ns:
            ended.append(landings.popleft())
        if landings and (count := bisect.bisect_right(landings[0].ends_ns, now_ns)):
            both = landings[0]
            ended.append(Landing(both.token, both.first, both.ends_ns[:count]))
            landings[0] = Landing(both.token, both.first + count, both.ends_ns[count:])
        return ended

    def poll_deadline_ns(self) -> int | None:
        """When to poll next: at the end of a lone frame, and up to 1 ms after the first of several."""
        if self._landings:
            last_ns = self._landings[-1].ends_ns[-1] + self._waiting_ns
            return min(self._landings[0].ends_ns[0] + _GATHER_NS, last_ns)
        start_ns = self._next_start_ns()
        return None if start_ns is None else start_ns + min(self._waiting_ns, _GATHER_NS)

    def _segment_ns(self, size: int) -> int:
        return _airtime_ns(size + TCP_HEADERS_SIZE, self._radio.unicast_rate)

    def _enqueue(self, number: int, offer: _Offer[Token]) -> None:
        queue = self._queues[number]
        queue.offers.append(offer)
        self._waiting_ns += sum(offer.airtimes_ns)
        self._free_ns = max(self._free_ns, offer.offered_ns)
        if len(queue.offers) == 1:
            queue.used_ns = max(queue.used_ns, self._served_ns)
            self._await_turn(number)
        self._play(offer.offered_ns)

    def _await_turn(self, number: int) -> None:
        """Multicast that is held for beacons takes no turns."""
        queue = self._queues[number]
        if queue.offers and (number or not self._radio.dtim_ns):
            heapq.heappush(self._ready, (queue.used_ns, number))

    def _beacon_ns(self) -> int | None:
        """When the first multicast frame is released, if one is held."""
        dtim_ns, offers = self._radio.dtim_ns, self._queues[0].offers
        return (offers[0].offered_ns // dtim_ns + 1) * dtim_ns if dtim_ns and offers else None

    def _next_start_ns(self) -> int | None:
        """When a frame may next begin, if any is queued."""
        if self._ready:
            return self._free_ns
        wake_ns = self._beacon_ns()
        if self._resting and (wake_ns is None or self._resting[0][0] < wake_ns):
            wake_ns = self._resting[0][0]
        return None if wake_ns is None else max(wake_ns, self._free_ns)

    def _play(self, now_ns: int) -> None:
        """Send every frame that begins by now."""
        while (start_ns := self._next_start_ns()) is not None and start_ns <= now_ns:
            self._free_ns = start_ns
            while self._resting and self._resting[0][0] <= start_ns:
                self._await_turn(heapq.heappop(self._resting)[1])
            beacon_ns = self._beacon_ns()
            is_released = beacon_ns is not None and beacon_ns <= start_ns
            if number := 0 if is_released else heapq.heappop(self._ready)[1]:
                self._send_unicast(number)
            else:
                self._send_multicast()

    def _send_multicast(self) -> None:
        queue = self._queues[0]
        offer = queue.offers[0]
        self._occupy(queue, offer.airtimes_ns[offer.sent])
        last = self._landings[-1] if self._landings else None
        if last and offer.sent and last.token is offer.token and last.first + len(last.ends_ns) == offer.sent:
            last.ends_ns.append(self._free_ns)
        else:
            self._landings.append(Landing(offer.token, offer.sent, [self._free_ns]))
        self._multicast_count -= 1
        self._finish_frame(0)

    def _send_unicast(self, number: int) -> None:
        queue, link = self._queues[number], self._links[(number - 1) // 2]
        start_s = self._free_ns / SECOND_NS
        if (back_s := link.back_at(start_s)) > start_s:
            back_ns = math.ceil(min(back_s, start_s + _AWAY_S_MAX) * SECOND_NS)
            heapq.heappush(self._resting, (max(back_ns, self._free_ns + 1), number))
            return
        offer, loss = queue.offers[0], link.conditions.mean_loss
        tries = self._tries_needed(loss)
        self._occupy(queue, min(tries, TRIES) * offer.airtimes_ns[offer.sent])
        if tries > TRIES:
            heapq.heappush(self._resting, (self._free_ns + RETRANSMIT_NS, number))
            return
        is_last = offer.sent + 1 == len(offer.airtimes_ns)
        if is_last:
            self._landings.append(Landing(offer.token, 0, [self._free_ns]))
        if is_last or offer.sent % 2:
            self._acknowledge(loss)
        self._finish_frame(number)

    def _acknowledge(self, loss: float) -> None:
        """TCP answers every second segment, and a message's last. The answer follows at once, out of turn."""
        airtime_ns = min(self._tries_needed(loss), TRIES) * self._segment_ns(0)
        self._free_ns += airtime_ns
        self.busy_ns += airtime_ns

    def _tries_needed(self, loss: float) -> int:
        if loss >= 1:
            return TRIES + 1
        return int(self._random.geometric(1 - loss)) if loss > 0 else 1

    def _occupy(self, queue: _Queue[Token], airtime_ns: int) -> None:
        self._served_ns = queue.used_ns
        queue.used_ns += airtime_ns
        self._free_ns += airtime_ns
        self.busy_ns += airtime_ns

    def _finish_frame(self, number: int) -> None:
        offers = self._queues[number].offers
        offer = offers[0]
        self._waiting_ns -= offer.airtimes_ns[offer.sent]
        offer.sent += 1
        if offer.sent == len(offer.airtimes_ns):
            offers.popleft()
        self._await_turn(number)


def _airtime_ns(size: int, rate: float) -> int:
    return max(round(8 * size * SECOND_NS / rate), 1)
