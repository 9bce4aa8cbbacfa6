"""The client's protocol, with no socket and no clock.

A session has two deliveries through the same decoder: the manifest, into memory, and then the
content, into the store that the owner builds from that manifest.
"""

import logging
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from blake3 import blake3

from ..codec.arrays import Bytes, Ints
from ..codec.batch import MemoryPackets, PacketReader, Slices
from ..codec.errors import MalformedError, printable
from ..codec.peeling import BatchDecoder
from ..codec.ranges import Ranges
from ..transport import control, datagram
from ..transport.control import Announcement, Farewell, Hello, Offer, Outcome, Refusal, Report
from ..transport.pacing import MILLISECOND_NS, SECOND_NS

_RETRY_NS_MIN, _HEARTBEAT_NS = 50 * MILLISECOND_NS, SECOND_NS
_QUIET_NS = 2 * SECOND_NS
"""A station sends at least two datagrams a second, so this much silence means trouble."""
_FAREWELL_NS = 2 * SECOND_NS

log = logging.getLogger("xorcast.client")


class Packets(PacketReader, Protocol):
    def write(self, packets: Ints, rows: Bytes) -> None:
        """Keep these packets, which are in order."""


class Phase(Enum):
    """Where a client is in its life. A new session's offer leads back to JOINING from any but ENDED."""

    SEARCHING = auto()  # Says hello until an offer comes.
    JOINING = auto()  # Waits for its owner to join the group and call `handle_joined`.
    FETCHING = auto()  # Receives the manifest.
    PLANNING = auto()  # Waits for its owner to call `handle_store`.
    RECEIVING = auto()  # Receives content until its owner calls `finish`.
    LEAVING = auto()  # Repeats its outcome until the station notes it.
    STAYING = auto()  # Says hello now and then, to notice a new session.
    ENDED = auto()


_ACTIVE = (Phase.FETCHING, Phase.PLANNING, Phase.RECEIVING)


@dataclass(frozen=True)
class SessionOffered:
    offer: Offer


@dataclass(frozen=True)
class ManifestReceived:
    offer: Offer
    manifest: bytes


Event = SessionOffered | ManifestReceived


class ClientCore:
    def __init__(self, name: str, client: int, timeout_ns: int, *, stay: bool = False) -> None:
        self.name, self.client = name, client
        self._timeout_ns, self._stay = timeout_ns, stay
        self.phase = Phase.SEARCHING
        self.error: str | None = None
        self.station_silent = False
        """Whether `error` is that no station answered."""
        self.drops = Counter[str]()
        self._outbox: list[control.Uplink] = []
        self._events: list[Event] = []
        self._number = 0
        self._retry_ns = _RETRY_NS_MIN
        self._timer_ns = self._answered_ns = self._datagram_ns = self._finished_ns = 0
        self._offer: Offer | None = None
        self._buffer_size = 0
        self._begin(1, 1)

    def _begin(self, manifest_size: int, packet_size: int) -> None:
        self._manifest = MemoryPackets(manifest_size, packet_size)
        self._decoder = BatchDecoder(packet_size)
        self._seen = self._received = self._arrival_ns = 0
        self._poll = -1
        self._warned = False
        self._use(self._manifest, Ranges(), Ranges.span(0, len(self._manifest.rows)), Ranges())

    def _use(self, packets: Packets, asked: Ranges, wants: Ranges, holds: Ranges) -> None:
        self._packets, self._asked, self._wants, self._holds = packets, asked, wants, holds
        self._gained = Ranges()

    def start(self, now_ns: int) -> None:
        """Begin the wait for a station."""
        self._answered_ns = now_ns

    def handle_connected(self, now_ns: int) -> None:
        """The link to the broker is up, for the first time or again. What was sent before may be lost."""
        self._retry_ns, self._timer_ns = _RETRY_NS_MIN, now_ns
        if self.phase in _ACTIVE:
            self._announce(now_ns)

    def handle_control(self, data: bytes, now_ns: int) -> None:
        try:
            message = control.parse_downlink(data)
        except MalformedError:
            self.drops["malformed control"] += 1
            return
        if message.client != self.client or self.phase is Phase.ENDED:
            return
        if self._offer and message.session == self._offer.session:
            self._answered_ns = now_ns
            self._handle_answer(message, now_ns)
            return
        # Another station on the same channel must not take over while ours is alive.
        is_free = self._offer is None or now_ns - max(self._datagram_ns, self._answered_ns) >= _QUIET_NS
        if isinstance(message, Offer) and is_free and self.phase is not Phase.LEAVING:
            self._accept(message, now_ns)

    def _handle_answer(self, message: control.Downlink, now_ns: int) -> None:
        match message:
            case Offer() if self.phase in (*_ACTIVE, Phase.LEAVING):
                self._announce(now_ns)
                if self.phase is Phase.LEAVING:
                    self._timer_ns = now_ns
            case Refusal():
                self.phase, self.error = Phase.ENDED, printable(message.reason)
            case Farewell() if self.phase is Phase.LEAVING:
                self._leave()

    def _accept(self, offer: Offer, now_ns: int) -> None:
        if offer.manifest_size > offer.packet_count * offer.packet_size:
            self.drops["malformed control"] += 1
            return
        if self._offer:
            log.info("The station has restarted")
        self._offer, self.phase = offer, Phase.JOINING
        self._answered_ns = self._datagram_ns = now_ns
        self._begin(offer.manifest_size, offer.packet_size)
        self._events.append(SessionOffered(offer))

    def handle_joined(self, buffer_size: int, now_ns: int) -> None:
        self.phase, self._buffer_size = Phase.FETCHING, buffer_size
        self._announce(now_ns)

    def handle_store(self, store: Packets, asked: Ranges, wants: Ranges, holds: Ranges, now_ns: int) -> None:
        self.phase = Phase.RECEIVING
        self._use(store, asked, wants, holds)
        self._announce(now_ns)

    def handle_damage(self, damaged: Ranges, wanted: Ranges, now_ns: int) -> None:
        """Take back packets that failed their hash."""
        self._holds -= damaged
        self._wants |= wanted
        self.drops["failed checksum"] += len(damaged)
        self._announce(now_ns)

    def handle_datagrams(self, datagrams: Slices, arrival_ns: int, now_ns: int) -> None:
        """`arrival_ns` is when the last of them reached this host, on any steady clock."""
        offer = self._offer
        if offer is None or self.phase not in _ACTIVE:
            return
        parsed = datagram.parse(datagrams, offer.session, offer.packet_size, offer.packet_count)
        if parsed.drops:
            self.drops.update(parsed.drops)
        if parsed.newest is None:
            return
        self._datagram_ns, self._warned = now_ns, False
        self._received += parsed.received
        had_wants = bool(self._wants)
        if had_wants and len(parsed.messages):
            packets, rows = self._decoder.decode(
                parsed.messages, parsed.payloads, self._wants, self._holds, self._packets
            )
            if len(packets):
                self._packets.write(packets, rows)
                gained = Ranges.of_ordered(packets)
                self._wants -= gained
                self._holds |= gained
                self._gained |= gained
        polled = False
        if parsed.newest.sequence >= self._seen:
            polled = parsed.newest.poll != self._poll
            self._seen, self._poll, self._arrival_ns = parsed.newest.sequence + 1, parsed.newest.poll, arrival_ns
        if (polled and had_wants) or had_wants != bool(self._wants):
            self._report(now_ns)
        if self.phase is Phase.FETCHING and not self._wants:
            self._check_manifest(offer, now_ns)

    def _check_manifest(self, offer: Offer, now_ns: int) -> None:
        manifest = bytes(self._manifest)
        if blake3(manifest).digest() == offer.manifest_digest:
            self.phase = Phase.PLANNING
            self._events.append(ManifestReceived(offer, manifest))
        else:
            self.handle_damage(self._holds, self._holds, now_ns)

    def finish(self, error: str | None, now_ns: int) -> None:
        """End the session: with every file on disk, or else with `error`."""
        if self.phase is Phase.ENDED or (self.phase is Phase.LEAVING and self.error):
            return
        self.error = error
        if self.phase in (Phase.SEARCHING, Phase.STAYING):
            self.phase = Phase.ENDED
        else:
            self.phase, self._finished_ns = Phase.LEAVING, now_ns
            self._timer_ns, self._retry_ns = now_ns, _RETRY_NS_MIN

    def _leave(self) -> None:
        self.phase = Phase.STAYING if self._stay and self.error is None else Phase.ENDED

    def handle_timer(self, now_ns: int) -> None:
        if now_ns < self._timer_ns or self.phase is Phase.ENDED:
            return
        self._timer_ns, self._retry_ns = now_ns + self._retry_ns, min(2 * self._retry_ns, _HEARTBEAT_NS)
        if self.phase is Phase.LEAVING and self._offer:
            reason = self.error and self.error[: control.REASON_SIZE_MAX]
            self._outbox.append(Outcome(self.client, self._offer.session, reason))
            if now_ns - self._finished_ns >= _FAREWELL_NS:
                self._leave()
            return
        if self.phase in _ACTIVE:
            self._report(now_ns)
        if self.phase not in _ACTIVE or now_ns - self._datagram_ns >= _QUIET_NS:
            self._outbox.append(Hello(self.client))
            if self._wants and self.phase is not Phase.STAYING:
                self._check_silence(now_ns)

    def _check_silence(self, now_ns: int) -> None:
        offer, seconds = self._offer, f"{self._timeout_ns / SECOND_NS:g} s"
        if offer and self._answered_ns >= self._datagram_ns + _QUIET_NS and now_ns - self._answered_ns < _QUIET_NS:
            trouble = f"the station answers, but its multicast to {printable(offer.group)}:{offer.port} does not arrive"
            if now_ns - self._datagram_ns >= self._timeout_ns:
                self.finish(f"{trouble}; check firewalls, Wi-Fi client isolation and --interface", now_ns)
            elif not self._warned:
                log.warning("Waiting: %s", trouble)
                self._warned = True
        elif not self._stay and now_ns - max(self._answered_ns, self._datagram_ns) >= (
            max(self._timeout_ns, 2 * _QUIET_NS) if offer else self._timeout_ns
        ):
            self.phase, self.station_silent = Phase.ENDED, True
            self.error = f"the station has been silent for {seconds}" if offer else f"no station answered in {seconds}"

    def _announce(self, now_ns: int) -> None:
        assert self._offer
        self._gained = Ranges()
        self._send_numbered(
            Announcement(
                self.client, self._offer.session, self._number, self.name, self._buffer_size,
                self._packets is not self._manifest, self._asked, self._wants, self._holds,
            ),
            now_ns,
        )  # fmt: skip

    def _report(self, now_ns: int) -> None:
        assert self._offer
        gained, self._gained = self._gained, Ranges()
        self._send_numbered(
            Report(
                self.client, self._offer.session, self._number, self._seen, self._received, self._arrival_ns, gained
            ),
            now_ns,
        )

    def _send_numbered(self, message: Announcement | Report, now_ns: int) -> None:
        self._outbox.append(message)
        self._number += 1
        self._timer_ns = now_ns + _HEARTBEAT_NS

    def poll_control(self) -> list[bytes]:
        outbox, self._outbox = self._outbox, []
        return [control.encode(message) for message in outbox]

    def poll_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def poll_deadline_ns(self) -> int | None:
        return None if self.phase is Phase.ENDED else self._timer_ns
