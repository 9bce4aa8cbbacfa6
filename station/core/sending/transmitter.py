"""Decides which datagrams the station sends, and when.

The scheduler says which clients are served. Those of them that lack packets are followed: the transmitter sends for
them, and waits for their reports. For each burst, the pacer says how many bytes may go, the selector's queues say
which packets of the window to XOR, and the poller says whether to ask for reports.

These always hold:

- A packet is queued only if a followed client lacks it, it is not in flight, and the pack router does not bar it.
- It stays in flight until every followed client has reported past its datagram. Whoever still lacks it then has lost
  it, so it is queued again. There is no other mechanism for repair, and repairs are coded like all else.
- No burst begins while the bytes in flight are at their limit, so a client with a slow disk slows the station.

Building the queues is costly, so they are a snapshot. A report or a new payload only marks them as outdated, and they
are built again when they have run low or grown old. When there is nothing to send the transmitter is idle, and sends
only beacons until something outdates the queues.

On a radio, radio.py finds the rate in place of rate.py, and routing.py sends some frames by unicast instead.

With a user's policy, the packets that fit its traffic are queued in own_frames.py instead, from the session's start.
Its bursts take turns with those of any other packets.
"""

from collections.abc import Iterator

import numpy as np

from ....base.arrays import Bytes, Ints, Slices, ceil_div
from ....base.clock import MILLISECOND_NS, SECOND_NS
from ....base.ranges import Ranges
from ....codec.batch import Messages
from ....transport.crypto.sealing import DatagramCipher
from ....transport.pacing import Pacer
from ....transport.wire import datagram
from ....transport.wire.control import Batch, Ping, Report
from ...selector.groups import Limits
from ...selector.loops import FRAME_KINDS
from ...selector.queues import Queues, Taken
from ..members.member import Member
from ..packs.effort import Link
from ..packs.router import PackRouter
from ..payloads.router import PayloadRouter
from .flight import Flight, Poller, poll_interval_ns
from .laps import Laps
from .own_frames import OwnFrames
from .radio import RATE_MAX, RadioRate
from .rate import RateFinder
from .routing import Router
from .schedule import Schedule, SendBy, Source
from .window import Overdue, Window

# A small socket buffer need not hold all that is in flight, as a client empties it all the time.
_FLIGHT_SIZE_MIN = 4 << 20
# New payloads do not wait for the queues to run low, but they cause at most one build in this time.
_REBUILD_NS = 10 * MILLISECOND_NS
# On a narrow link the queues take seconds to run low, and overdue repairs must not wait for that.
_QUEUES_NS_MAX = 250 * MILLISECOND_NS
# After a client joins, the rate follows the fastest path for this long, to show which ones are slow.
_TRIAL_NS = 1500 * MILLISECOND_NS
# The next lap opens when a client has this little left to be sent, so that the sending never pauses.
_LAP_AHEAD_S = 0.1
_LAP_AHEAD_MIN = 16
# Less loss than this says nothing about the bursts.
_LOSS_MIN = 0.005
NO_MESSAGES = Messages.none()


class Transmitter:
    """Turns what the served clients lack into paced bursts of datagrams."""

    def __init__(
        self,
        source: Source,
        payloads: PayloadRouter,
        packs: PackRouter | None,
        schedule: Schedule,
        session: int,
        cipher: DatagramCipher | None,
    ) -> None:
        self._source, self._payloads, self._packs, self._schedule = source, payloads, packs, schedule
        self._session, self._cipher = session, cipher
        self._seal_size = datagram.SEAL_SIZE if cipher else 0
        self._overhead = datagram.LINK_OVERHEAD + datagram.HEADER_SIZE + datagram.TERM_SIZE + self._seal_size
        self._slot_size = source.packet_size + self._overhead
        self._given_rate = 8 * self._slot_size * schedule.slot_rate if schedule.slot_rate else schedule.rate
        self._pacer = Pacer(round(SECOND_NS / schedule.slot_rate) if schedule.slot_rate else 1)
        self._finder = None if self._given_rate else RateFinder(self._slot_size, self._pacer)
        self.flight = Flight()
        self._flight_size_max = _FLIGHT_SIZE_MIN
        self._poller = Poller(self.flight)
        self.radio = RadioRate()
        self._router = Router(schedule.send_by, self._slot_size, self.flight, self.radio, self._forget_queues)
        self._pings: list[Ping] = []
        self._overdue = Overdue()
        self._laps = Laps(Ranges.span(0, source.packet_count))
        self._served: list[Member] = []
        self.followed: list[Member] = []
        self.is_unicast_only = False
        """Whether all that is sent goes through the broker. TCP then finds the rate, within the limit on flight."""
        self._trial_end_ns = 0

        self._queues: Queues | None = None
        self._built_ns = 0
        self._is_outdated = self._has_new_wants = self._is_idle = False
        self._wake_ns: int | None = None
        """When a payload that is held back may go."""
        self._own: OwnFrames | None = None
        self._is_own_turn = True
        self._resume_ns: int | None = None
        """When the frame ends for which a user's policy keeps the air idle."""

        self.last_messages = NO_MESSAGES
        """The plan of the burst that was last returned. A beacon has none."""
        self.last_unicast: list[Messages] = []
        """The plans of the batches that `poll_control` last returned."""
        self.frames = np.zeros(len(FRAME_KINDS), np.int64)
        self.unicast_size = 0
        """The bytes that have gone by lanes, counted as datagrams."""
        self.slots = self.uncoded_slots = self.saved_size = self.searches_cut = 0

    def continue_from(self, earlier: "Transmitter") -> None:
        """Go on at the rate that was found for the same clients a moment ago."""
        if self._finder and earlier._finder:
            self._finder.continue_from(earlier._finder)

    def start_slots(self, now_ns: int) -> None:
        if self._schedule.own_plan:
            self._own = OwnFrames(self._schedule.own_plan, self._slot_ns(), now_ns)
            self._queues = None
            self.note_wants(now_ns)

    def _slot_ns(self) -> int:
        slot_rate = self._schedule.slot_rate or self.rate / (8 * self._slot_size)
        return max(round(SECOND_NS / slot_rate), 1)

    @property
    def keeps_waiting(self) -> bool:
        return self._own is not None and self._is_idle and self._own.keeps_waiting

    @property
    def rate(self) -> float:
        if self.is_unicast_only:
            return self._given_rate or max(member.path.unicast_rate for member in self.followed)
        if self._finder:
            return min(self.radio.rate or self._finder.rate, self._given_rate or np.inf)
        return self._given_rate or 0.0

    @property
    def send_by(self) -> SendBy:
        return self._schedule.send_by

    @property
    def air_unicast_rate(self) -> float:
        return self._router.air_rate

    @property
    def link(self) -> Link:
        if rate := max(self.radio.rate, self._router.rate_for_each):
            return Link(rate, True, rate)
        if finder := self._finder:
            return Link(self.rate, finder.has_met_limit, min(finder.carried_rate, self.rate))
        return Link(self.rate, True, self.rate)

    @property
    def backlog(self) -> int:
        """The packets that wait to be sent, for the first time or again."""
        lacks = Ranges.union(member.inventory.lacks for member in self.followed) - self.flight.packets
        if self._packs:  # Those that a pack stands for are not counted beside it.
            lacks -= Ranges.union(pack.plain for pack in self._packs.deliveries.packs)
        return len(lacks)

    def place_latecomers(self, members: list[Member]) -> None:
        """Postpone what new members alone lack. Call this before `serve`, and before packs are planned for them."""

        def begun() -> Ranges:
            return self.flight.packets | self._packs.begun(self.flight.packets) if self._packs else self.flight.packets

        if not (self._schedule.plan or self._schedule.own_plan):  # Those policies choose the order themselves.
            self._laps.serve(members, begun)

    def _open_laps(self, on_their_way: Ranges, now_ns: int) -> None:
        def provided(member: Member) -> Ranges:
            return on_their_way | self._packs.deliveries.covered(member) if self._packs else on_their_way

        count_min = max(int(_LAP_AHEAD_S * self.rate / (8 * self._slot_size)), _LAP_AHEAD_MIN)
        if self._laps.open_due(self.followed, provided, count_min) and self._packs:
            self._packs.note_new_needs(now_ns)

    def serve(self, members: list[Member], now_ns: int) -> None:
        """Send for these members from now on. What was queued for others is forgotten."""
        if set(members).difference(self._served):
            self._trial_end_ns = now_ns + _TRIAL_NS
            self.radio.note_doubt()
        self._served = members
        self._router.forget_frames()
        if self._own:
            self._own.forget_queues()
        self.note_wants(now_ns)
        if self._schedule.rate:  # A given rate is kept, except for those that are known not to bear it.
            is_slow = any(member.is_slow for member in self.followed)
            self._finder = (self._finder or RateFinder(self._slot_size, self._pacer)) if is_slow else None

    def note_wants(self, now_ns: int) -> None:
        """Some member has come to lack packets, or has ceased to."""
        before = set(self.followed)
        self.followed = [member for member in self._served if member.inventory.lacks]
        for member in self.followed:
            if member not in before:  # What was sent until now was not meant for it.
                member.feedback.skip_to(self.flight.sequence, now_ns)
                member.path.restart_sample()
        self._router.follow(self.followed)
        self.radio.update(member.air for member in self.followed)
        self.is_unicast_only = bool(self.followed) and all(m.profile.needs_unicast for m in self.followed)
        if self._own:
            lacked = Ranges.union(member.inventory.lacks & self._payloads.all_packets for member in self.followed)
            self._own.note_wanted(lacked, now_ns)
        self._limit_flight()
        self._has_new_wants = True
        self._outdate(now_ns)
        self._settle(now_ns)

    def _limit_flight(self) -> None:
        size = max(min((member.profile.buffer_size for member in self.followed), default=0), _FLIGHT_SIZE_MIN)
        windows = [member.path.unicast_window for member in self.followed if member.profile.needs_unicast]
        if self.radio.rate:
            windows.append(self.radio.window_size(self._poll_interval_ns()))
        elif self._finder and not self.is_unicast_only:
            windows.append(self._finder.window_size(len(self.followed)))
        self._flight_size_max = min([size, *windows])

    def _forget_queues(self) -> None:
        self._queues = None
        self._is_outdated = True

    def _outdate(self, now_ns: int) -> None:
        if self._is_idle:
            self._pacer.rest(now_ns)
        self._is_outdated = True
        self._is_idle = False

    def handle_report(self, member: Member, report: Report, now_ns: int) -> None:
        is_followed = member in self.followed
        if member.feedback.recent_loss > _LOSS_MIN:
            self._pacer.note_loss()
        if self._router.handle_report(member, report, now_ns):
            self._outdate(now_ns)
        if is_followed:
            self._adapt_rate(member, report, now_ns)
        if is_followed != bool(member.inventory.lacks) and member in self._served:
            self.note_wants(now_ns)
            return
        if report.overheard or report.dropped or report.wanted or self._wake_ns:
            self._outdate(now_ns)
        self._settle(now_ns)

    def _adapt_rate(self, member: Member, report: Report, now_ns: int) -> None:
        burst = self.flight.burst_of(report.seen - 1)
        if member.profile.needs_unicast:
            if burst:
                member.path.adapt_unicast_window(now_ns - burst.ended_ns)
            return
        if report.timing:
            member.air.handle_report(report, report.timing, self.flight, self._router.shared_ns, now_ns)
            self.radio.update(other.air for other in self.followed)
            self._limit_flight()
            self._outdate(now_ns)
        if self._finder and burst and not self.radio.rate:
            rate = self._finder.rate
            may_cut = self._may_cut(member, now_ns)
            self._finder.handle_report(member.path, report, burst, self.flight.sequence, may_cut=may_cut)
            if self._finder.rate < rate:
                self.radio.note_doubt()

    def _may_cut(self, member: Member, now_ns: int) -> bool:
        """During the trial, a path may cut the rate only if no other path bears it."""
        if now_ns >= self._trial_end_ns or member.is_slow:
            return True
        return not any(other.path.is_clear_beside(member.path) for other in self.followed if other is not member)

    def _settle(self, now_ns: int) -> None:
        """Take out of flight what every followed client has reported past."""
        seen = min((member.feedback.seen for member in self.followed), default=self.flight.sequence)
        judged = min((self._payloads.streams.judged_up_to(member, now_ns) for member in self.followed), default=seen)
        size = self.flight.size
        if settled := self.flight.settle(judged):
            self._overdue.note_settled(settled)
            if self._finder and self.followed:
                loss = max(member.feedback.recent_loss for member in self.followed)
                self._finder.note_delivered(round((size - self.flight.size) * (1 - loss)))
            self._limit_flight()
            self._outdate(now_ns)
        if self._poller.end_rounds(seen) and self._finder:
            self._finder.handle_round()

    def lag_ns(self, member: Member, now_ns: int) -> int:
        """For how long the member has owed a report, beyond the usual pause between polls."""
        burst = self.flight.burst_of(max(member.feedback.seen, self.flight.settled))
        return now_ns - max(burst.ended_ns, member.feedback.advanced_ns) - self._poll_interval_ns() if burst else 0

    def poll_datagrams(self, now_ns: int) -> Slices | None:
        if self._wake_ns is not None and now_ns >= self._wake_ns:
            self._wake_ns = None
            self._outdate(now_ns)
        if self._packs and self._packs.poll_has_news(now_ns):
            self._outdate(now_ns)
        if self._resume_ns is not None and now_ns >= self._resume_ns:
            self._pacer.rest(self._resume_ns)
            self._resume_ns, self._is_idle = None, False
        if not self._is_idle:
            if now_ns < self._pacer.due_ns:
                return None
            if len(messages := self._next_burst(now_ns)):
                return self._send(messages, now_ns)
            self._is_idle = True
        return self._beacon(now_ns) if now_ns >= self._beacon_due_ns() else None

    def poll_deadline_ns(self) -> int:
        if not self._is_idle:
            return self._pacer.due_ns
        return min(due_ns for due_ns in (self._wake_ns, self._resume_ns, self._beacon_due_ns()) if due_ns is not None)

    @property
    def _is_routing(self) -> bool:
        """Whether frames may go by unicast. A given rate or a user's policy leaves the station no such choice."""
        schedule = self._schedule
        if schedule.send_by != "auto":
            return schedule.send_by == "unicast"
        is_free = not (self._given_rate or schedule.plan or schedule.own_plan)
        return is_free and (bool(self.radio.rate) or self._router.is_in_use)

    def _next_burst(self, now_ns: int) -> Messages:
        self._resume_ns = None
        size = min(self._pacer.burst_size(self.rate, now_ns), self._flight_size_max // 4)
        slots = ceil_div(size, self._slot_size) if self.flight.size < self._flight_size_max else 0
        if not self._is_routing:
            return self._take(slots, now_ns) if slots else NO_MESSAGES
        messages = self._router.next_burst(lambda count: self._take(count, now_ns), slots, now_ns)
        if not len(messages):
            self._resume_ns = self._router.poll_deadline_ns(now_ns)
        return messages

    def poll_control(self, now_ns: int) -> Iterator[Ping | Batch]:
        """The pings that follow the last burst, and the batches that are due on the lanes."""
        self.last_unicast = []
        while self._pings:
            yield self._pings.pop()
        if self._router.is_multicast_turn:
            return
        for member, packets in self._router.poll_batches(self._packs.barred if self._packs else Ranges()):
            messages = Messages.direct(packets.numbers())
            datagrams = self._encode(messages, datagram.Stamp(self._session, 0, 0))[0]
            size = datagram.wire_size(datagrams)
            self.unicast_size += size
            self.last_unicast.append(messages)
            yield Batch(member.client, self._session, member.lane.note_sent(packets, size, now_ns), datagrams.to_list())

    def handle_sent(self, now_ns: int) -> None:
        """The last burst has left. Only now may a ping follow it, or that would be ahead on a switch too."""
        self.flight.note_sent(now_ns)
        if (
            not len(self.last_messages)
            or not self._finder
            or self.rate > RATE_MAX
            or self._schedule.send_by == "unicast"
        ):
            return
        members = [member for member in self.followed if member.profile.has_lane and not member.profile.needs_unicast]
        for place in self.radio.choose_pings([member.air for member in members], self.flight.size, now_ns):
            self._pings.append(Ping(members[place].client, self._session, self.flight.sequence, bool(self.radio.rate)))

    def _take(self, slots: int, now_ns: int) -> Messages:
        if self._own:
            self._own.set_slot_length(self._slot_ns(), now_ns)
        if self._is_outdated and self._is_build_due(now_ns):
            self._queues = self._build_queues(now_ns)
        if self._own:
            return self._take_turns(self._own, slots, now_ns)
        queues = self._queues
        if not queues or not queues.remaining:
            return Messages.none()
        held_from, release_ns = self._payloads.timers.first_held(now_ns) or (self._payloads.next_packet, None)
        plan = self._schedule.plan
        messages = self._count(plan.take(queues, slots, held_from) if plan else queues.take(slots, held_from))
        self._is_outdated |= not queues.remaining
        if not len(messages):
            if self._is_outdated:  # Partners may have come since the queues were built.
                self._queues = None
                return self._take(slots, now_ns)
            self._wake_ns = min(filter(None, [self._wake_ns, release_ns]))
        return messages

    def _take_turns(self, own: OwnFrames, slots: int, now_ns: int) -> Messages:
        """Other packets get every second burst, and those for which the user's policy has no messages."""
        others = self._queues if self._queues and self._queues.remaining else None
        if self._is_own_turn or not others:
            messages = self._count(own.take(slots, now_ns, allows_mds=self._allows_mds))
            self._is_own_turn = False
            if len(messages):
                return messages
        self._is_own_turn = True
        if not others:
            self._resume_ns = own.resume_ns
            return Messages.none()
        own.interrupt()
        messages = self._count(others.take(slots))
        self._is_outdated |= not others.remaining
        return messages

    def _count(self, taken: Taken) -> Messages:
        if not self._is_routing:  # Routed frames are counted when they are sent, as some never are.
            self.frames += taken.frames
        self.searches_cut += taken.cut_count
        return taken.messages

    @property
    def _allows_mds(self) -> bool:
        return all(member.profile.can.decodes_mds for member in self._served)

    def _is_build_due(self, now_ns: int) -> bool:
        queues, age_ns = self._queues, now_ns - self._built_ns
        if age_ns >= _QUEUES_NS_MAX or (self._has_new_wants and self._payloads.count and age_ns >= _REBUILD_NS):
            return True
        if self._own and not self._own.is_cheap_to_build:
            return queues is not None and not queues.remaining
        return not queues or queues.is_due_for_rebuild

    def _build_queues(self, now_ns: int) -> Queues | None:
        self._is_outdated = self._has_new_wants = False
        self._built_ns = now_ns
        self._payloads.sweep()
        unconfirmed, self._wake_ns = self._payloads.timers.unconfirmed(now_ns)
        barred = self.flight.packets | unconfirmed
        if self._is_routing:
            barred |= self._router.barred
        if self._laps:
            self._open_laps(barred, now_ns)
        if self._packs:
            self._packs.cache.sweep()
            barred |= self._packs.barred
        self._overdue.update([member.inventory.due for member in self.followed], now_ns)
        if self._own:
            barred |= self._own.build_queues(self._served, barred, self._payloads.all_packets, now_ns)
        window = Window.of(self.followed, barred, self._payloads.all_packets)
        if not window.packets:
            return None
        # A plan knows a flow by all its holders, even those that lack nothing.
        members = self._served if window.payloads or self._schedule.plan else self.followed
        losses = [member.feedback.recent_loss for member in self.followed if member.feedback.has_samples]
        limits = Limits(
            self._schedule.max_cycle,
            self._schedule.max_clique,
            allows_mds=self._allows_mds,
            is_batch=not window.payloads,
            loss=sum(losses) / max(len(losses), 1),
        )
        urgent = window.urgent_packets(self._overdue.packets) | (self._laps.leftovers() & window.packets)
        queues = Queues(window.packets, window.demands(members), limits, urgent)
        if self._schedule.plan:
            self._schedule.plan.adopt(queues, [member.name for member in members])
        return queues

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        """Give the encoder these packets, from the library and from the packs and payloads that follow it."""
        if packets[-1] < self._source.packet_count:
            return self._source.read(packets, rows)
        sizes = np.empty(len(packets), np.int64)
        packed, own = packets.searchsorted([self._source.packet_count, self._payloads.all_packets.edges[0]]).tolist()
        if packed:
            sizes[:packed] = self._source.read(packets[:packed], rows[:packed])
        if self._packs:
            sizes[packed:own] = self._packs.cache.buffer.read(packets[packed:own], rows[packed:own])
        sizes[own:] = self._payloads.buffer.read(packets[own:], rows[own:])
        return sizes

    def _send(self, messages: Messages, now_ns: int) -> Slices:
        self._poller.note_data(self._poll_interval_ns(), self._flight_size_max, now_ns)
        datagrams, packets = self._encode(messages, self._stamp())
        datagrams, size = self._seal_and_track(datagrams, Ranges.of_ordered(packets), now_ns)
        paced_size = len(messages) * self._slot_size if self._schedule.slot_rate else size
        self._pacer.spend(paced_size, self.rate, now_ns, is_radio=bool(self.radio.rate))
        self.last_messages = messages
        self._router.note_multicast(now_ns)
        return datagrams

    def _encode(self, messages: Messages, stamp: datagram.Stamp) -> tuple[Slices, Ints]:
        """Return the datagrams and the packets in them, and count both for the summary."""
        datagrams, packets, sizes = datagram.encode(messages, self, self._source.packet_size, stamp)
        self.slots += len(messages)
        self.uncoded_slots += len(sizes)
        if self._is_routing:
            firsts = np.unique(messages.frame_numbers(), return_index=True)[1]
            kinds = np.minimum(messages.kinds[firsts], len(FRAME_KINDS))
            self.frames += np.bincount(kinds - 1, minlength=len(FRAME_KINDS))
        sealed_size = datagram.wire_size(datagrams) + self._seal_size * len(messages)
        self.saved_size += int(sizes.sum()) + self._overhead * len(sizes) - sealed_size
        return datagrams, packets

    def _beacon_due_ns(self) -> int:
        return self._poller.beacon_due_ns(self._poll_interval_ns())

    def _beacon(self, now_ns: int) -> Slices:
        self._poller.note_beacon(now_ns)
        self.last_messages = NO_MESSAGES
        return self._seal_and_track(datagram.beacon(self._stamp()), Ranges(), now_ns)[0]

    def _seal_and_track(self, datagrams: Slices, packets: Ranges, now_ns: int) -> tuple[Slices, int]:
        datagrams = self._cipher.seal(datagrams) if self._cipher else datagrams
        size = datagram.wire_size(datagrams)
        self.flight.add(len(datagrams), size, packets, now_ns)
        if not self.followed:
            self._settle(now_ns)
        return datagrams, size

    def _stamp(self) -> datagram.Stamp:
        return datagram.Stamp(self._session, self.flight.sequence, self._poller.number)

    def _poll_interval_ns(self) -> int:
        # Reports are not rationed while the rate finder needs them quickly, nor when the rate is given in slots.
        is_radio = bool(self.radio.rate)
        is_probing = self._finder and self._finder.is_probing and not is_radio
        is_rationed = not (self._schedule.slot_rate or is_probing)
        rate = self.rate if is_rationed else None
        return poll_interval_ns(len(self.followed), rate, is_finding_rate=self._finder is not None, is_radio=is_radio)
