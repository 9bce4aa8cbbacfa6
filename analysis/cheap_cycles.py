"""Finds cycles of flows that cost little, for linear programs that generate their actions as needed."""

import numpy as np

from ..base.arrays import Floats, Ints, Words
from ..base.jit import helper, kernel
from ..station.selector.bitsets import has
from ..station.selector.max_weight import Search


class CycleFinder:
    """In a cycle, all who want each flow hold the next."""

    def __init__(self, search: Search) -> None:
        self._search = search

    def cheaper_than(self, limit: float, costs: Floats, size_max: int = 1 << 30) -> list[tuple[int, ...]]:
        """Cycles that share no flow. There is at least one, if any costs less than `limit`."""
        search, count = self._search, len(self._search.tops)
        flows, ends = _find(search.groups, search.holders, count, costs.clip(0), limit, min(size_max, count))
        return [tuple(cycle.tolist()) for cycle in np.split(flows, ends)[:-1]]


@kernel("UniTuple(i8[::1], 2)(i8[::1], u8[:, ::1], i8, f8[::1], f8, i8)")
def _find(groups: Ints, holders: Words, count: int, costs: Floats, limit: float, size_max: int) -> tuple[Ints, Ints]:
    links = np.empty((count, count), np.int64)  # The cheapest flow held by one group and wanted by another.
    for group in range(count):
        _link(groups, holders, costs, group, links)
    least = np.empty(count, np.float64)
    layers = np.empty((size_max + 1, count), np.float64)
    parents = np.empty((size_max + 1, count), np.int64)
    flows = np.empty(len(costs), np.int64)
    ends = np.empty(len(costs), np.int64)
    found = used = start = 0
    while start < count:
        # Bellman and Ford's search, a layer for each size. Only strict gains count, so paths are simple.
        least[:], layers[0, :] = limit, np.inf
        layers[0, start], best_size = 0.0, 0
        for size in range(1, size_max + 1):
            layers[size, :], gained = np.inf, False
            for holder in range(count):
                if layers[size - 1, holder] < least[start] and (size == 1 or holder != start):
                    for group in range(count):
                        link = links[holder, group]
                        if link >= 0 and layers[size - 1, holder] + costs[link] < least[group]:
                            least[group] = layers[size, group] = layers[size - 1, holder] + costs[link]
                            parents[size, group], gained = holder, True
                            best_size = size if group == start else best_size
            if not gained:
                break
        if not best_size:
            start += 1
            continue
        group = start
        for size in range(best_size, 0, -1):
            flows[used + size - 1] = links[parents[size, group], group]
            group = parents[size, group]
        for place in range(used, used + best_size):
            costs[flows[place]] = np.inf
            _link(groups, holders, costs, groups[flows[place]], links)
        ends[found] = used = used + best_size
        found += 1
    return flows[:used], ends[:found]


@helper
def _link(groups: Ints, holders: Words, costs: Floats, group: int, links: Ints) -> None:
    links[:, group] = -1
    for flow in range(len(costs)):
        if groups[flow] == group and costs[flow] < np.inf:
            for holder in range(len(links)):
                link = links[holder, group]
                if has(holders, flow, holder) and (link < 0 or costs[flow] < costs[link]):
                    links[holder, group] = flow
