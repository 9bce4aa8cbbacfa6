"""The compiled loops that sort packets into flows, and take frames from their queues."""

from typing import TYPE_CHECKING

import numpy as np

from ...codec.actions import Kind
from .max_weight import RATIO

if TYPE_CHECKING:
    from ...codec.batch import Messages
    from .queues import Flows

try:
    import cython
except ImportError:
    from ...base import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from ...base.native import Bools, Bytes, Flag, Floats, Int, Ints, Void, WordRows, bit, hash_row, within
    from .best_fit import Fitter
    from .max_weight import Search

_RATIO = cython.declare(float, RATIO)
_DIRECT = cython.declare(Int, int(Kind.DIRECT))
_CYCLE = cython.declare(Int, int(Kind.CYCLE))
# An action repeats until it has moved its shortest queue by a sixteenth, which barely changes its
# weight. That spares searches, and keeps disk reads and datagram sizes in runs.
_REPEAT_SHARE = cython.declare(Int, 16)
_REPEATS_MAX = cython.declare(Int, 128)


def toggle(changes: WordRows, rows: Ints, member: Int) -> None:
    for i in range(len(rows)):
        changes[rows[i], member >> 6] ^= bit(member)


def number_flows(sets: WordRows, flows: Ints, firsts: Ints, lengths: Ints) -> Int:
    """Turn `sets` from changes into each packet's sets, and give packets with equal sets the same number in `flows`.

    Return the number of flows. For each, `firsts` gets a row of `sets`, and `lengths` counts its packets.
    """
    change_count: Int = 0
    for row in range(len(flows)):
        flows[row] = row == 0  # For now, whether its sets differ from those of the row before.
        for word in range(sets.shape[1]):
            flows[row] |= sets[row, word] != 0
            sets[row, word] ^= sets[row - 1, word] if row else 0
        change_count += flows[row]
    capacity: Int = 2
    while capacity < 2 * change_count:
        capacity *= 2
    table: Ints = np.zeros(capacity, np.int64)  # Open addressing; a flow's number plus one.
    flow: Int = 0
    count: Int = 0
    with cython.nogil:
        for row in range(len(flows)):
            if flows[row]:
                place = hash_row(sets, row) & (capacity - 1)
                while table[place] and not _are_equal(sets, row, firsts[table[place] - 1]):
                    place = (place + 1) & (capacity - 1)
                if not table[place]:
                    firsts[count], lengths[count] = row, 0
                    table[place] = count = count + 1
                flow = table[place] - 1
            flows[row] = flow
            lengths[flow] += 1
    return count


@cython.cfunc
@cython.nogil
def _are_equal(sets: WordRows, row: Int, other: Int) -> Flag:
    return within(sets, row, sets, other) and within(sets, other, sets, row)


def enqueue(packets: Ints, flows: Ints, heads: Ints, queued: Ints) -> None:
    """Put each flow's packets together, in order. `heads` goes from where each flow ends to where it starts."""
    for row in range(len(packets) - 1, -1, -1):
        heads[flows[row]] -= 1
        queued[heads[flows[row]]] = packets[row]


@cython.final
@cython.cclass
class Framer:
    """Takes frames from the queues, with the exact search if it is given one, and otherwise with the bounded one."""

    _held: WordRows
    _urgent: Bools
    _queued: Ints
    _heads: Ints
    _lengths: Ints
    _search: Search
    _fitter: Fitter
    _is_exact: Flag
    _weights: Floats
    _bonus: Int
    _held_from: Int
    _turn: Int
    _members: Ints
    _kind: Int
    _size: Int

    def __init__(self, flows: "Flows", search: object, max_cycle: Int) -> None:
        self._held, self._urgent = flows.held, flows.urgent
        self._queued, self._heads, self._lengths = flows.packets, flows.heads, flows.lengths
        self._bonus = max_cycle * len(flows.packets)  # It outweighs all other queues together.
        self._weights, self._turn = np.empty(len(flows.lengths)), 0
        self._is_exact = isinstance(search, Search)
        if isinstance(search, Search):
            self._search = search
            self._search.weigh(self._weights)
            self._members = self._search.members
        elif isinstance(search, Fitter):
            self._fitter = search
            self._members = self._fitter.members

    def take(self, slots: Int, rates: Floats, held_from: Int, room: "Messages", frames: Ints) -> tuple[int, int]:
        """Write frames into `room` until `slots` are used, and count them by kind. Return the messages and packets."""
        kinds: Bytes = room.kinds
        starts: Ints = room.starts
        packets: Ints = room.packets
        seed: Int = 0
        count: Int = 0
        taken: Int = 0
        self._held_from = held_from
        with cython.nogil:
            while count < slots:
                while seed < len(self._lengths) and not self._lengths[seed]:
                    seed += 1
                if seed == len(self._lengths):
                    break
                if self._is_exact:
                    self._choose(rates)
                    if not self._size:
                        break
                else:
                    self._fitter.fit(seed)
                    self._kind, self._size = self._fitter.kind, self._fitter.size
                    if self._size == 1 and self._is_held_back(seed):
                        seed += 1
                        continue
                repeats = self._repeats(slots - count)
                count = self._write(repeats, kinds, starts, packets, count)
                frames[self._kind] += repeats
                taken += self._size * repeats
        self._turn += 1
        return count, taken

    @cython.cfunc
    @cython.nogil
    def _is_held_back(self, flow: Int) -> Flag:
        """Whether its next packet should wait for a partner. It can have one only if somebody holds it."""
        is_held: Flag = False
        for word in range(self._held.shape[1]):
            is_held |= self._held[flow, word] != 0
        return is_held and self._queued[self._heads[flow]] >= self._held_from

    @cython.cfunc
    @cython.nogil
    def _choose(self, rates: Floats) -> Void:
        """The heaviest action, unless that sends a held-back packet direct. Then any coded one, or another packet."""
        weights, members = self._weights, self._members
        for flow in range(len(weights)):
            weights[flow] = self._lengths[flow] + (self._bonus if self._urgent[flow] and self._lengths[flow] else 0)
        if self._finds_coded(self._search.price_of(rates)):
            return
        for flow in range(len(weights)):
            if weights[flow] > weights[members[0]]:
                members[0] = flow
        if self._urgent[members[0]] and self._finds_partners(members[0]):
            return
        if not self._is_held_back(members[0]):
            return
        free: Int = -1
        for flow in range(len(weights)):
            if weights[flow] > (weights[free] if free >= 0 else 0) and not self._is_held_back(flow):
                free = flow
        for flow in range(len(weights)):
            weights[flow] = min(weights[flow], 1.0)
        if not self._finds_coded(_RATIO):
            members[0], self._size = free, free >= 0

    @cython.cfunc
    @cython.nogil
    def _finds_partners(self, urgent: Int) -> Flag:
        """Look for the best action that serves this flow. If that is the direct one, the weights are left as they were.

        Spread over a cycle's slots, a bonus is always worth less than in one. So here the slots have a price instead:
        what the heaviest action would earn with them.
        """
        weights = self._weights
        for flow in range(len(weights)):
            weights[flow] = self._lengths[flow]
        self._search.find_heaviest(_RATIO)
        price: float = self._search.best
        for flow in range(len(weights)):
            weights[flow] = self._lengths[flow] if self._lengths[flow] else -self._bonus
        weights[urgent] += self._bonus
        if self._finds_coded(price):
            return True
        for flow in range(len(weights)):
            weights[flow] = self._lengths[flow] + (self._bonus if self._urgent[flow] and self._lengths[flow] else 0)
        self._members[0], self._kind, self._size = urgent, _DIRECT, 1
        return False

    @cython.cfunc
    @cython.nogil
    def _finds_coded(self, price: float) -> Flag:
        self._search.find_heaviest(price)
        self._kind, self._size = self._search.kind, self._search.size
        for member in range(self._search.size):
            if self._weights[self._members[member]] <= 0:  # Null packets are not sent, and the rest then go direct.
                self._kind, self._size = _DIRECT, 1
        return self._size > 1

    @cython.cfunc
    @cython.nogil
    def _repeats(self, slots_left: Int) -> Int:
        first = self._members[0]
        repeats: Int = self._lengths[first]
        for member in range(1, self._size):
            repeats = min(repeats, self._lengths[self._members[member]])
        if self._is_exact and len(self._weights) > 1:  # Otherwise the choice does not depend on the lengths.
            repeats = min(repeats // _REPEAT_SHARE, _REPEATS_MAX)
        repeats = max(1, min(repeats, slots_left // (self._size - 1 if self._kind == _CYCLE else 1)))
        while self._size == 1 and repeats > 1 and self._queued[self._heads[first] + repeats - 1] >= self._held_from:
            repeats -= 1
        return repeats

    @cython.cfunc
    @cython.nogil
    def _write(self, repeats: Int, kinds: Bytes, starts: Ints, packets: Ints, count: Int) -> Int:
        """Write the chosen action's messages after the first `count`, and return how many there then are."""
        kind, size, members, heads, queued = self._kind, self._size, self._members, self._heads, self._queued
        frame_slots, terms = size - 1 if kind == _CYCLE else 1, 2 if kind == _CYCLE else size
        for repeat in range(repeats):
            # One user of a cycle needs all its messages, and so suffers most from loss. They take turns.
            first = self._turn + repeat if kind == _CYCLE else 0
            for message in range(frame_slots):
                for term in range(terms):
                    packets[starts[count] + term] = queued[heads[members[(first + message + term) % size]] + repeat]
                kinds[count], starts[count + 1] = kind, starts[count] + terms
                count += 1
        for member in range(size):
            heads[members[member]] += repeats
            self._lengths[members[member]] -= repeats
        return count
