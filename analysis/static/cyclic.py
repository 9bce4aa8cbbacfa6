"""The best schedule of cyclic actions. Each saves one slot, so this packs as many cycles as fit.

X1+X2, X2+X3, ... reveal all K packets to anyone who holds one of them. So where packets are wanted
by several users, a cycle is any smallest set of which each of its users holds a packet.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..program import TOLERANCE, Deadline, whole_ceiling
from .batch import Batch, Code, Pattern, bits, renumbered, saving_of, union
from .packing import Packing, take

_GROUPS_MAX = 1024
_LISTED_MAX = 30_000
# So much work is done even with no time left, which takes under 0.1 s and gives small problems a good first code.
_FREE_STEPS = 10**7


def shortest_first(batch: Batch, deadline: Deadline) -> Code:
    """Take the shortest cycles while there are any. This is best for disjoint cycles, and for three relay users."""
    groups = set(sorted(set(batch.wanted), key=lambda users: (users.bit_count(), users))[:_GROUPS_MAX])
    flows = [flow for flow in range(len(batch)) if batch.wanted[flow] in groups]
    batch = batch.only(flows)
    finder, code, left = batch.cycle_finder(), Code(), list(batch.counts)
    holders = np.array([users.bit_count() for users in batch.held])
    costs, size = 1 + holders / (2 * len(groups) * holders.max() + 1), 2  # Widely held flows can wait.
    free_rounds = 1 + _FREE_STEPS // (len(groups) * (len(groups) ** 2 + len(batch)))
    while size < 2 * len(groups) and (free_rounds > 0 or not deadline.has_passed):
        free_rounds -= 1
        cycles = finder.cheaper_than(np.inf, np.where(np.array(left) > 0, costs, np.inf), size)
        for cycle in cycles:
            take(code, left, Pattern.cycle(cycle))
        size += 0 if cycles else size // 4 + 1
    return renumbered(code, flows)


def best_cycles(batch: Batch, known: Code, enough: float, deadline: Deadline) -> tuple[Code, bool]:
    """Improve on `known`, and say whether the result is the best. No code saves more than `enough`."""
    enough = min(enough, batch.packets // 2)
    if saving_of(known) >= enough or deadline.has_passed:
        return known, saving_of(known) >= enough
    packing = Packing(batch)
    if batch.is_unicast:
        packing.add(known)
        finder = batch.cycle_finder()
        program = packing.program
        early = deadline.share(0.5)
        while program.solve(early):
            cycles = finder.cheaper_than(1 - TOLERANCE, program.prices + TOLERANCE / len(batch) / 10)
            if not packing.add(map(Pattern.cycle, cycles)):
                enough = min(enough, whole_ceiling(program.ceiling))
                break
        known, _ = packing.best(known, enough, deadline.share(0.5))
        if saving_of(known) >= enough:
            return known, True
    listed, complete = list_cycles(batch, deadline.share(0.4))
    packing.add(listed)
    known, best = packing.best(known, enough, deadline)
    return known, (best and complete) or saving_of(known) >= enough


def list_cycles(batch: Batch, deadline: Deadline) -> tuple[list[Pattern], bool]:
    """The shortest cycles, and whether there are no others."""
    if deadline.has_passed:
        return [], False
    held_by = {user: [flow for flow in range(len(batch)) if batch.held[flow] >> user & 1] for user in batch.users}
    found: dict[frozenset[int], Pattern] = {}

    def grow(flows: list[int], size: int) -> Iterator[list[int] | None]:
        """Yield each cycle that starts so, and None where `size` or the deadline ends the search."""
        unserved = union(batch.wanted[flow] for flow in flows) & ~union(batch.held[flow] for flow in flows)
        if not unserved:
            yield flows
        elif len(flows) == size or deadline.has_passed:
            yield None
        elif not _has_cycle(batch, flows):
            for flow in held_by[next(bits(unserved))]:
                if flow > flows[0]:
                    yield from grow([*flows, flow], size)

    size, complete = 1, False
    while not complete:
        size, complete = size + size // 4 + 1, True
        for cycle in (cycle for first in range(len(batch)) for cycle in grow([first], size)):
            if deadline.has_passed or len(found) >= _LISTED_MAX:
                return list(found.values()), False
            if cycle is None:
                complete = False
            elif batch.wanted[cycle[0]].bit_count() > 1 or not _has_cycle(batch, cycle[1:]):
                found.setdefault(frozenset(cycle), Pattern.cycle(cycle))
    return list(found.values()), True


def _has_cycle(batch: Batch, flows: Sequence[int]) -> bool:
    while True:
        holders = union(batch.held[flow] for flow in flows)
        served = [flow for flow in flows if not batch.wanted[flow] & ~holders]
        if len(served) == len(flows):
            return bool(served)
        flows = served
