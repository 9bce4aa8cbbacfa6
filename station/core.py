"""The station's protocol, with no socket and no clock.

A packet is sent when some followed client wants it and it is not in flight. It stays in flight
until every followed client has reported past its datagram; whoever still wants it then has lost
it, and it is queued again. Clients report whenever the `poll` byte of the datagrams changes, so the
station alone sets the cost of control.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from blake3 import blake3

from ..codec.actions import Kind
from ..codec.batch import Messages, PacketReader, Slices
from ..codec.errors import InputError, MalformedError
from ..codec.ranges import Ranges
from ..transport import control, datagram
from ..transport.control import Announcement, Farewell, Hello, Offer, Outcome, Refusal, Report, Vanished
from ..transport.pacing import MILLISECOND_NS, SECOND_NS, Pacer
from .flight import Flight
from .queues import Demand, Queues
from .rate import RateFinder
from .roster import SILENCE_NS_MAX, Member, RefusedError, Roster, State, log
from .summary import ClientSummary, StationSummary

# Each client's next packets that are queued: enough for repairs to find partners, few enough to
# keep reads close together.
_WINDOW_MIN, _WINDOW_MAX, _WINDOWS_TOTAL = 4096, 16384, 1 << 18
# A small socket buffer need not hold all that is in flight, as a client empties it all the time.
_FLIGHT_SIZE_MIN = 4 << 20
_REPORT_BITS = 8 * 250
_CONTROL_SHARE = 0.004
_BROKER_NS_PER_REPORT = 2 * MILLISECOND_NS
_POLL_NS_MIN, _POLL_NS_FIXED_RATE, _POLL_NS_MAX = (n * MILLISECOND_NS for n in (20, 50, 500))
_BEACON_NS_MIN, _BEACON_NS_MAX = 5 * MILLISECOND_NS, 500 * MILLISECOND_NS
_STALL_NS = SECOND_NS
_CHECK_NS = 250 * MILLISECOND_NS
_MANIFEST_HOLD_NS = 2 * SECOND_NS
_DIRECT_OVERHEAD = datagram.LINK_OVERHEAD + datagram.HEADER_SIZE + datagram.TERM_SIZE


class Source(PacketReader, Protocol):
    """Numbered packets, of which the first carry `manifest`."""

    manifest: bytes
    packet_size: int
    packet_count: int

    def size_of(self, packets: Ranges) -> int: ...


@dataclass(frozen=True)
class Schedule:
    """How the core sends. Without a `rate`, it finds one."""

    rate: float | None
    max_cycle: int
    max_clique: int
    wait: int = 1


class StationCore:
    def __init__(self, source: Source, schedule: Schedule, session: int, address: str, group: str, port: int) -> None:
        self._source, self._schedule, self._session = source, schedule, session
        self._offer_fields = (
            session, address, group, port, source.packet_size, source.packet_count,
            len(source.manifest), blake3(source.manifest).digest(),
        )  # fmt: skip
        self._everything = Ranges.span(0, source.packet_count)
        self._roster, self._flight, self._pacer = Roster(), Flight(), Pacer()
        self._finder = None if schedule.rate else RateFinder(source.packet_size + _DIRECT_OVERHEAD)
        self._outbox: list[control.Downlink] = []
        self._followed: list[Member] = []
        self._flight_size_max = _FLIGHT_SIZE_MIN
        self._started = self._serves_manifest = False
        self._queues: Queues | None = None
        self._queues_outdated = False
        self._poll = self._poll_ns = self._poll_size = 0
        self._unpolled = False
        self._rounds: list[int] = []
        """The first datagrams of the polls that are not yet answered by all."""
        self._beacon_ns, self._beacon_gap_ns = 0, _BEACON_NS_MAX
        self._check_ns = self._first_join_ns = 0
        self._frames = np.zeros(len(Kind) + 1, np.int64)
        self._slots = self._uncoded_slots = self._saved_size = self._malformed = 0

    @property
    def rate(self) -> float:
        return self._finder.rate if self._finder else self._schedule.rate or 0.0

    @property
    def is_finished(self) -> bool:
        """Whether the awaited clients have come, and every client has ended."""
        return self._started and all(member.has_ended for member in self._roster)

    def handle_control(self, data: bytes, now_ns: int) -> None:
        try:
            self._dispatch(control.parse_uplink(data), now_ns)
        except MalformedError as error:
            self._malformed += 1
            if self._malformed == 1:
                log.warning("Dropped: %s", error)

    def _dispatch(self, message: control.Uplink, now_ns: int) -> None:
        member = self._roster.find(message.client)
        if isinstance(message, Vanished):
            if member and not member.has_ended:
                log.warning("%s has lost its connection", member.name)
                member.state = State.ABSENT
                self._regroup(now_ns)
            return
        if member:
            member.heard_ns = now_ns
        match message:
            case Hello():
                self._offer(message.client)
            case _ if message.session != self._session:
                self._offer(message.client)
            case Announcement():
                self._handle_announcement(member, message, now_ns)
            case _ if member is None:
                self._offer(message.client)
            case Report() if member:
                self._handle_report(member, message, now_ns)
            case Outcome() if member:
                self._outbox.append(Farewell(message.client, self._session))
                if not member.has_ended:
                    member.end(message.error)
                    self._regroup(now_ns)

    def _offer(self, client: int) -> None:
        self._outbox.append(Offer(client, *self._offer_fields))

    def _handle_announcement(self, member: Member | None, message: Announcement, now_ns: int) -> None:
        if (message.wants | message.holds | message.asked) - self._everything or message.wants & message.holds:
            raise MalformedError("an announcement names impossible packets")
        if not len(self._roster):
            self._first_join_ns = now_ns
        try:
            control.check_name(message.name)
            member = member or self._roster.admit(message.client, message.name, self._flight.sequence, now_ns)
        except (InputError, RefusedError) as refusal:
            self._outbox.append(Refusal(message.client, self._session, str(refusal)))
            return
        if member and message.number > member.number and member.state is not State.DONE:
            member.announce(message, self._flight.sequence, now_ns)
            self._regroup(now_ns)

    def _handle_report(self, member: Member, message: Report, now_ns: int) -> None:
        flight = self._flight
        if message.seen > flight.sequence or (message.gained and message.gained.edges[-1] > self._source.packet_count):
            raise MalformedError("a report names what was never sent")
        if message.number <= member.number or member.state is State.DONE:
            return
        if message.number > member.number + 1 or member.state in (State.ABSENT, State.FAILED):
            self._offer(member.client)  # Something was missed, so ask for everything again.
            return
        was_followed, advanced = member.is_followed, message.seen > member.seen
        member.report(message, 1 / (2 * len(self._followed) + 2), now_ns)
        if member.state is State.STALLED and advanced and member.seen >= flight.settled:
            log.info("%s is back", member.name)
            member.revive()
        if self._finder and was_followed and (burst := flight.burst_of(message.seen - 1)):
            self._finder.handle_report(member.path, message, burst, flight.sequence)
        if member.is_followed != was_followed:
            self._regroup(now_ns)
        else:
            self._settle()

    def _regroup(self, now_ns: int) -> None:
        """Take note of a client that has come, gone or changed its mind."""
        wait = self._schedule.wait
        self._started |= sum(member.has_manifest or member.has_ended for member in self._roster) >= wait
        # Clients that start together share one sending of the manifest.
        self._serves_manifest |= len(self._roster) >= wait or now_ns >= self._first_join_ns + _MANIFEST_HOLD_NS
        followed = [
            member
            for member in self._roster
            if member.is_followed and (self._started if member.has_manifest else self._serves_manifest)
        ]
        self._followed, self._queues, self._queues_outdated = followed, None, True
        self._flight_size_max = max(min((member.buffer_size for member in followed), default=0), _FLIGHT_SIZE_MIN)
        self._settle()

    def _settle(self) -> None:
        seen = min((member.seen for member in self._followed), default=self._flight.sequence)
        self._queues_outdated |= self._flight.settle(seen)
        if self._rounds and seen > self._rounds[0]:
            self._rounds = [start for start in self._rounds if start >= seen]
            if self._finder:
                self._finder.handle_round()

    def _check_clients(self, now_ns: int) -> None:
        self._check_ns = now_ns + _CHECK_NS
        changed = not self._serves_manifest
        for member in self._roster:
            if not member.has_ended and now_ns - member.heard_ns > SILENCE_NS_MAX:
                member.end(f"nothing was heard from it for {SILENCE_NS_MAX // SECOND_NS} s")
                changed = True
        lags_ns = [self._lag_ns(member, now_ns) for member in self._followed]
        # When most are late, the broker or the station is busy, and no client is to blame.
        usual_ns = sorted(lags_ns)[(len(lags_ns) - 1) // 2] if lags_ns else 0
        for member, lag_ns in zip(self._followed, lags_ns, strict=True):
            if member.is_followed and lag_ns > _STALL_NS + self._poll_interval_ns() + 2 * min(usual_ns, _STALL_NS):
                log.warning("%s reports no progress; going on without it until it does", member.name)
                member.state, changed = State.STALLED, True
        if changed:
            self._regroup(now_ns)

    def _lag_ns(self, member: Member, now_ns: int) -> int:
        burst = self._flight.burst_of(max(member.seen, self._flight.settled))
        return now_ns - max(burst.ended_ns, member.progress_ns) if burst else 0

    def poll_control(self) -> list[tuple[int, bytes]]:
        """The messages to publish, each with the client that it is for."""
        outbox, self._outbox = self._outbox, []
        return [(message.client, control.encode(message)) for message in outbox]

    def poll_datagrams(self, now_ns: int) -> Slices | None:
        """The next burst, if one is due. Call `handle_sent` once it has left."""
        if not len(self._roster):
            return None
        if now_ns >= self._check_ns:
            self._check_clients(now_ns)
        if not (size := self._pacer.burst_size(self.rate, now_ns)):
            return None
        if queues := self._sendable_queues():
            messages, frames = queues.take(-(-size // (self._source.packet_size + _DIRECT_OVERHEAD)))
            self._frames += frames
            return self._send(messages, now_ns)
        self._pacer.rest(now_ns)
        return self._beacon(now_ns) if now_ns >= self._beacon_due_ns() and not self._all_ended() else None

    def handle_sent(self, now_ns: int) -> None:
        self._flight.note_sent(now_ns)

    def poll_deadline_ns(self) -> int | None:
        """When `poll_datagrams` next has something to do, unless a control message comes first."""
        if self._all_ended():
            return None
        may_send = self._flight.size < self._flight_size_max and (
            self._queues_outdated or (self._queues and self._queues.remaining)
        )
        return min(self._check_ns, max(self._pacer.due_ns, 0 if may_send else self._beacon_due_ns()))

    def _all_ended(self) -> bool:
        return all(member.has_ended for member in self._roster)

    def _sendable_queues(self) -> Queues | None:
        if self._flight.size >= self._flight_size_max:
            return None
        queues = self._queues
        if self._queues_outdated and (queues is None or queues.is_worn):
            queues = self._queues = self._build_queues()
        return queues if queues and queues.remaining else None

    def _build_queues(self) -> Queues | None:
        in_flight = self._flight.packets
        size = min(max(_WINDOWS_TOTAL // max(len(self._followed), 1), _WINDOW_MIN), _WINDOW_MAX)
        window = Ranges.union((member.wants - in_flight).head(size) for member in self._followed)
        self._queues_outdated = False
        if not window:
            return None
        demands = [Demand(member.wants, member.holds, member.is_urgent) for member in self._followed]
        return Queues(window, demands, self._schedule.max_cycle, self._schedule.max_clique)

    def _send(self, messages: Messages, now_ns: int) -> Slices:
        # Polls slow down while answers are outstanding, so that they never pile up in a busy broker.
        interval_ns = self._poll_interval_ns() << min(max(len(self._rounds) - 2, 0), 3)
        if now_ns - self._poll_ns >= interval_ns or (
            4 * (self._flight.sent_size - self._poll_size) >= self._flight_size_max
        ):
            self._start_poll(now_ns)
        datagrams, packets, sizes = datagram.encode(messages, self._source, self._source.packet_size, self._stamp())
        self._slots += len(messages)
        self._uncoded_slots += len(sizes)
        self._saved_size += int(sizes.sum()) + _DIRECT_OVERHEAD * len(sizes) - datagram.wire_size(datagrams)
        self._queues_outdated |= self._queues is not None and not self._queues.remaining
        self._unpolled, self._beacon_gap_ns = True, _BEACON_NS_MIN
        return self._launch(datagrams, Ranges.of_ordered(packets), now_ns)

    def _beacon_due_ns(self) -> int:
        """A beacon follows the last data, and is repeated ever more slowly in case it is lost."""
        if self._unpolled:
            return self._poll_ns + self._poll_interval_ns() // 4
        return self._beacon_ns + (self._beacon_gap_ns if self._flight.packets else _BEACON_NS_MAX)

    def _beacon(self, now_ns: int) -> Slices:
        if self._unpolled or now_ns - self._poll_ns >= _POLL_NS_MAX:
            self._start_poll(now_ns)
        else:
            self._beacon_gap_ns = min(self._beacon_gap_ns * 3 // 2, _BEACON_NS_MAX // 4)
        self._unpolled, self._beacon_ns = False, now_ns
        return self._launch(datagram.beacon(self._stamp()), Ranges(), now_ns)

    def _launch(self, datagrams: Slices, packets: Ranges, now_ns: int) -> Slices:
        size = datagram.wire_size(datagrams)
        self._flight.add(len(datagrams), size, packets, now_ns)
        self._pacer.spend(size, self.rate, now_ns)
        if not self._followed:
            self._settle()
        return datagrams

    def _stamp(self) -> datagram.Stamp:
        return datagram.Stamp(self._session, self._flight.sequence, self._poll)

    def _start_poll(self, now_ns: int) -> None:
        self._poll, self._poll_ns, self._poll_size = self._poll + 1, now_ns, self._flight.sent_size
        self._rounds.append(self._flight.sequence)

    def _poll_interval_ns(self) -> int:
        count = len(self._followed)
        interval_ns = max(count * _BROKER_NS_PER_REPORT, _POLL_NS_MIN if self._finder else _POLL_NS_FIXED_RATE)
        if not (self._finder and self._finder.is_probing):
            interval_ns = max(interval_ns, int(count * _REPORT_BITS * SECOND_NS / (_CONTROL_SHARE * self.rate)))
        return min(interval_ns, _POLL_NS_MAX)

    def summary(self) -> StationSummary:
        members, size_of = list(self._roster), self._source.size_of
        never_sent = Ranges.union(member.asked for member in members) - Ranges.union(m.needed for m in members)
        return StationSummary(
            clients=[
                ClientSummary(
                    member.name,
                    member.state.value,
                    member.error,
                    size_of(member.needed),
                    size_of(member.wants),
                    max(member.lost, 0) / max(member.datagrams, 1),
                )
                for member in members
            ],
            rate=self.rate,
            bytes_sent=self._flight.sent_size,
            uncoded_bytes=self._flight.sent_size + self._saved_size,
            bytes_already_held=size_of(never_sent),
            slots=self._slots,
            uncoded_slots=self._uncoded_slots,
            frames={kind.name.lower(): int(self._frames[kind]) for kind in Kind},
            malformed_messages=self._malformed,
        )
