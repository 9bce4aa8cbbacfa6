"""Runs frames of one policy on one stream of arrivals, and keeps count."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints, starts_of
from ...codec.actions import Kind
from ...station.selector.groups import Groups, Limits
from ...station.selector.max_weight import Search
from .arrivals import Arrivals
from .flows import FrameAction
from .loops import EXACT_DELAY_BITS, FrameLoop
from .system import System

# The packets that are timed at once, over all flows: a few MB.
_TIMED_MAX = 1 << 19
_SEARCH_STEPS = 500_000


class Table:
    """Actions by number. With `odds` they are drawn at random, and otherwise they compete with the search's."""

    def __init__(self, system: System, actions: Sequence[FrameAction], odds: Sequence[float] = ()) -> None:
        flows = [[flow for flow, count in action.counts.items() for _ in range(count)] for action in actions]
        self.actions, self.uses = actions, np.zeros(len(actions), np.int64)
        self.slots = np.array([system.slots(action) for action in actions], np.int64)
        self.starts = starts_of(np.array([len(row) for row in flows], np.int64))
        self.flows = np.array([flow for row in flows for flow in row], np.int64)
        self.odds = np.cumsum(odds, dtype=float)


class Tallies(NamedTuple):
    """The arrays that the loop keeps up to date."""

    backlogs: Floats
    served: Ints
    delays: Ints
    """A histogram."""
    kinds: Ints
    """The frames of each kind that the search chose, and that had a packet."""


class Totals(NamedTuple):
    frames: int
    slots: int
    backlog: int
    inexact: int
    """The frames whose search was cut short."""
    backlog_sum: float
    """Over the starts of all frames."""
    delay_sum: float


class Frames:
    def __init__(self, system: System, arrivals: Arrivals, *, knows_rates: bool) -> None:
        count, self._arrivals = len(system.rates), arrivals
        delays, kinds = np.zeros(64 << EXACT_DELAY_BITS - 1, np.int64), np.zeros(len(Kind) + 1, np.int64)
        self.tallies = Tallies(np.zeros(count), np.zeros(count, np.int64), delays, kinds)
        limits = Limits(system.max_cycle, system.max_clique, _SEARCH_STEPS, system.uplink)
        search, rates = Search(Groups.of(system.wanted, system.held), limits), arrivals.rates[: count * knows_rates]
        self._loop = FrameLoop(
            search, rates, system.uplink, self.tallies, 1 << max((_TIMED_MAX // count).bit_length(), 7)
        )
        self._loop.use_arrivals(arrivals.draw())

    def run_until(self, frames: int, table: Table) -> None:
        self._loop.use_table(table)
        while not self._loop.run_until(frames):
            self._loop.use_arrivals(self._arrivals.draw())

    @property
    def totals(self) -> Totals:
        frames, slots, backlog, inexact, backlog_sum, delay_sum = self._loop.totals()
        return Totals(int(frames), int(slots), int(backlog), int(inexact), float(backlog_sum), float(delay_sum))

    @property
    def delivered(self) -> int:
        return int(self.tallies.served.sum())

    @property
    def mean_delay(self) -> float:
        return self.totals.delay_sum / max(int(self.tallies.delays.sum()), 1)

    def delay_percentile(self, percent: float) -> int:
        totals = self.tallies.delays.cumsum()
        bucket = int(totals.searchsorted(totals[-1] * percent / 100))
        shift = max((bucket >> EXACT_DELAY_BITS - 1) - 1, 0)
        return bucket - (shift << EXACT_DELAY_BITS - 1) << shift
