"""Queues a window of packets by who wants and who holds them, and takes frames from those queues.

The queues are built afresh from the clients' reports, so a new request, a late client and a lost
packet are all the same thing here: a packet in the flow that now describes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Bools, Bytes, Floats, Ints, Words
from ...base.jit import helper, kernel
from ...base.ranges import Ranges
from ...codec.batch import Messages
from .best_fit import best_fit
from .bitsets import masks, word_count
from .max_weight import CYCLE, DIRECT, RATIO, SEARCH, Search, heaviest
from .policies import price_of

EXACT_FLOWS_MAX = 128
SMALL_SIZE = 1024
_SEARCH_STEPS = 20_000
# An action repeats until it has moved its shortest queue by a sixteenth, which barely changes its
# weight. That spares searches, and keeps disk reads and datagram sizes in runs.
_REPEAT_SHARE, _REPEATS_MAX = 16, 128


@dataclass(frozen=True)
class Demand:
    wants: Ranges
    holds: Ranges
    starved: bool = False


class Queues:
    def __init__(
        self, window: Ranges, demands: Sequence[Demand], max_cycle: int, max_clique: int, pressing: Ranges | None = None
    ) -> None:
        """Queue the packets of `window`, each of which is wanted in some demand. `pressing` ones go first."""
        self._max_cycle, self._max_clique = max_cycle, max_clique
        packets = window.numbers()
        words = word_count(len(demands) + bool(pressing))
        changes = np.zeros((len(packets) + 1, 2 * words), np.uint64)
        for user, demand in enumerate(demands):
            _toggle(changes, packets.searchsorted(demand.wants.edges), user)
            _toggle(changes, packets.searchsorted(demand.holds.edges), 64 * words + user)
        if pressing:  # Held by one more user, they get flows of their own.
            _toggle(changes, packets.searchsorted(pressing.edges), 64 * words + len(demands))
        self._packets, firsts, heads, lengths = _sort_into_flows(packets, changes)
        wanted, held = changes[firsts, :words], changes[firsts, words:]
        starved = masks([[user for user, demand in enumerate(demands) if demand.starved]], 64 * words)
        urgent = np.bitwise_or.reduce(wanted & starved, axis=1) != 0
        if pressing:
            urgent |= pressing.contains(packets[firsts])
        ranks = np.bitwise_count(held).sum(axis=1) + ~urgent * (len(demands) + 2)  # Urgent ones, then the least held.
        order = ranks.astype(np.uint16).argsort(kind="stable")
        self._wanted = wanted[order]
        self._held = held[order]
        self._urgent = urgent[order]
        self._heads, self._lengths = heads[order], lengths[order]
        searched = slice(None if len(order) <= EXACT_FLOWS_MAX else 0)
        self._search = Search.of(self._wanted[searched], self._held[searched])
        self._turn = 0
        self.size = self.remaining = len(packets)
        self.rates = np.zeros(0)
        """With each flow's arrival rate here, the policy is Algorithm 1."""

    @property
    def is_worn(self) -> bool:
        """Building costs time in proportion to the size, so a part is sent first: more if there is little to choose."""
        return self.size < SMALL_SIZE or 8 * self.remaining <= (7 if len(self._lengths) > 1 else 4) * self.size

    def flows(self) -> list[tuple[int, int]]:
        """Who wants and who holds each flow, as the bits of integers."""
        sides = ([int.from_bytes(row.tobytes(), "little") for row in side] for side in (self._wanted, self._held))
        return list(zip(*sides, strict=True))

    def is_waiting(self, flow: int) -> bool:
        return bool(self._lengths[flow])

    def pop(self, flow: int) -> int:
        self._heads[flow] += 1
        self._lengths[flow] -= 1
        self.remaining -= 1
        return int(self._packets[self._heads[flow] - 1])

    def take(self, slots: int, ripe_below: int = 1 << 62) -> tuple[Messages, Ints]:
        """Plan frames until `slots` are used or nothing is left. Return them, and their count by kind.

        Packets numbered from `ripe_below` wait for a partner rather than go direct, if anyone holds them.
        """
        kinds, starts, packets, frames, taken = _take(
            self._wanted, self._held, self._urgent, self._packets, self._heads, self._lengths, self.rates, slots,
            self._max_cycle, self._max_clique, self._turn, ripe_below, tuple(self._search),
        )  # fmt: skip
        self._turn += 1
        self.remaining -= taken
        return Messages(kinds, starts, packets), frames


@kernel("void(u8[:, ::1], i8[::1], i8)")
def _toggle(changes: Words, rows: Ints, bit: int) -> None:
    for row in rows:
        changes[row, bit >> 6] ^= np.uint64(1) << np.uint64(bit & 63)


@kernel("UniTuple(i8[::1], 4)(i8[::1], u8[:, ::1])")
def _sort_into_flows(packets: Ints, sets: Words) -> tuple[Ints, Ints, Ints, Ints]:
    """Turn `sets` from changes into each packet's sets, and bring packets with equal sets together.

    Returns the packets by flow, and for each flow a row of `sets`, its first place and its length.
    """
    changing = np.zeros(len(packets), np.bool_)
    capacity, change_count = 2, 0
    for row in range(len(packets)):
        for word in range(sets.shape[1]):
            changing[row] |= sets[row, word] != 0
        change_count += changing[row]
    for row in range(1, len(packets)):
        for word in range(sets.shape[1]):
            sets[row, word] ^= sets[row - 1, word]
    while capacity < 2 * change_count + 2:
        capacity *= 2
    table = np.zeros(capacity, np.int64)  # Open addressing; a flow's number plus one.
    flows = np.empty(len(packets), np.int64)
    firsts = np.empty(change_count + 1, np.int64)
    lengths = np.zeros(change_count + 1, np.int64)
    flow = flow_count = 0
    for row in range(len(packets)):
        if row == 0 or changing[row]:
            place = _hash(sets, row) & (capacity - 1)
            while table[place] and not _equal(sets, row, firsts[table[place] - 1]):
                place = (place + 1) & (capacity - 1)
            if not table[place]:
                firsts[flow_count] = row
                table[place] = flow_count = flow_count + 1
            flow = table[place] - 1
        flows[row] = flow
        lengths[flow] += 1
    heads = np.empty(flow_count, np.int64)
    queued = np.empty(len(packets), np.int64)
    total = 0
    for flow in range(flow_count):
        heads[flow] = total = total + lengths[flow]
    for row in range(len(packets) - 1, -1, -1):
        heads[flows[row]] -= 1
        queued[heads[flows[row]]] = packets[row]
    return queued, firsts[:flow_count], heads, lengths[:flow_count]


@helper
def _hash(sets: Words, row: int) -> int:
    mixed = np.uint64(0)
    for word in range(sets.shape[1]):
        mixed = (mixed ^ sets[row, word]) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return int(np.int64(mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)))


@helper
def _equal(sets: Words, row: int, other: int) -> bool:
    difference = np.uint64(0)
    for word in range(sets.shape[1]):
        difference |= sets[row, word] ^ sets[other, word]
    return bool(difference == 0)


@helper
def _is_unripe(flow: int, held: Words, queued: Ints, heads: Ints, ripe_below: int) -> bool:
    holders = np.uint64(0)
    for word in range(held.shape[1]):
        holders |= held[flow, word]
    return bool(holders != 0 and queued[heads[flow]] >= ripe_below)


@helper
def _choose(
    search: Search, weights: Floats, rates: Floats, held: Words, queued: Ints, heads: Ints,
    max_cycle: int, max_clique: int, ripe_below: int,
) -> tuple[int, int]:  # fmt: skip
    """The heaviest action, unless that sends an unripe packet direct. Then any coded one, or else a ripe packet."""
    members, price, ripest = search.members, price_of(weights, rates), -1
    for attempt in range(2):
        kind, size, _, _ = heaviest(search, weights, max_cycle, max_clique, 0, price, _SEARCH_STEPS)
        for member in range(size):
            if not weights[members[member]]:  # Null packets are not sent, and the rest then go direct.
                kind, size = DIRECT, 1
        if size > 1:
            return kind, size
        if attempt == 0:
            for flow in range(len(weights)):
                if weights[flow] > weights[members[0]]:
                    members[0] = flow
            if not _is_unripe(members[0], held, queued, heads, ripe_below):
                return DIRECT, 1
            for flow in range(len(weights)):
                is_heavier = weights[flow] > (weights[ripest] if ripest >= 0 else 0)
                if is_heavier and not _is_unripe(flow, held, queued, heads, ripe_below):
                    ripest = flow
            for flow in range(len(weights)):
                weights[flow] = min(weights[flow], 1.0)
            price = RATIO
    members[0] = ripest
    return DIRECT, int(ripest >= 0)


@kernel(
    "Tuple((u1[::1], i8[::1], i8[::1], i8[::1], i8))"
    f"(u8[:, ::1], u8[:, ::1], b1[::1], i8[::1], i8[::1], i8[::1], f8[::1], i8, i8, i8, i8, i8, {SEARCH})"
)
def _take(
    wanted: Words, held: Words, urgent: Bools, queued: Ints, heads: Ints, lengths: Ints, rates: Floats, slots: int,
    max_cycle: int, max_clique: int, turn: int, ripe_below: int, fields: tuple[Any, ...],
) -> tuple[Bytes, Ints, Ints, Ints, int]:  # fmt: skip
    kinds = np.empty(slots + max_cycle, np.uint8)
    starts = np.zeros(slots + max_cycle + 1, np.int64)
    packets = np.empty(len(kinds) * max(max_clique, 2), np.int64)
    search, frames = Search(*fields), np.zeros(4, np.int64)
    weights = np.empty(len(search.groups), np.float64)
    members = search.members if len(weights) else np.empty(max(max_cycle, max_clique), np.int64)
    users = np.empty((2, wanted.shape[1]), np.uint64)
    fitted = np.empty(len(lengths), np.int64)
    queue = np.empty((64 * wanted.shape[1] + 1, 3), np.int64)
    seed = count = taken = 0
    while count < slots:
        while seed < len(lengths) and not lengths[seed]:
            seed += 1
        if seed == len(lengths):
            break
        if len(weights):
            for flow in range(len(lengths)):
                # The bonus outweighs all other queues together.
                weights[flow] = lengths[flow] + (max_cycle * len(queued) if urgent[flow] and lengths[flow] else 0)
            kind, size = _choose(search, weights, rates, held, queued, heads, max_cycle, max_clique, ripe_below)
            if not size:
                break
        else:
            kind, size = best_fit(wanted, held, lengths, seed, max_cycle, max_clique, members, users, fitted, queue)
            if size == 1 and _is_unripe(seed, held, queued, heads, ripe_below):
                seed += 1
                continue
        frame_slots, terms = (size - 1, 2) if kind == CYCLE else (1, size)
        repeats = lengths[members[0]]
        for member in range(1, size):
            repeats = min(repeats, lengths[members[member]])
        if len(weights) > 1:  # Otherwise the choice does not depend on the lengths.
            repeats = min(repeats // _REPEAT_SHARE, _REPEATS_MAX)
        repeats = max(1, min(repeats, (slots - count) // frame_slots))
        while size == 1 and repeats > 1 and queued[heads[members[0]] + repeats - 1] >= ripe_below:
            repeats -= 1
        for repeat in range(repeats):
            # One user of a cycle needs all its messages, and so suffers most from loss. They take turns.
            first = turn + repeat if kind == CYCLE else 0
            for message in range(frame_slots):
                for term in range(terms):
                    flow = members[(first + message + term) % size]
                    packets[starts[count] + term] = queued[heads[flow] + repeat]
                kinds[count], starts[count + 1] = kind, starts[count] + terms
                count += 1
        for member in range(size):
            heads[members[member]] += repeats
            lengths[members[member]] -= repeats
        frames[kind] += repeats
        taken += size * repeats
    return kinds[:count], starts[: count + 1], packets[: starts[count]], frames, taken
