"""Chooses how often to run each pattern, so as to save the most slots with the packets at hand."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from ..program import TOLERANCE, Deadline, Program, whole_ceiling
from .batch import Batch, Code, Pattern, saving_of


def take(code: Code, left: list[int], pattern: Pattern, most: float = np.inf) -> int:
    """Add a pattern to a code as often as the packets that are left allow, and return how often."""
    repeats = int(min(most, *(left[flow] // uses for flow, uses in Counter(pattern.flows).items())))
    if repeats:
        code[pattern] += repeats
        for flow in pattern.flows:
            left[flow] -= repeats
    return repeats


class Packing:
    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self.program = Program(batch.counts)
        self.patterns: dict[Pattern, None] = {}

    def add(self, patterns: Iterable[Pattern]) -> bool:
        """Return whether any was new."""
        new = [pattern for pattern in dict.fromkeys(patterns) if pattern not in self.patterns]
        self.patterns |= dict.fromkeys(new)
        self.program.add_columns([Counter(pattern.flows) for pattern in new], [pattern.saving for pattern in new])
        return bool(new)

    def best(self, known: Code, enough: float, deadline: Deadline) -> tuple[Code, bool]:
        """A code no worse than `known`, and whether none of these patterns is better. `enough` ends the search."""
        self.add(known)
        program = self.program
        if not program.solve(deadline):
            return known, False
        enough = min(enough, whole_ceiling(program.ceiling))
        if saving_of(known) < enough:
            known = max(known, self._dive(deadline), key=saving_of)
        if saving_of(known) >= enough or deadline.has_passed:
            return known, saving_of(known) >= enough
        whole = Packing(self._batch)
        whole.add(self.patterns)
        if whole.program.solve_whole(deadline, np.array([known[pattern] for pattern in self.patterns], float)):
            found, left = Code(), list(self._batch.counts)
            for pattern, repeats in zip(self.patterns, whole.program.x, strict=True):
                take(found, left, pattern, max(repeats, 0))
            known = max(known, found, key=saving_of)
        return known, saving_of(known) >= min(enough, whole_ceiling(whole.program.ceiling))

    def _dive(self, deadline: Deadline) -> Code:
        """Round the fractional solution a little at a time, solving again for what is left."""
        program = self.program
        patterns = list(self.patterns)
        code = Code()
        left = list(self._batch.counts)
        x = program.x
        while True:
            used = np.flatnonzero(x > TOLERANCE)
            taken = sum(take(code, left, patterns[i], x[i] + TOLERANCE) for i in used)
            fractions = [
                i for i in used[np.argsort(-(x[used] % 1), kind="stable")] if TOLERANCE < x[i] % 1 < 1 - TOLERANCE
            ]
            quota = len(fractions) if deadline.has_passed else len(fractions) // 20 + 1
            for i in fractions:
                if quota and take(code, left, patterns[i], 1):
                    quota, taken = quota - 1, taken + 1
            program.set_limits(left)
            if not taken or deadline.has_passed:
                break
            x = program.x if program.solve(deadline) else x % 1
        program.set_limits(self._batch.counts)
        for pattern in sorted(patterns, key=lambda pattern: -pattern.saving / len(pattern.flows)):
            take(code, left, pattern)
        return code
