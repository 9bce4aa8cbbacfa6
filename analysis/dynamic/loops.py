"""The simulator's compiled loop: the paper's policies and its queue update, in constant memory.

Each flow's waiting packets keep their arrival slots in a ring. When a ring is full, only every second packet is timed
from then on, and counts double; so delays are exact unless queues are huge.
"""

from typing import TYPE_CHECKING

import numpy as np

from ...codec.actions import Kind

if TYPE_CHECKING:
    from .arrivals import Block
    from .frames import Table, Tallies

try:
    import cython
except ImportError:
    from ...base import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from ...base.native import Flag, Floats, Int, IntRows, Ints, Void
    from ...station.selector.max_weight import Search

EXACT_DELAY_BITS = 11
"""Longer delays are counted in buckets, which keep this many of their bits."""
_EXACT_DELAY_BITS = cython.declare(Int, EXACT_DELAY_BITS)
_CYCLE = cython.declare(Int, int(Kind.CYCLE))


@cython.final
@cython.cclass
class FrameLoop:
    _search: Search
    _rates: Floats
    _uplink: Int

    _backlogs: Floats
    _arrived: Ints
    _served: Ints
    _shifts: Ints
    """Of each flow's packets, one in 2 to this power is timed."""
    _rings: IntRows
    _spare_ring: Ints
    _delays: Ints
    _kinds: Ints

    _listed_slots: Ints
    _listed_starts: Ints
    _listed_flows: Ints
    _listed_odds: Floats
    _listed_uses: Ints

    _slot_starts: Ints
    _arriving: Ints
    _chances: Floats
    _cursor: Int
    _slots_owed: Int
    """What is left of the current frame."""

    _frames: Int
    _slots: Int
    _backlog: Int
    _inexact: Int
    _backlog_sum: float
    _delay_sum: float

    def __init__(self, search: Search, rates: Floats, uplink: Int, tallies: "Tallies", ring_size: Int) -> None:
        """With `rates`, the policy is Algorithm 1; with none, Algorithm 2. `ring_size` is a power of 2."""
        self._search, self._rates, self._uplink = search, rates, uplink
        self._backlogs, self._served = tallies.backlogs, tallies.served
        self._delays, self._kinds = tallies.delays, tallies.kinds
        search.weigh(self._backlogs)
        self._arrived, self._shifts = np.zeros((2, len(self._backlogs)), np.int64)
        self._rings = np.zeros((len(self._backlogs), ring_size), np.int64)
        self._spare_ring = np.empty(ring_size, np.int64)
        self._frames = self._slots = self._backlog = self._inexact = self._slots_owed = 0
        self._backlog_sum = self._delay_sum = 0.0

    def totals(self) -> tuple[int, int, int, int, float, float]:
        """The fields of `Totals`."""
        return self._frames, self._slots, self._backlog, self._inexact, self._backlog_sum, self._delay_sum

    def use_table(self, table: "Table") -> None:
        self._listed_slots, self._listed_starts, self._listed_flows = table.slots, table.starts, table.flows
        self._listed_odds, self._listed_uses = table.odds, table.uses

    def use_arrivals(self, block: "Block") -> None:
        self._slot_starts, self._arriving, self._chances = block.slot_starts, block.flows, block.chances
        self._cursor = 0

    def run_until(self, frames: Int) -> Flag:
        """Return False if the block of arrivals ends first."""
        with cython.nogil:
            while (self._slots_owed or self._frames < frames) and self._cursor < len(self._chances):
                if not self._slots_owed:
                    self._run_frame()
                for place in range(self._slot_starts[self._cursor], self._slot_starts[self._cursor + 1]):
                    self._arrive(self._arriving[place])
                self._cursor += 1
                self._slots += 1
                self._slots_owed -= 1
        return not self._slots_owed and self._frames >= frames

    @cython.cfunc
    @cython.nogil
    def _run_frame(self) -> Void:
        row = self._draw() if len(self._listed_odds) else self._choose()
        self._backlog_sum += self._backlog
        self._frames += 1
        served: Int = 0
        if row >= 0:
            self._slots_owed = self._listed_slots[row]
            for place in range(self._listed_starts[row], self._listed_starts[row + 1]):
                served += self._serve(self._listed_flows[place])
            self._listed_uses[row] += served > 0
        else:
            size = self._search.size
            self._slots_owed = (size - 1 if self._search.kind == _CYCLE else 1) + self._uplink * size
            for place in range(size):
                served += self._serve(self._search.members[place])
            self._kinds[self._search.kind] += served > 0
        self._backlog -= served

    @cython.cfunc
    @cython.nogil
    def _draw(self) -> Int:
        """The randomized policy: a row of the table, by its cumulative probabilities."""
        row: Int = 0
        last: Int = len(self._listed_odds) - 1
        while row < last:
            middle = (row + last) // 2
            if self._listed_odds[middle] <= self._chances[self._cursor]:
                row = middle + 1
            else:
                last = middle
        return row

    @cython.cfunc
    @cython.nogil
    def _choose(self) -> Int:
        """Max-weight: the heaviest row of the table, or -1 if what the search has found is at least as heavy."""
        self._search.find_heaviest(self._search.price_of(self._rates))
        self._inexact += not self._search.is_exact
        best: float = self._search.best
        chosen: Int = -1
        for row in range(len(self._listed_slots)):
            weight: float = 0.0
            for place in range(self._listed_starts[row], self._listed_starts[row + 1]):
                weight += self._backlogs[self._listed_flows[place]]
            if self._search.worth(weight, self._listed_slots[row]) > best:
                best, chosen = self._search.worth(weight, self._listed_slots[row]), row
        return chosen

    @cython.cfunc
    @cython.nogil
    def _serve(self, flow: Int) -> Int:
        """Return 1, or 0 for a null packet."""
        if self._backlogs[flow] == 0:
            return 0
        self._backlogs[flow] -= 1
        number, shift = self._served[flow], self._shifts[flow]
        self._served[flow] += 1
        if number >> shift << shift == number:
            last_slot = self._slots + self._slots_owed - 1
            delay = last_slot - self._rings[flow, number >> shift & len(self._spare_ring) - 1]
            rounding: Int = 0
            weight: Int = 1
            self._delay_sum += delay << shift
            while delay >> rounding >> _EXACT_DELAY_BITS:
                rounding += 1
            self._delays[(rounding << _EXACT_DELAY_BITS - 1) + (delay >> rounding)] += weight << shift
        return 1

    @cython.cfunc
    @cython.nogil
    def _arrive(self, flow: Int) -> Void:
        number: Int = self._arrived[flow]
        shift: Int = self._shifts[flow]
        size: Int = len(self._spare_ring)
        if (number >> shift) - (self._served[flow] >> shift) >= size:
            shift = self._shifts[flow] = shift + 1
            for i in range(size):
                self._spare_ring[i] = self._rings[flow, i]
            for timed in range(self._served[flow] >> shift, (number >> shift) + 1):
                self._rings[flow, timed & size - 1] = self._spare_ring[2 * timed & size - 1]
        if number >> shift << shift == number:
            self._rings[flow, number >> shift & size - 1] = self._slots
        self._arrived[flow] += 1
        self._backlogs[flow] += 1
        self._backlog += 1
