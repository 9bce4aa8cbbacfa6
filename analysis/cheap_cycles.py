"""Finds cycles of flows that cost little, for linear programs that generate their actions as needed."""

from ..base.arrays import Floats
from ..station.selector.groups import Groups
from .loops import CycleSearch


class CycleFinder:
    """In a cycle, all who want each flow hold the next."""

    def __init__(self, groups: Groups) -> None:
        self._groups = groups

    def cheaper_than(self, limit: float, costs: Floats, size_max: int = 1 << 30) -> list[tuple[int, ...]]:
        """Cycles that share no flow. There is at least one, if any costs less than `limit`."""
        search, cycles = CycleSearch(self._groups, costs.clip(0), min(size_max, self._groups.size)), []
        for group in range(self._groups.size):
            while cycle := search.take(group, limit):
                cycles.append(tuple(cycle))
        return cycles
