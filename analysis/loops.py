"""The compiled loops of the solvers: covering packets with cliques, and finding cheap cycles."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..station.selector.groups import Groups

try:
    import cython
except ImportError:
    from ..base import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from ..base.native import INFINITY, BoolRows, FloatRows, Floats, Int, IntRows, Ints, Void, WordRows, has, within


def find_clashes(wanted: WordRows, held: WordRows, clashes: BoolRows) -> None:
    """Mark the pairs of flows that cannot share a clique."""
    with cython.nogil:
        for a in range(len(wanted)):
            for b in range(len(wanted)):
                clashes[a, b] = not (within(wanted, a, held, b) and within(wanted, b, held, a))


def first_cover(clashes: BoolRows, places: Ints) -> Int:
    """Cover the packets with cliques greedily: put each packet's clique in `places`, and return how many there are.

    Each clique starts from the packet with the fewest partners, and adds those that keep the most others eligible.
    """
    size: Int = len(places)
    partners: Ints = np.zeros(size, np.int64)
    eligible: Ints = np.empty(size, np.int64)
    place: Int = 0
    with cython.nogil:
        for a in range(size):
            places[a] = -1
            for b in range(size):
                partners[a] += not clashes[a, b]
        while place < size:
            count: Int = 0
            for packet in range(size):
                if places[packet] < 0:
                    eligible[count] = packet
                    count += 1
            if not count:
                break
            _fill_clique(clashes, places, place, partners, eligible, count)
            place += 1
    return place


@cython.cfunc
@cython.nogil
def _fill_clique(clashes: BoolRows, places: Ints, place: Int, partners: Ints, eligible: Ints, count: Int) -> Void:
    sampled: Int = 0  # How many of the eligible packets a candidate is tried against. The first goes by partners alone.
    while count:
        chosen: Int = -1
        best: Int = 0
        for i in range(count):
            score: Int = -partners[eligible[i]]
            for j in range(sampled):
                score += len(places) * (not clashes[eligible[i], eligible[j]])
            if chosen < 0 or score > best:
                chosen, best = eligible[i], score
        kept: Int = 0
        places[chosen] = place
        for packet in range(len(places)):
            partners[packet] -= not clashes[chosen, packet]
        for i in range(count):
            if not clashes[chosen, eligible[i]]:
                eligible[kept] = eligible[i]
                kept += 1
        count, sampled = kept, min(kept, 256)


def shuffle(clashes: BoolRows, places: Ints, weights: Ints, count: Int, step: Int, stop: Int) -> Int:
    """Find cliques for the packets whose place is -1, until all have one or `step` reaches `stop`. Return the step.

    Each step puts a random one where it evicts the least weight. A packet weighs more each time that it must move.
    """
    homeless: Ints = np.empty(len(places), np.int64)
    costs: Ints = np.empty(count + 1, np.int64)
    multiplier: Int = 0x9E3779B1
    with cython.nogil:
        while step < stop:
            step += 1
            chance: Int = (step & 0x7FFFFFFF) * multiplier >> 7 & 0xFFFFFF
            waiting: Int = 0
            for packet in range(len(places)):
                homeless[waiting] = packet
                waiting += places[packet] < 0
            if not waiting:
                break
            mover = homeless[chance % waiting]
            for place in range(count + 1):
                costs[place] = 0
            for packet in range(len(places)):
                costs[places[packet] + 1] += clashes[mover, packet] * weights[packet]
            best: Int = chance % count
            for place in range(count):
                if costs[place + 1] < costs[best + 1]:
                    best = place
            weights[mover] += 1
            if costs[best + 1] <= weights[mover]:
                for packet in range(len(places)):
                    if places[packet] == best and clashes[mover, packet]:
                        places[packet] = -1
                places[mover] = best
    return step


@cython.final
@cython.cclass
class CycleSearch:
    """Finds cycles that share no flow, by Bellman and Ford's search with a layer for each size."""

    _groups: Ints
    _holders: WordRows
    _costs: Floats
    _links: IntRows
    """The cheapest flow that one group holds and another wants, or -1."""
    _least: Floats
    _layers: FloatRows
    _parents: IntRows

    def __init__(self, groups: "Groups", costs: Floats, size_max: Int) -> None:
        """The search changes `costs`: a flow's cost becomes infinite once a cycle has taken it."""
        self._groups, self._holders, self._costs = groups.of_flow, groups.holders, costs
        self._links, self._least = np.empty((groups.size, groups.size), np.int64), np.empty(groups.size)
        self._layers = np.empty((size_max + 1, groups.size))
        self._parents = np.empty((size_max + 1, groups.size), np.int64)
        with cython.nogil:
            for group in range(len(self._least)):
                self._link(group)

    def take(self, start: Int, limit: float) -> list[int]:
        """The flows of the cheapest cycle through a group, if it costs less than `limit`."""
        with cython.nogil:
            size = self._search(start, limit)
        flows = [0] * size
        group: Int = start
        flow: Int
        for place in range(size, 0, -1):
            flows[place - 1] = int(self._links[self._parents[place, group], group])
            group = self._parents[place, group]
        for flow in flows:
            self._costs[flow] = INFINITY
            self._link(self._groups[flow])
        return flows

    @cython.cfunc
    @cython.nogil
    def _search(self, start: Int, limit: float) -> Int:
        """Return the size of the cheapest cycle, or 0. Only strict gains count, so paths are simple."""
        least, layers, links, costs = self._least, self._layers, self._links, self._costs
        best_size: Int = 0
        for group in range(len(least)):
            least[group], layers[0, group] = limit, 0.0 if group == start else INFINITY
        for size in range(1, len(layers)):
            has_gained = False
            for group in range(len(least)):
                layers[size, group] = INFINITY
            for holder in range(len(least)):
                if layers[size - 1, holder] < least[start] and (size == 1 or holder != start):
                    for group in range(len(least)):
                        link = links[holder, group]
                        if link >= 0 and layers[size - 1, holder] + costs[link] < least[group]:
                            least[group] = layers[size, group] = layers[size - 1, holder] + costs[link]
                            self._parents[size, group], has_gained = holder, True
                            best_size = size if group == start else best_size
            if not has_gained:
                break
        return best_size

    @cython.cfunc
    @cython.nogil
    def _link(self, group: Int) -> Void:
        links, costs = self._links, self._costs
        for holder in range(len(links)):
            links[holder, group] = -1
        for flow in range(len(costs)):
            if self._groups[flow] == group and costs[flow] < INFINITY:
                for holder in range(len(links)):
                    link = links[holder, group]
                    if has(self._holders, flow, holder) and (link < 0 or costs[flow] < costs[link]):
                        links[holder, group] = flow
