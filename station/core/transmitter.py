"""Decides what the station sends, and when.

A packet is sent when some followed client lacks it and it is not in flight. It stays in flight
until every followed client has reported past its datagram; whoever still lacks it then has lost
it, and it is queued again. Clients report whenever the `poll` byte of the datagrams changes, so the
station alone sets the cost of control.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...base.arrays import Bytes, Ints
from ...base.ranges import Ranges
from ...codec.actions import Kind
from ...codec.batch import Messages, PacketReader, Slices
from ...content.formats.legacy import View
from ...transport import datagram
from ...transport.control import Report
from ...transport.pacing import MILLISECOND_NS, SECOND_NS, Pacer
from ...transport.sealing import DatagramCipher
from ..selector.planning import Plan
from ..selector.queues import SMALL_SIZE, Demand, Queues
from .flight import Flight
from .member import Member
from .payloads import PayloadRouter
from .rate import RateFinder

# Each client's next packets that are queued: enough for repairs to find partners, few enough to
# keep reads close together.
_WINDOW_MIN, _WINDOW_MAX, _WINDOWS_TOTAL = 4096, 16384, 1 << 18
# A small socket buffer need not hold all that is in flight, as a client empties it all the time.
_FLIGHT_SIZE_MIN = 4 << 20
_REPORT_BITS = 8 * 250
_CONTROL_SHARE = 0.004
_BROKER_NS_PER_REPORT = 2 * MILLISECOND_NS
_POLL_NS_MIN, _POLL_NS_FIXED_RATE, _POLL_NS_MAX = (n * MILLISECOND_NS for n in (20, 50, 500))
_BEACON_NS_MIN = 5 * MILLISECOND_NS
_BEACON_NS_MAX = 500 * MILLISECOND_NS
_REBUILD_NS = 10 * MILLISECOND_NS
# After a client joins, the rate follows the fastest path for this long, to show which ones are slow.
_TRIAL_NS = 1500 * MILLISECOND_NS


class Source(PacketReader, Protocol):
    """Numbered packets. `manifest` takes the first of them; or the last, if `legacy` has one for the first."""

    manifest: bytes
    packet_size: int
    packet_count: int

    @property
    def legacy(self) -> View | None: ...

    @property
    def unserved(self) -> Mapping[bytes, str]: ...

    @property
    def is_stream(self) -> bool: ...

    def size_of(self, packets: Ranges) -> int: ...


@dataclass(frozen=True)
class Schedule:
    """How the station sends. Without a `rate` in bits or a `slot_rate` in datagrams a second, it finds one."""

    rate: float | None
    max_cycle: int
    max_clique: int
    wait: int = 1
    slot_rate: float | None = None
    hold_ns: int = 0
    plan: Plan | None = None


class Transmitter:
    def __init__(
        self, source: Source, payloads: PayloadRouter, schedule: Schedule, session: int, cipher: DatagramCipher | None
    ) -> None:
        self._source, self._payloads, self._schedule, self._session, self._cipher = (
            source,
            payloads,
            schedule,
            session,
            cipher,
        )
        self._overhead = (
            datagram.LINK_OVERHEAD + datagram.HEADER_SIZE + datagram.TERM_SIZE + bool(cipher) * datagram.SEAL_SIZE
        )
        self._slot_size = source.packet_size + self._overhead
        self._given_rate = 8 * self._slot_size * schedule.slot_rate if schedule.slot_rate else schedule.rate
        self._finder = None if self._given_rate else RateFinder(self._slot_size)
        self._pacer = Pacer(round(SECOND_NS / schedule.slot_rate) if schedule.slot_rate else 1)
        self.flight = Flight()
        self.followed: list[Member] = []
        self._listening: list[Member] = []
        self._flight_size_max = _FLIGHT_SIZE_MIN
        self._queues: Queues | None = None
        self._is_outdated = self._has_arrivals = self._is_idle = False
        self._built_ns = self._trial_end_ns = 0
        self._wake_ns: int | None = None
        self._poll = self._poll_ns = self._poll_size = 0
        self._unpolled = False
        self._rounds: list[int] = []
        """The first datagrams of the polls that are not yet answered by all."""
        self._beacon_ns, self._beacon_gap_ns = 0, _BEACON_NS_MAX
        self.frames = np.zeros(len(Kind) + 1, np.int64)
        self.slots = self.uncoded_slots = self.saved_size = 0

    @property
    def rate(self) -> float:
        if self._finder:
            return min(self._finder.rate, self._given_rate or np.inf)
        return self._given_rate or 0.0

    @property
    def backlog(self) -> int:
        """The packets that wait to be sent, for the first time or again."""
        return len(Ranges.union(member.inventory.lacks for member in self.followed) - self.flight.packets)

    def serve(self, members: list[Member], now_ns: int) -> None:
        """Send for these members from now on. What was queued for others is forgotten."""
        if set(members).difference(self._listening):
            self._trial_end_ns = now_ns + _TRIAL_NS
        self._listening, self._queues = members, None
        self.note_wants(now_ns)
        if self._schedule.rate:  # A given rate is kept, except for those that are known not to bear it.
            is_slow = any(member.is_slow for member in self.followed)
            self._finder = (self._finder or RateFinder(self._slot_size)) if is_slow else None

    def note_wants(self, now_ns: int) -> None:
        """Some member has come to lack packets, or has ceased to."""
        before = set(self.followed)
        self.followed = [member for member in self._listening if member.inventory.lacks]
        for member in self.followed:
            if member not in before:  # What was sent until now was not meant for it.
                member.feedback.skip_to(self.flight.sequence, now_ns)
                member.path.restart_sample()
        self._flight_size_max = max(min((m.profile.buffer_size for m in self.followed), default=0), _FLIGHT_SIZE_MIN)
        self._has_arrivals = True
        self._outdate(now_ns)
        self._settle(now_ns)

    def _outdate(self, now_ns: int) -> None:
        if self._is_idle:
            self._pacer.rest(now_ns)
        self._is_outdated, self._is_idle = True, False

    def handle_report(self, member: Member, report: Report, now_ns: int) -> None:
        is_followed = member in self.followed
        if self._finder and is_followed and (burst := self.flight.burst_of(report.seen - 1)):
            on_trial = now_ns < self._trial_end_ns and not member.is_slow
            may_cut = not on_trial or not any(
                m.path.is_clear_beside(member.path) for m in self.followed if m is not member
            )
            self._finder.handle_report(member.path, report, burst, self.flight.sequence, may_cut=may_cut)
        if is_followed != bool(member.inventory.lacks) and member in self._listening:
            self.note_wants(now_ns)
            return
        if report.overheard or report.dropped or self._wake_ns:
            self._outdate(now_ns)
        self._settle(now_ns)

    def _settle(self, now_ns: int) -> None:
        seen = min((member.feedback.seen for member in self.followed), default=self.flight.sequence)
        if self.flight.settle(seen):
            self._outdate(now_ns)
        if self._rounds and seen > self._rounds[0]:
            self._rounds = [start for start in self._rounds if start >= seen]
            if self._finder:
                self._finder.handle_round()

    def lag_ns(self, member: Member, now_ns: int) -> int:
        """For how long the member has owed a report, beyond the usual pause between polls."""
        burst = self.flight.burst_of(max(member.feedback.seen, self.flight.settled))
        return now_ns - max(burst.ended_ns, member.feedback.advanced_ns) - self._poll_interval_ns() if burst else 0

    def poll_datagrams(self, now_ns: int) -> Slices | None:
        if self._wake_ns is not None and now_ns >= self._wake_ns:
            self._wake_ns = None
            self._outdate(now_ns)
        if not self._is_idle:
            if not (size := self._pacer.burst_size(self.rate, now_ns)):
                return None
            if len(messages := self._take(-(-size // self._slot_size), now_ns)):
                return self._send(messages, now_ns)
            self._is_idle = True
        return self._beacon(now_ns) if now_ns >= self._beacon_due_ns() else None

    def poll_deadline_ns(self) -> int:
        return min(self._wake_ns or 1 << 62, self._beacon_due_ns()) if self._is_idle else self._pacer.due_ns

    def _take(self, slots: int, now_ns: int) -> Messages:
        if self.flight.size >= self._flight_size_max:
            return Messages.none()
        queues = self._queues
        is_pressed = self._has_arrivals and self._payloads.count and now_ns - self._built_ns >= _REBUILD_NS
        if self._is_outdated and (not queues or queues.is_worn or is_pressed):
            queues = self._queues = self._build_queues(now_ns)
        if not queues or not queues.remaining:
            return Messages.none()
        held_from, release_ns = self._payloads.held_from(now_ns)
        plan = self._schedule.plan
        messages, frames = plan.take(queues, slots, held_from) if plan else queues.take(slots, held_from)
        self.frames += frames
        self._is_outdated |= not queues.remaining
        if not len(messages):
            if self._is_outdated:  # Partners may have come since the queues were built.
                self._queues = None
                return self._take(slots, now_ns)
            self._wake_ns = min(filter(None, [self._wake_ns, release_ns]))
        return messages

    def _build_queues(self, now_ns: int) -> Queues | None:
        self._is_outdated, self._has_arrivals, self._built_ns = False, False, now_ns
        self._payloads.sweep()
        unconfirmed, self._wake_ns = self._payloads.unconfirmed(now_ns)
        barred, followed = self.flight.packets | unconfirmed, self.followed
        size = min(max(_WINDOWS_TOTAL // max(len(followed), 1), _WINDOW_MIN), _WINDOW_MAX)
        files, payloads, prefetches = Ranges(), Ranges(), Ranges()
        for member in followed:
            sendable = member.inventory.lacks - barred
            if sendable.stop > self._source.packet_count:
                payloads |= (sendable & self._payloads.all_packets).head(size)
                sendable -= self._payloads.all_packets
            if member.profile.is_prefetching:
                prefetches |= sendable.head(size)
            else:
                files |= sendable.head(size)
        if not (window := (files | payloads) or prefetches):
            return None
        # Max-weight serves short queues last. Beside long ones, that must not starve anybody.
        is_bulk = len(window) >= SMALL_SIZE
        pressing = payloads if is_bulk and files and len(payloads) < SMALL_SIZE else None
        members = self._listening if payloads else followed
        demands = [
            Demand(
                m.inventory.lacks,
                m.inventory.holds,
                not m.profile.has_manifest or (is_bulk and m.feedback.is_starved and not m.profile.is_prefetching),
            )
            for m in members
        ]
        queues = Queues(window, demands, self._schedule.max_cycle, self._schedule.max_clique, pressing)
        if self._schedule.plan:
            self._schedule.plan.adopt(queues, [member.name for member in members])
        return queues

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        split = int(packets.searchsorted(self._source.packet_count))
        if split == len(packets):
            return self._source.read(packets, rows)
        sizes = self._payloads.buffer.read(packets[split:], rows[split:])
        return np.concatenate([self._source.read(packets[:split], rows[:split]), sizes]) if split else sizes

    def _send(self, messages: Messages, now_ns: int) -> Slices:
        # Polls slow down while answers are outstanding, so that they never pile up in a busy broker.
        interval_ns = self._poll_interval_ns() << min(max(len(self._rounds) - 2, 0), 3)
        if (
            now_ns - self._poll_ns >= interval_ns
            or 4 * (self.flight.sent_size - self._poll_size) >= self._flight_size_max
        ):
            self._start_poll(now_ns)
        datagrams, packets, sizes = datagram.encode(messages, self, self._source.packet_size, self._stamp())
        datagrams, size = self._launch(datagrams, Ranges.of_ordered(packets), now_ns)
        self._pacer.spend(len(messages) * self._slot_size if self._schedule.slot_rate else size, self.rate, now_ns)
        self.slots += len(messages)
        self.uncoded_slots += len(sizes)
        self.saved_size += int(sizes.sum()) + self._overhead * len(sizes) - size
        self._unpolled, self._beacon_gap_ns = True, _BEACON_NS_MIN
        return datagrams

    def _beacon_due_ns(self) -> int:
        """A beacon follows the last data, and is repeated ever more slowly in case it is lost."""
        if self._unpolled and self.flight.packets:
            return self._poll_ns + self._poll_interval_ns() // 4
        return self._beacon_ns + (self._beacon_gap_ns if self.flight.packets else _BEACON_NS_MAX)

    def _beacon(self, now_ns: int) -> Slices:
        if self._unpolled or now_ns - self._poll_ns >= _POLL_NS_MAX:
            self._start_poll(now_ns)
        else:
            self._beacon_gap_ns = min(self._beacon_gap_ns * 3 // 2, _BEACON_NS_MAX // 4)
        self._unpolled = False
        return self._launch(datagram.beacon(self._stamp()), Ranges(), now_ns)[0]

    def _launch(self, datagrams: Slices, packets: Ranges, now_ns: int) -> tuple[Slices, int]:
        datagrams = self._cipher.seal(datagrams) if self._cipher else datagrams
        size, self._beacon_ns = datagram.wire_size(datagrams), now_ns
        self.flight.add(len(datagrams), size, packets, now_ns)
        if not self.followed:
            self._settle(now_ns)
        return datagrams, size

    def _stamp(self) -> datagram.Stamp:
        return datagram.Stamp(self._session, self.flight.sequence, self._poll)

    def _start_poll(self, now_ns: int) -> None:
        self._poll = self._poll + 1
        self._poll_ns = now_ns
        self._poll_size = self.flight.sent_size
        self._rounds.append(self.flight.sequence)

    def _poll_interval_ns(self) -> int:
        count = len(self.followed)
        interval_ns = max(count * _BROKER_NS_PER_REPORT, _POLL_NS_MIN if self._finder else _POLL_NS_FIXED_RATE)
        if not (self._schedule.slot_rate or (self._finder and self._finder.is_probing)):
            interval_ns = max(interval_ns, int(count * _REPORT_BITS * SECOND_NS / (_CONTROL_SHARE * self.rate)))
        return min(interval_ns, _POLL_NS_MAX)
