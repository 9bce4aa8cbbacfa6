"""The max-weight rule: the heaviest direct, cycle or clique action.

Flows with the same `wanted_by` form a group, which plays the part of one user in the paper. In a
clique, every group holds the packets of all the others. In a cycle, each group holds the packet of
the next. The search is over groups, as each group simply takes its heaviest flow that fits.

An action that clears flows of total weight W in T slots is worth W / T (Algorithm 2) if `price`
is RATIO, and otherwise W - price * T (Algorithm 1). Each packet adds `uplink` slots to T.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints, Words
from ...base.jit import helper
from ...codec.actions import Kind
from .bitsets import has, popcount, word_count

RATIO = -1.0
DIRECT = int(Kind.DIRECT)
CYCLE = int(Kind.CYCLE)
CLIQUE = int(Kind.CLIQUE)
_SUBSET_GROUPS_MAX = 12


class Search(NamedTuple):
    """The flows that `heaviest` searches, and its scratch, which would take longer to allocate than to use."""

    groups: Ints
    """Each flow's group."""
    holders: Words
    """For each flow, the groups that hold it."""
    tops: Floats
    """Each group's heaviest weight."""
    members: Ints
    """The flows of the action that was found."""
    places: Ints
    sums: Floats
    subsets: Floats

    @staticmethod
    def of(wanted: Words, held: Words) -> "Search":
        numbers: dict[bytes, int] = {}
        groups = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in wanted], np.int64)
        count = len(numbers)
        holds = np.zeros((len(groups), 64 * word_count(count)), np.bool_)
        holds[:, :count] = ~(wanted[np.unique(groups, return_index=True)[1]] & ~held[:, None]).any(axis=2)
        # Weighing all sets of groups costs the same for any flows, and wins unless they are few.
        subsets = count << count if count <= _SUBSET_GROUPS_MAX and 1 << count <= 4 * len(groups) else 0
        return Search(
            groups, np.packbits(holds, axis=1, bitorder="little").view("<u8"), np.empty(count),
            np.empty(count + 1, np.int64), np.empty((count + 4, len(groups) + 1), np.int64),
            np.empty((count + 1, count + 1)), np.empty(subsets),
        )  # fmt: skip


SEARCH = "Tuple((i8[::1], u8[:, ::1], f8[::1], i8[::1], i8[:, ::1], f8[:, ::1], f8[::1]))"
"""The fields of a `Search`, in a kernel's signature."""


@helper
def worth(weight: float, slots: int, price: float) -> float:
    return weight / slots if price == RATIO else weight - price * slots


@helper
def heaviest(
    search: Search, weights: Floats, max_cycle: int, max_clique: int, uplink: int, price: float, steps: int
) -> tuple[int, int, float, bool]:
    """Write the best action's flows to `search.members`. Return its kind, size, worth, and whether it is exact.

    A branch and bound gives up after `steps` steps.
    """
    groups, tops = search.groups, search.tops
    for group in range(len(tops)):
        tops[group] = 0.0
    first, weight = 0, weights[0]
    for flow in range(len(weights)):
        tops[groups[flow]] = max(tops[groups[flow]], weights[flow])
        first = flow if weights[flow] > weight else first
        weight = max(weight, weights[flow])
    search.members[0] = first
    kind = DIRECT
    size = 1
    best = worth(weight, 1 + uplink, price)
    exact = True
    max_clique = min(max(max_clique, min(max_cycle, 2)), len(tops))  # A pair is both a cycle and a clique.
    if max_clique >= 2:
        if len(search.subsets):
            found, best = _weigh_subsets(search, weights, max_clique, uplink, price, best)
        else:
            found, best, exact = _search_cliques(search, weights, max_clique, uplink, price, steps, best)
        if found:
            kind, size = CLIQUE if found > 2 else CYCLE, found
    if min(max_cycle, len(tops)) >= 3 and _cycle_may_win(tops, uplink, price, best):
        found, best, finished = _search_cycles(search, weights, min(max_cycle, len(tops)), uplink, price, steps, best)
        exact = exact and finished
        if found:
            kind, size = CYCLE, found
    return kind, size, best, exact


@helper
def _weigh_subsets(
    search: Search, weights: Floats, size_max: int, uplink: int, price: float, best: float
) -> tuple[int, float]:
    """Find each group's heaviest flow in each set of groups. A set with a null packet never beats the rest of it."""
    groups, holders, table = search.groups, search.holders, search.subsets
    count = np.uint64(len(search.tops))  # Unsigned indexes compile to less.
    one = np.uint64(1)
    for cell in range(len(table)):
        table[cell] = 0.0
    for flow in range(len(weights)):
        group = np.uint64(groups[flow])
        place = (holders[flow, 0] | one << group) * count + group
        table[place] = max(table[place], weights[flow])
    for bit in range(count):
        stride = count << np.uint64(bit)
        for block in range(one << count - one - np.uint64(bit)):
            start = (np.uint64(block) << one) * stride
            for low in range(start, start + stride):
                table[np.uint64(low)] = max(table[np.uint64(low)], table[np.uint64(low) + stride])
    chosen = np.uint64(0)
    for number in range(3, 1 << len(search.tops)):
        subset, weight = np.uint64(number), 0.0
        for member in range(count):
            weight += table[subset * count + np.uint64(member)] * (subset >> np.uint64(member) & one)
        size = popcount(subset)
        value = worth(weight, 1 + uplink * size, price) if size <= size_max else -np.inf
        chosen, best = subset if value > best else chosen, max(value, best)
    if chosen:
        for flow in range(len(weights) - 1, -1, -1):
            group = np.uint64(groups[flow])
            fits = (chosen & ~holders[flow, 0] == one << group) & (weights[flow] == table[chosen * count + group])
            search.members[popcount(chosen & (one << group) - one) if fits else len(search.tops)] = flow
    return popcount(chosen), best


@helper
def _search_cliques(
    search: Search, weights: Floats, size_max: int, uplink: int, price: float, steps: int, best: float
) -> tuple[int, float, bool]:
    groups = search.groups
    group_count = len(search.tops)
    places = search.places
    # At each depth: the flows that fit the groups chosen so far, and each group's heaviest among them.
    top_flow = places[0]
    counts = places[1]
    chosen = places[2]
    fitting = places[3:]
    top = search.sums
    for group in range(group_count):
        top[0, group] = search.tops[group]
    count = 0
    for flow in range(len(weights)):
        fitting[0, count] = flow
        count += weights[flow] > 0

    found = depth = 0
    counts[0], chosen[0] = count, -1
    while depth >= 0 and steps > 0:
        if chosen[depth] >= 0:
            top[depth, chosen[depth]] = 0.0  # Every clique with that group has been seen.
        group, bound = -1, 0.0
        for other in range(group_count - 1, -1, -1):
            bound += top[depth, other]
            if (depth == 0 or other > chosen[depth - 1]) and top[depth, other] > 0:
                group = other
        if group < 0 or worth(bound, 1 + uplink * max(depth + 1, 2), price) <= best:
            depth -= 1
            continue
        chosen[depth] = group
        steps -= counts[depth] + group_count
        for other in range(group_count):
            top[depth + 1, other] = 0.0
        count = 0
        for position in range(counts[depth]):
            flow = fitting[depth, position]
            other = groups[flow]
            if other == group or (top[depth, other] > 0 and has(search.holders, flow, group)):
                fitting[depth + 1, count] = flow
                count += 1
                if weights[flow] > top[depth + 1, other]:
                    top[depth + 1, other], top_flow[other] = weights[flow], flow
        weight, possible = 0.0, True
        for position in range(depth + 1):
            weight += top[depth + 1, chosen[position]]
            possible = possible and top[depth + 1, chosen[position]] > 0
        if not possible:
            continue
        if depth and worth(weight, 1 + uplink * (depth + 1), price) > best:
            found = depth + 1
            best = worth(weight, 1 + uplink * (depth + 1), price)
            for position in range(found):
                search.members[position] = top_flow[chosen[position]]
        if depth + 1 < size_max:
            depth += 1
            counts[depth], chosen[depth] = count, -1
    return found, best, depth < 0


@helper
def _cycle_may_win(tops: Floats, uplink: int, price: float, best: float) -> bool:
    """Whether three or more groups could beat `best`, if they all held each other's heaviest flows."""
    slot_price, to_beat = (best, 0.0) if price == RATIO else (price, best)
    surplus, first, second, third = slot_price, -np.inf, -np.inf, -np.inf
    for group in range(len(tops)):
        margin = tops[group] - slot_price * (1 + uplink)
        surplus += max(margin, 0.0)
        first, second, third = max(first, margin), max(second, min(first, margin)), max(third, min(second, margin))
    return surplus + min(first, 0.0) + min(second, 0.0) + min(third, 0.0) > to_beat


@helper
def _search_cycles(
    search: Search, weights: Floats, size_max: int, uplink: int, price: float, steps: int, best: float
) -> tuple[int, float, bool]:
    group_count = len(search.tops)
    members = search.members
    places = search.places
    path = places[0]
    on_path = places[1]
    top = search.sums[0]
    totals = search.sums[1]
    links = places[2:]  # The heaviest flow held by one group and wanted by another.
    for group in range(group_count):
        top[group], on_path[group] = 0.0, False
        for holder in range(group_count):
            links[holder, group] = -1
    for flow in range(len(weights)):
        if weights[flow] > 0 or price != RATIO:  # Under Algorithm 1, a cycle with a null packet can win.
            group = search.groups[flow]
            for word in range(search.holders.shape[1]):
                rest = search.holders[flow, word]
                while rest:
                    holder = 64 * word + popcount(~rest & rest - np.uint64(1))
                    rest &= rest - np.uint64(1)
                    if links[holder, group] < 0 or weights[flow] > weights[links[holder, group]]:
                        links[holder, group] = flow
                        top[group] = max(top[group], weights[flow])

    found = 0
    for start in range(group_count - 2):
        path[0], path[1], totals[0] = start, start, 0.0
        depth = 1
        while depth > 0:
            on_path[path[depth]] = False
            group = path[depth] + 1
            while group < group_count and (on_path[group] or links[path[depth - 1], group] < 0):
                group += 1
            if group == group_count:
                depth -= 1
                continue
            steps -= group_count
            if steps <= 0:
                return found, best, False
            path[depth], on_path[group] = group, True
            totals[depth] = totals[depth - 1] + weights[links[path[depth - 1], group]]
            slots = depth + uplink * (depth + 1)
            closing = links[group, start]
            if depth > 1 and closing >= 0 and worth(totals[depth] + weights[closing], slots, price) > best:
                found = depth + 1
                best = worth(totals[depth] + weights[closing], slots, price)
                members[0] = closing
                for position in range(1, found):
                    members[position] = links[path[position - 1], path[position]]
            if depth + 1 < size_max:
                # To win, a longer cycle must pay for each of its slots at this price, and have some left.
                slot_price, to_beat = (best, 0.0) if price == RATIO else (price, best)
                surplus = totals[depth] + top[start] - slot_price * slots
                largest = -np.inf
                for other in range(start + 1, group_count):
                    if not on_path[other]:
                        margin = top[other] - slot_price * (1 + uplink)
                        surplus, largest = surplus + max(margin, 0.0), max(largest, margin)
                if surplus + min(largest, 0.0) > to_beat:
                    depth += 1
                    path[depth] = start
    return found, best, True
