"""The max-weight rule: the heaviest direct, cycle or clique action, by branch and bound.

Flows with the same `wanted_by` form a group, which plays the part of one user in the paper. In a
clique, every group holds the packets of all the others. In a cycle, each group holds the packet of
the next. The search is over groups, as each group simply takes its heaviest flow that fits.

An action that clears flows of total weight W in T slots is worth W / T (Algorithm 2) if `price`
is RATIO, and otherwise W - price * T (Algorithm 1). Each packet adds `uplink` slots to T.
"""

import numpy as np

from ..codec.actions import Kind
from ..codec.arrays import Floats, Ints, Words
from ..codec.jit import helper
from .bitsets import within

RATIO = -1.0
DIRECT, CYCLE, CLIQUE = int(Kind.DIRECT), int(Kind.CYCLE), int(Kind.CLIQUE)


@helper
def worth(weight: float, slots: int, price: float) -> float:
    return weight / slots if price == RATIO else weight - price * slots


@helper
def heaviest(
    wanted: Words, held: Words, groups: Ints, leaders: Ints, weights: Floats,
    max_cycle: int, max_clique: int, uplink: int, price: float, steps: int, members: Ints,
) -> tuple[int, int, float, bool]:  # fmt: skip
    """Write the best action's flows to `members`. Return its kind, size, worth, and whether it is exact.

    `leaders` has one flow of each group. Each of the two searches gives up after `steps` steps.
    """
    members[0] = 0
    for flow in range(len(weights)):
        if weights[flow] > weights[members[0]]:
            members[0] = flow
    kind, size, best, exact = DIRECT, 1, worth(weights[members[0]], 1 + uplink, price), True
    max_clique = min(max(max_clique, min(max_cycle, 2)), len(leaders))  # A pair is both a cycle and a clique.
    if max_clique >= 2:
        found, best, exact = _search_cliques(
            wanted, held, groups, leaders, weights, max_clique, uplink, price, steps, best, members
        )
        if found:
            kind, size = CLIQUE if found > 2 else CYCLE, found
    max_cycle = min(max_cycle, len(leaders))
    if max_cycle >= 3:
        found, best, finished = _search_cycles(
            wanted, held, groups, leaders, weights, max_cycle, uplink, price, steps, best, members
        )
        exact = exact and finished
        if found:
            kind, size = CYCLE, found
    return kind, size, best, exact


@helper
def _search_cliques(
    wanted: Words, held: Words, groups: Ints, leaders: Ints, weights: Floats,
    size_max: int, uplink: int, price: float, steps: int, best: float, members: Ints,
) -> tuple[int, float, bool]:  # fmt: skip
    # At each depth: the flows that fit the groups chosen so far, and each group's heaviest among them.
    fitting = np.empty((size_max + 1, len(weights)), np.int64)
    top = np.empty((size_max + 1, len(leaders)), np.float64)
    top_flow = np.empty(len(leaders), np.int64)
    counts, chosen = np.empty(size_max + 1, np.int64), np.empty(size_max + 1, np.int64)
    top[0, :] = 0.0
    counts[0] = 0
    for flow in range(len(weights)):
        if weights[flow] > 0:
            fitting[0, counts[0]] = flow
            counts[0] += 1
            top[0, groups[flow]] = max(top[0, groups[flow]], weights[flow])

    found = depth = 0
    chosen[0] = -1
    while depth >= 0 and steps > 0:
        if chosen[depth] >= 0:
            top[depth, chosen[depth]] = 0.0  # Every clique with that group has been seen.
        group, bound = -1, 0.0
        for other in range(len(leaders) - 1, -1, -1):
            bound += top[depth, other]
            if (depth == 0 or other > chosen[depth - 1]) and top[depth, other] > 0:
                group = other
        if group < 0 or worth(bound, 1 + uplink * max(depth + 1, 2), price) <= best:
            depth -= 1
            continue
        chosen[depth] = group
        steps -= counts[depth] + len(leaders)
        top[depth + 1, :] = 0.0
        count = 0
        for position in range(counts[depth]):
            flow = fitting[depth, position]
            other = groups[flow]
            if other == group or (top[depth, other] > 0 and within(wanted, leaders[group], held, flow)):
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
            found, best = depth + 1, worth(weight, 1 + uplink * (depth + 1), price)
            for position in range(found):
                members[position] = top_flow[chosen[position]]
        if depth + 1 < size_max:
            depth += 1
            counts[depth], chosen[depth] = count, -1
    return found, best, depth < 0


@helper
def _search_cycles(
    wanted: Words, held: Words, groups: Ints, leaders: Ints, weights: Floats,
    size_max: int, uplink: int, price: float, steps: int, best: float, members: Ints,
) -> tuple[int, float, bool]:  # fmt: skip
    group_count = len(leaders)
    links = np.empty((group_count, group_count), np.int64)  # The heaviest flow held by one and wanted by another.
    links[:, :] = -1
    top = np.zeros(group_count, np.float64)
    for flow in range(len(weights)):
        if weights[flow] > 0 or price != RATIO:  # Under Algorithm 1, a cycle with a null packet can win.
            group = groups[flow]
            for holder in range(group_count):
                link = links[holder, group]
                if (link < 0 or weights[flow] > weights[link]) and within(wanted, leaders[holder], held, flow):
                    links[holder, group] = flow
                    top[group] = max(top[group], weights[flow])

    path, totals = np.empty(size_max + 1, np.int64), np.empty(size_max + 1, np.float64)
    on_path = np.zeros(group_count, np.bool_)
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
                found, best = depth + 1, worth(totals[depth] + weights[closing], slots, price)
                members[0] = closing
                for position in range(1, found):
                    members[position] = links[path[position - 1], path[position]]
            if depth + 1 < size_max:
                # To win, a longer cycle must pay for each of its slots at this price, and have some left.
                slot_price, to_beat = (best, 0.0) if price == RATIO else (price, best)
                surplus, largest = totals[depth] + top[start] - slot_price * slots, -np.inf
                for other in range(start + 1, group_count):
                    if not on_path[other]:
                        margin = top[other] - slot_price * (1 + uplink)
                        surplus, largest = surplus + max(margin, 0.0), max(largest, margin)
                if surplus + min(largest, 0.0) > to_beat:
                    depth += 1
                    path[depth] = start
    return found, best, True
