"""Runs frames by the paper's queue update, in constant memory.

Each flow's waiting packets keep their arrival slots in a ring. When a ring is full, only every
second packet is timed from then on, and counts double; so delays are exact unless queues are huge.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...base.arrays import Floats, Ints, starts_of
from ...base.jit import helper, kernel
from ...station.selector.max_weight import SEARCH, Search
from ...station.selector.policies import LISTED, choose
from .arrivals import Arrivals
from .traffic import FrameAction, System

_TIMED_MAX = 1 << 19
_SEARCH_STEPS = 500_000
_EXACT_DELAY_BITS = 11
# The counters: frames of kind 1 to 3 are counted at those places.
FRAMES, SLOTS, BACKLOG, INEXACT, _CURSOR, _SLOTS_OWED = 0, 4, 5, 6, 7, 8
BACKLOG_SUM, DELAY_SUM = 0, 1
_ARRIVED, _SERVED, _SHIFT = 0, 1, 2


class Table:
    """Actions by number. With `odds` they are drawn at random, and otherwise they compete with the search's."""

    def __init__(self, system: System, actions: Sequence[FrameAction], odds: Sequence[float] = ()) -> None:
        flows = [[flow for flow, count in action.counts.items() for _ in range(count)] for action in actions]
        self.actions, self.uses = actions, np.zeros(len(actions), np.int64)
        self.arrays = (
            np.array([system.slots(action) for action in actions], np.int64),
            starts_of(np.array([len(row) for row in flows], np.int64)),
            np.array([flow for row in flows for flow in row], np.int64),
            np.cumsum(odds, dtype=float),
        )


class Frames:
    def __init__(self, system: System, arrivals: Arrivals, *, knows_rates: bool) -> None:
        count = len(system.rates)
        self._system, self._arrivals = system, arrivals
        self._rates = arrivals.rates if knows_rates else np.zeros(0)
        self._block = arrivals.draw()
        self._search = tuple(Search.of(system.wanted, system.held))
        self._queues = np.zeros((count, 3), np.int64)
        self._rings = np.zeros((count, 1 << max((_TIMED_MAX // count).bit_length(), 7)), np.int64)
        self._delays = np.zeros(64 << _EXACT_DELAY_BITS - 1, np.int64)
        self.backlogs = np.zeros(count)
        self.counters = np.zeros(9, np.int64)
        self.sums = np.zeros(2)

    def run_until(self, frames: int, table: Table) -> None:
        system = self._system
        while not _run(
            self._search, self.backlogs, self._rates, system.max_cycle, system.max_clique, system.uplink,
            *table.arrays, table.uses, *self._block, self._queues, self._rings, self._delays, self.counters,
            self.sums, frames,
        ):  # fmt: skip
            self._block, self.counters[_CURSOR] = self._arrivals.draw(), 0

    @property
    def delivered(self) -> int:
        return int(self._queues[:, _SERVED].sum())

    @property
    def mean_delay(self) -> float:
        return float(self.sums[DELAY_SUM] / max(self._delays.sum(), 1))

    def delay_percentile(self, percent: float) -> int:
        totals = self._delays.cumsum()
        bucket = int(totals.searchsorted(totals[-1] * percent / 100))
        shift = max((bucket >> _EXACT_DELAY_BITS - 1) - 1, 0)
        return bucket - (shift << _EXACT_DELAY_BITS - 1) << shift


@helper
def _serve(flow: int, backlogs: Floats, queues: Ints, rings: Ints, delays: Ints, sums: Floats, last_slot: int) -> int:
    """Return 1, or 0 for a null packet."""
    if backlogs[flow] == 0:
        return 0
    backlogs[flow] -= 1
    number, shift = queues[flow, _SERVED], queues[flow, _SHIFT]
    queues[flow, _SERVED] += 1
    if number >> shift << shift == number:
        delay = last_slot - rings[flow, number >> shift & rings.shape[1] - 1]
        rounding = 0
        sums[DELAY_SUM] += delay << shift
        while delay >> rounding >> _EXACT_DELAY_BITS:
            rounding += 1
        delays[(rounding << _EXACT_DELAY_BITS - 1) + (delay >> rounding)] += 1 << shift
    return 1


@kernel(
    f"b1({SEARCH}, f8[::1], f8[::1], i8, i8, i8, i8[::1], i8[::1], i8[::1], f8[::1], i8[::1],"
    " i8[::1], i8[::1], f8[::1], i8[:, ::1], i8[:, ::1], i8[::1], i8[::1], f8[::1], i8)"
)
def _run(
    fields: tuple[Any, ...], backlogs: Floats, rates: Floats, max_cycle: int, max_clique: int, uplink: int,
    listed_slots: Ints, listed_starts: Ints, listed_flows: Ints, listed_odds: Floats, listed_uses: Ints,
    slot_starts: Ints, arriving: Ints, chances: Floats,
    queues: Ints, rings: Ints, delays: Ints, counters: Ints, sums: Floats, frames: int,
) -> bool:  # fmt: skip
    """Return False if the block of arrivals ends first."""
    search = Search(*fields)
    size = rings.shape[1]
    spare = np.empty(rings.shape[1], np.int64)
    while counters[_SLOTS_OWED] or counters[FRAMES] < frames:
        cursor = counters[_CURSOR]
        if cursor == len(chances):
            return False
        if not counters[_SLOTS_OWED]:
            kind, chosen, slots, exact = choose(
                search, backlogs, rates, chances[cursor], max_cycle, max_clique, uplink,
                _SEARCH_STEPS, listed_slots, listed_starts, listed_flows, listed_odds,
            )  # fmt: skip
            sums[BACKLOG_SUM] += counters[BACKLOG]
            counters[FRAMES] += 1
            counters[INEXACT] += not exact
            counters[_SLOTS_OWED], last_slot, served = slots, counters[SLOTS] + slots - 1, 0
            if kind == LISTED:
                for place in range(listed_starts[chosen], listed_starts[chosen + 1]):
                    served += _serve(listed_flows[place], backlogs, queues, rings, delays, sums, last_slot)
                listed_uses[chosen] += served > 0
            else:
                for place in range(chosen):
                    served += _serve(search.members[place], backlogs, queues, rings, delays, sums, last_slot)
                counters[kind] += served > 0
            counters[BACKLOG] -= served
        for place in range(slot_starts[cursor], slot_starts[cursor + 1]):
            flow = arriving[place]
            number, shift = queues[flow, _ARRIVED], queues[flow, _SHIFT]
            if (number >> shift) - (queues[flow, _SERVED] >> shift) >= size:
                shift = queues[flow, _SHIFT] = shift + 1
                for i in range(size):
                    spare[i] = rings[flow, i]
                for timed in range(queues[flow, _SERVED] >> shift, (number >> shift) + 1):
                    rings[flow, timed & size - 1] = spare[2 * timed & size - 1]
            if number >> shift << shift == number:
                rings[flow, number >> shift & size - 1] = counters[SLOTS]
            queues[flow, _ARRIVED] += 1
            backlogs[flow] += 1
            counters[BACKLOG] += 1
        counters[_CURSOR] += 1
        counters[SLOTS] += 1
        counters[_SLOTS_OWED] -= 1
    return True
