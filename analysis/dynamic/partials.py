"""Finds the partial cliques that are worth more than their slots.

A partial clique is k packets of different flows in m slots, where m is the most of them that any of their wanters does
not hold. With m = k - 1 it is a chain of XORs. With fewer slots it is an MDS code, and `--max-clique` limits k.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...base.arrays import Bools, Floats, Ints, Words
from ..program import TOLERANCE, Deadline, Program
from .flows import ACTION_SIZE_MAX, FrameAction, clique_of
from .system import System

_SEEDS = 16
# A set that has fallen this many slots below its best gain is given up.
_SETBACK_MAX = 2


class PartialSearch:
    """`weights` are what each flow's packet is worth, in downlink slots, from 0 to 1."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._wants, self._lacks = self._by_user(system.wanted), ~self._by_user(system.held)
        self._is_held = system.held.any(axis=1)

    def _by_user(self, sets: Words) -> Bools:
        bits = np.unpackbits(sets.astype("<u8").view(np.uint8), axis=1, bitorder="little")
        return bits[:, : len(self._system.users)].astype(bool)

    def greedy(self, weights: Floats) -> Iterator[FrameAction]:
        """Grow a set from each of the heaviest flows that no set has taken yet."""
        flows = self._candidates(weights)
        is_free = np.ones(len(flows), bool)
        for seed in np.argsort(-weights[flows], kind="stable")[:_SEEDS].tolist():
            if is_free[seed] and (chosen := self._grow(flows, weights[flows], is_free.copy(), seed)):
                is_free[chosen] = False
                yield self._action(flows[chosen].tolist())

    def _grow(self, flows: Ints, weights: Floats, is_free: Bools, place: int) -> list[int]:
        """Add the flow that gains most, and of those the one that the fewest lack. Return the best set on the way."""
        wants, lacks, system = self._wants[flows], self._lacks[flows], self._system
        involved, lacking = np.zeros(wants.shape[1], bool), np.zeros(wants.shape[1], np.int16)
        chosen, weight, best, best_size, peak = list[int](), 0.0, TOLERANCE, 0, 0.0
        while is_free[place] and len(chosen) < ACTION_SIZE_MAX:
            chosen.append(place)
            involved, lacking, is_free[place] = involved | wants[place], lacking + lacks[place], False
            weight, slots = weight + weights[place], int(lacking[involved].max())
            peak = max(peak, weight - slots)
            if slots >= system.cycle_limit or weight - slots < peak - _SETBACK_MAX:
                break
            if weight - slots > best and (len(chosen) <= system.clique_limit or slots == len(chosen) - 1):
                best, best_size = weight - slots, len(chosen)
            after = (lacking + lacks) * (involved | wants)
            place = int(np.where(is_free, weights - after.max(axis=1) - 1e-4 * after.mean(axis=1), -np.inf).argmax())
        return chosen[:best_size]

    def exhaustive(self, weights: Floats, deadline: Deadline) -> Iterator[FrameAction]:
        """Integer programs, which find a gainful partial clique if there is one, unless the deadline passes."""
        flows, system = self._candidates(weights), self._system
        if len(flows) < 3:
            return
        yield from self._solve(flows, weights, deadline, is_chain=False)
        if system.clique_limit < min(len(flows), system.cycle_limit):
            yield from self._solve(flows, weights, deadline, is_chain=True)

    def _solve(self, flows: Ints, weights: Floats, deadline: Deadline, *, is_chain: bool) -> Iterator[FrameAction]:
        """The columns say which flows are taken, which users want one of them, and how many slots they get."""
        wants, lacks, system = self._wants[flows], self._lacks[flows], self._system
        count, user_count = wants.shape
        slots, size_max = count + user_count, system.cycle_limit if is_chain else system.clique_limit
        program = Program()
        program.add_columns([{}] * slots, [*weights[flows], *[0] * user_count], most=1)
        program.add_columns([{}], [-1], most=min(system.cycle_limit, count) - 1)
        everything = dict.fromkeys(range(count), 1)
        rows = [(everything, size_max), *[({**everything, slots: -1}, 1)] * is_chain]
        rows += [({flow: 1, count + user: -1}, 0) for flow, user in np.argwhere(wants).tolist()]
        for user in range(user_count):
            lacked = dict.fromkeys(np.flatnonzero(lacks[:, user]).tolist(), 1)
            # A user who takes no part may lack any number of the flows that others want.
            slack = min(len(lacked) - int(wants[:, user].sum()), size_max)
            rows.append(({**lacked, count + user: slack, slots: -1}, slack))
        program.add_rows(*zip(*rows, strict=True))
        if program.solve_whole(deadline) and program.value > TOLERANCE:
            chosen = flows[program.x[:count] > 0].tolist()
            while is_chain and self._slots(chosen) < len(chosen) - 1:  # All hold two, so any packet can go.
                chosen.pop()
            yield self._action(chosen)

    def _candidates(self, weights: Floats) -> Ints:
        """A packet that nobody holds would add a whole slot."""
        return np.flatnonzero((weights > TOLERANCE) & self._is_held)

    def _slots(self, flows: Sequence[int]) -> int:
        return int(self._lacks[flows].sum(axis=0)[self._wants[flows].any(axis=0)].max())

    def _action(self, flows: list[int]) -> FrameAction:
        slots = self._slots(flows)
        return clique_of(flows) if slots == 1 else FrameAction(slots, dict.fromkeys(sorted(flows), 1), "partial")
