"""Decides, for each chunk that clients want, whether it travels plain or in a pack, and has the packs made.

A chunk's plain packets are barred from the transmitter until they are released. Looking a little ahead of the sending,
each wanted chunk takes these steps:

1. A survey samples it. If it does not shrink, it is released.
2. If a cached pack has it, and little else that the client does not want, the client gets that pack.
3. Otherwise it is grouped with chunks that the same clients want and hold (cache.py), and compressed at the level
   that effort.py chooses. The pack may refer to the bases that all those clients have, which makes it a delta.
4. deliveries.py sees the pack to its recipients.

Plain packets are the fallback for everything. A chunk is also released if a client that reads no packs wants it, if the
link outruns compression, or if a client refuses its pack. After a refused delta, its bases are not used for that
client again.

Surveys and compression are jobs, which the core's owner runs and answers. No new ones are planned for a client whose
packs already take much of its memory, so a client with a slow disk slows the station.
"""

import itertools
from collections import deque
from collections.abc import Callable, Container, Mapping

import msgspec

from ....base.arrays import Ints
from ....base.clock import MILLISECOND_NS, SECOND_NS
from ....base.ranges import Ranges
from ....content.formats.layout import Layout
from ....content.formats.packs import Job, Packed, Packing, Result, Survey, Surveyed
from ....transport.wire.control import Report
from ..members.member import Member
from ..sending.window import window_size
from .cache import CACHE_SIZE_MAX, Pack, PackCache, cut_evenly, find_exchangers, group_chunks
from .deliveries import Convoy, PackDeliveries
from .effort import Effort, Link

# Packs of 4 MiB are 5% smaller than those of 1 MiB, and larger ones gain little more. An interrupted client loses its
# unfinished packs, so on a narrow link a pack takes only this long.
_PACK_SIZE_MIN = 512 << 10
_PACK_SIZE_MAX = 4 << 20
_PACK_S = 0.5
# A batch is planned at once. One for an exchange is larger, as only packs that wait together can be XORed.
_BATCH_PACKS = 4
_EXCHANGE_SIZE = 32 << 20
# How far packs are made ahead of a client's unpacking: enough to cover the wait for repairs.
_LOAD_MIN = 1 << 20
_LOAD_MAX = 32 << 20
_LOAD_S = 4
# A client that has all its packs and unpacks none for this long no longer holds the others up.
_CLOGGED_NS = 5 * SECOND_NS
# A pack that was made for others serves a client that wants this share of it.
_WANTED_SHARE_MIN = 0.9
_PLAN_GAP_NS = 10 * MILLISECOND_NS


class _Order(msgspec.Struct, frozen=True):
    """A pack that is to be made."""

    chunks: Ints
    plain: Ranges
    wanters: list[Member]
    convoy: Convoy


class PackRouter:
    """Plans which packs to make, and bars the plain packets that they stand for."""

    def __init__(self, layout: Layout, numbers: Ranges, session: int, effort: Effort) -> None:
        """Packs get their packets' numbers from `numbers`."""
        self._layout, self._numbers, self._effort = layout, numbers, effort
        self._chunk_packets = layout.chunk_packets
        self.cache, self.deliveries = PackCache(layout, numbers), PackDeliveries(session, numbers)
        self._readers: list[Member] = []
        """The served clients that read packs."""
        self._refused_bases: dict[Member, Ranges] = {}
        self._released = self._shrinking = Ranges()
        self._withheld = Ranges()
        """Released packets that wait for the current exchange, so that they can be XORed with its packs."""
        self._exchange: Convoy | None = None
        self._orders: deque[_Order] = deque()
        self._running: dict[int, _Order | Survey] = {}
        self._tickets = itertools.count()
        self._plan_ns: int | None = None
        """When to plan next, if anything has changed."""
        self._planned_ns = 0
        self._has_news = False

    @property
    def barred(self) -> Ranges:
        """The packets that may not be sent now, whoever wants them."""
        return (self._chunk_packets - self._released) | self._withheld | (self._numbers - self.deliveries.sendable)

    def poll_has_news(self, now_ns: int) -> bool:
        """Whether any packets have ceased to be barred since the last call."""
        has_news = self.deliveries.release(now_ns) or self._has_news
        self._has_news = False
        if self._exchange and not self.deliveries.is_waiting(self._exchange):
            self._exchange = None
            self._withheld = Ranges()
            has_news = True
            self._plan_soon(now_ns)
        return has_news

    def serve(self, served: list[Member], present: list[Member], now_ns: int) -> None:
        """Call this whenever a client has announced itself, or the served ones have changed."""
        newcomers = [member for member in served if member.profile.reads_packs and member not in self._readers]
        self._readers = [member for member in served if member.profile.reads_packs]
        self._refused_bases = {member: bases for member, bases in self._refused_bases.items() if member in present}
        self.deliveries.keep_only(present)
        for member in present:
            self.deliveries.end_unwanted(member, self._chunk_packets, now_ns)
        self._released &= Ranges.union(member.inventory.wants for member in present)
        self._release(Ranges.union(m.inventory.wants & self._chunk_packets for m in served if m not in self._readers))
        if newcomers:
            for pack in self.deliveries.packs:
                self._deliver(pack, self._takers(pack, now_ns), Convoy(1), 0, now_ns)
        self._plan_ns = now_ns

    def handle_report(self, member: Member, report: Report, now_ns: int) -> None:
        """Call this once the member's inventory has taken the report."""
        if report.wanted or report.overheard or report.gained.stop > self._chunk_packets.stop:
            self.deliveries.note_answers(member, report.wanted | report.overheard | report.gained, now_ns)
        for first in report.refused:
            if not (pack := self.deliveries.note_refused(member, first)):
                continue
            if pack.recipe.bases:
                self._refused_bases[member] = self._refused_bases.get(member, Ranges()) | pack.recipe.bases
            else:
                self._release(pack.plain)
            self._plan_soon(now_ns)
        if gained := report.gained & self._chunk_packets:
            self.deliveries.end_unwanted(member, gained, now_ns)
            self._plan_soon(now_ns)

    def note_new_needs(self, now_ns: int) -> None:
        """Packets that were postponed have become due."""
        self._plan_soon(now_ns)

    def begun(self, in_flight: Ranges) -> Ranges:
        """The packets of the packs of which some part has been sent, and the plain ones that they stand for."""
        packs = [
            pack
            for pack in self.deliveries.packs
            if pack.packets & in_flight
            or any(pack.packets & m.inventory.holds for m in self.deliveries.recipients(pack))
        ]
        return Ranges.union(pack.plain | pack.packets for pack in packs)

    def handle_timer(self, now_ns: int) -> None:
        self.deliveries.repeat_lost_messages(self._readers, now_ns)
        self._plan_soon(now_ns)

    def _release(self, packets: Ranges) -> None:
        self._released |= packets
        self._has_news |= bool(packets)

    def _plan_soon(self, now_ns: int) -> None:
        """Planning looks at every client, so it is done more rarely in a large room."""
        gap_ns = _PLAN_GAP_NS * (1 + len(self._readers) // 8)
        self._plan_ns = self._plan_ns or max(now_ns, self._planned_ns + gap_ns)

    @property
    def _may_plan(self) -> bool:
        is_surveying = any(isinstance(job, Survey) for job in self._running.values())
        return not (self._orders or self._exchange or is_surveying or len(self._running) > self._effort.workers)

    def poll_deadlines_ns(self) -> list[int]:
        planning = [self._plan_ns] if self._plan_ns is not None and self._may_plan else []
        return [0] if self._has_news else planning + self.deliveries.poll_deadlines_ns()

    def poll_jobs(self, link: Link, now_ns: int) -> list[tuple[int, Job]]:
        """The jobs to start, each with the ticket for its result. One more than there are workers keeps those busy."""
        jobs: list[tuple[int, Job]] = []
        if self._plan_ns is not None and now_ns >= self._plan_ns and self._may_plan:
            self._plan_ns, self._planned_ns = None, now_ns
            if survey := self._plan(link, now_ns):
                jobs.append((next(self._tickets), survey))
                self._running[jobs[-1][0]] = survey
        while self._orders and len(self._running) <= self._effort.workers:
            order = self._orders.popleft()
            jobs.append((next(self._tickets), self._packing(order, link)))
            self._running[jobs[-1][0]] = order
        return jobs

    def _packing(self, order: _Order, link: Link) -> Packing:
        bases = self._common_bases(order.wanters)
        # The higher level of a short job gains nothing on a delta.
        job_size = None if bases else len(order.wanters[0].inventory.needed) * self._layout.packet_size
        level = self._effort.level(link, job_size, max(2 * len(order.convoy.exchangers), 1))
        return Packing(Ranges.of(order.chunks), bases, level)

    def handle_result(self, ticket: int, result: Result, now_ns: int) -> None:
        job = self._running.pop(ticket)
        self._plan_ns = now_ns
        if isinstance(job, Survey) and isinstance(result, Surveyed):
            unshrinkable = self._layout.packets_of(result.unshrinkable.numbers())
            self._shrinking |= self._layout.packets_of((job.chunks - result.unshrinkable).numbers())
            self._withheld |= unshrinkable
            self._release(unshrinkable)
        elif isinstance(job, _Order) and isinstance(result, Packed):
            size = self._layout.size_of(job.plain)
            self._effort.note(result.recipe.level, size, len(result.data) if result.data else size, result.cpu_ns)
            pack = self.cache.add(result.recipe, result.data) if result.data else None
            if pack:
                self._deliver(pack, self._takers(pack, now_ns, job.wanters), job.convoy, result.cpu_ns, now_ns)
                for evicted in self.cache.evict(self._is_needed):
                    self.deliveries.cancel(evicted)
            else:
                self._shrinking -= job.plain
                self._release(job.plain)
                job.convoy.end_job(result.cpu_ns, now_ns)

    def _plan(self, link: Link, now_ns: int) -> Survey | None:
        """Order the next batch of packs, or return the survey that must come first."""
        load_max = min(max(_LOAD_S * link.rate / 8, _LOAD_MIN), _LOAD_MAX)
        members = [member for member in self._readers if not self._is_clogged(member, now_ns)]
        loads = {member: self.deliveries.load(member) for member in members}
        full = {member for member, load in loads.items() if load >= load_max}
        ahead = 2 * window_size(len(members))
        needs = {member: self._needs(member) for member in members} if len(full) < len(members) else {}
        heads = {
            member: needs[member].head(ahead)
            for member in sorted(needs.keys() - full, key=lambda member: (loads[member], member.client))
            if needs[member] and len(member.inventory.due & self._released) < 0.75 * ahead
        }
        pack_size = int(min(max(_PACK_S * link.rate / 8 / self._effort.ratio, _PACK_SIZE_MIN), _PACK_SIZE_MAX))
        exchangers = [member for member in find_exchangers(heads) if self.deliveries.can_rebuild(member)]
        batch = self._batch(heads, _EXCHANGE_SIZE if exchangers else _BATCH_PACKS * pack_size)
        if self._effort.is_outrun(link) and not any(map(self._bases, heads)):
            self._release(self._layout.packets_of(self._layout.chunks_in(Ranges.union(heads.values()))))
        elif batch - self._shrinking:
            return Survey(Ranges.of(self._layout.chunks_in(Ranges.union(heads.values()) - self._shrinking)))
        elif batch and sum(pack.cost for pack in self.deliveries.packs if self._is_needed(pack)) < CACHE_SIZE_MAX // 2:
            self._order(batch, needs, exchangers, full.isdisjoint, pack_size, now_ns)
        if not self._exchange:
            self._has_news |= bool(self._withheld)
            self._withheld = Ranges()
        return None

    def _batch(self, heads: Mapping[Member, Ranges], size: int) -> Ranges:
        """The next packets of each member in turn, until there are about `size` bytes."""
        batch, count = Ranges(), size // self._layout.packet_size
        distinct_count = len({int(head.edges[0]) for head in heads.values()})
        for head in heads.values():
            if len(batch) < count:
                batch |= head.head(max(count // distinct_count, _PACK_SIZE_MIN // self._layout.packet_size))
        return batch

    def _order(
        self,
        batch: Ranges,
        needs: dict[Member, Ranges],
        exchangers: list[Member],
        have_room: Callable[[list[Member]], bool],
        pack_size: int,
        now_ns: int,
    ) -> None:
        layout, exchange = self._layout, Convoy(0, exchangers)
        for pack in self.cache.find(layout.chunks_in(batch)):
            if takers := self._takers(pack, now_ns):
                batch -= pack.plain
                if have_room(takers):
                    self._deliver(pack, takers, exchange.expect() if exchangers else Convoy(1), 0, now_ns)
                    self._plan_soon(now_ns)
        groups = group_chunks(layout, layout.chunks_in(batch), needs, exchangers) if batch else []
        for group in groups:
            if not have_room(group.wanters):
                continue
            for chunks in cut_evenly(layout, group.chunks, pack_size):
                convoy = exchange.expect() if group.is_held else Convoy(1)
                self._orders.append(_Order(chunks, layout.packets_of(chunks), group.wanters, convoy))
        self._exchange = exchange if self.deliveries.is_waiting(exchange) else None

    def _deliver(self, pack: Pack, takers: list[Member], convoy: Convoy, cpu_ns: int, now_ns: int) -> None:
        """Start a pack on its way, which ends one of the convoy's jobs."""
        if takers:
            holders = [
                member
                for member in convoy.exchangers
                if member in self._readers
                and not (pack.plain - member.inventory.holds or pack.recipe.bases - self._bases(member))
            ]
            self.cache.touch(pack)
            self.deliveries.begin(pack, takers, holders, convoy, now_ns)
        convoy.end_job(cpu_ns, now_ns)

    def _takers(self, pack: Pack, now_ns: int, wanters: Container[Member] = ()) -> list[Member]:
        """The clients that can use a pack. The `wanters`, for whom it was made, take it even if they need little."""
        unreleased, takers = pack.plain - self._released, []
        for member in self._readers:
            needed = (unreleased & member.inventory.wants) - self.deliveries.covered(member)
            needed -= member.inventory.postponed
            is_worth = needed and (member in wanters or len(needed) >= _WANTED_SHARE_MIN * len(pack.plain))
            if is_worth and not pack.recipe.bases - self._bases(member) and not self._is_clogged(member, now_ns):
                takers.append(member)
        return takers

    def _needs(self, member: Member) -> Ranges:
        """The plain packets that the member wants, and that are not provided for yet."""
        ordered = [job.plain for job in self._running.values() if isinstance(job, _Order)]
        provided = Ranges.union([self._released, member.inventory.postponed, self.deliveries.covered(member), *ordered])
        return (member.inventory.wants & self._chunk_packets) - provided

    def _is_needed(self, pack: Pack) -> bool:
        return not self.deliveries.recipients(pack).isdisjoint(self._readers)

    def _is_clogged(self, member: Member, now_ns: int) -> bool:
        is_late = now_ns - self.deliveries.progress_ns(member) > _CLOGGED_NS
        return is_late and bool(self.deliveries.covered(member)) and not member.inventory.wants & self._numbers

    def _bases(self, member: Member) -> Ranges:
        return member.inventory.bases - self._refused_bases.get(member, Ranges())

    def _common_bases(self, members: list[Member]) -> Ranges:
        """The bases that all have. If one needs the ordinary pack, a delta for the others would only add bytes."""
        common = self._bases(members[0])
        for member in members[1:]:
            common &= self._bases(member)
        return common
