"""x"""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from itertools import combinations

from ..program import TOLERANCE, Deadline
from . import minrank, polymatroid
from .acyclic import size_of
from .batch import Batch, Code, Pattern, bits, repeated, saving_of
from .packing import Packing
from .problem import PACKETS_MAX
from .search import Result, codes_for, list_patterns, search_linear

_SUBSET_FLOWS_MAX = 12
_BRIEF_SECONDS_PER_FLOW = 0.04
_PARTS_MAX = 512


def _search_briefly(batch: Batch, deadline: Deadline) -> Result:
    """Most of an exhaustive search goes into proving that whole packets can do no better, which is of no use here."""
    return search_linear(batch, deadline, _BRIEF_SECONDS_PER_FLOW * len(batch))


class VectorSearch:
    """Searches the parts of one problem, so that a split of at most `split_max` serves them all."""

    def __init__(self, split_max: int) -> None:
        self._split_max = split_max
        self._split = 1

    def search_part(self, batch: Batch, deadline: Deadline) -> Result:
        whole = _search_briefly(batch, deadline.share(0.25 if len(batch) <= polymatroid.FLOWS_MAX else 0.7))
        splits = [t for t in range(1, self._split_max + 1) if math.lcm(t, self._split) <= self._split_max]
        result = _Part(batch, whole, splits).improved(deadline)
        self._split = math.lcm(self._split, result.split)
        return result


class _Part:
    """The best code and the best bound so far for one strongly connected part."""

    def __init__(self, batch: Batch, whole: Result, splits: list[int]) -> None:
        self._batch, self._whole, self._splits = batch, whole, splits
        self._code, self._split = whole.code, 1
        self._most = Fraction(batch.packets - size_of(batch, whole.acyclic))
        """No code saves more."""
        self._obstacle: str | None = "no code that was tried meets the polymatroid bound, which may be out of reach"

    @property
    def _saving(self) -> Fraction:
        return Fraction(saving_of(self._code), self._split)

    def improved(self, deadline: Deadline) -> Result:
        batch, acyclic_most, patterns = self._batch, self._most, [*self._whole.code]
        if self._saving < self._most and not deadline.has_passed:
            patterns += list_patterns(batch, deadline.share(0.1)) or []
            patterns += self._mds_patterns()
            self._share(patterns, deadline.share(0.15 if len(batch) <= polymatroid.FLOWS_MAX else 1))
        if self._saving < self._most:
            self._lower_most(deadline.share(0.8))
        if self._saving < self._most and len(batch) <= _SUBSET_FLOWS_MAX:
            patterns += codes_for(batch, self._subsets(), _search_briefly, deadline.share(0.3))
            self._share(patterns, deadline.share(0.3))
        if self._saving < self._most:
            self._search_exhaustively(deadline)
        if optimal := self._saving == self._most:
            self._coarsen(Deadline(min(_BRIEF_SECONDS_PER_FLOW * len(batch), deadline.seconds_left)))
        return Result(
            self._code,
            self._whole.acyclic,
            self._whole.bound_is_exact or self._saving == acyclic_most,
            optimal,
            self._split,
            acyclic_most - self._most,
            None if optimal else self._obstacle,
        )

    def _offer(self, code: Code | None, split: int) -> None:
        if code and (Fraction(saving_of(code), split), -split) > (self._saving, -self._split):
            self._code, self._split = code, split

    def _lower_most(self, deadline: Deadline) -> None:
        try:
            most = polymatroid.most_saving(self._batch, deadline)
        except polymatroid.TooLargeError:
            self._obstacle = f"{self._batch.packets:,} packets depend on each other, too many for the polymatroid bound"
            return
        if most is None:
            self._obstacle = None
        else:
            self._most = min(self._most, most)

    def _subsets(self) -> Iterator[list[int]]:
        """The strongly connected sets of flows, if there are few flows."""
        count = len(self._batch)
        for size in range(3, count + 1) if count <= _SUBSET_FLOWS_MAX else ():
            for flows in combinations(range(count), size):
                if len(self._batch.only(flows).components()) == 1:
                    yield list(flows)

    def _mds_patterns(self) -> list[Pattern]:
        groups = [list(range(len(self._batch))), *self._subsets()]
        if self._batch.packets <= PACKETS_MAX:
            groups.append(self._batch.each_packet())
        return [pattern for packets in groups if (pattern := mds_pattern(self._batch, packets))]

    def _share(self, patterns: list[Pattern], deadline: Deadline) -> None:
        """Give each pattern a share of the packets, with the smallest split that loses nothing by rounding."""
        packing = Packing(self._batch)
        packing.add(patterns)
        if not packing.program.solve(deadline) or packing.program.value <= self._saving + TOLERANCE:
            return
        ideal, shares = packing.program.value, packing.program.x
        used = [pattern for pattern, share in zip(packing.patterns, shares, strict=True) if share > TOLERANCE]
        # Splits that could reach the ideal go first. With small splits, other patterns may fill what rounding leaves.
        reach = {split: Fraction(math.floor(ideal * split + 1e-3), split) for split in self._splits}
        for split in sorted(self._splits, key=lambda split: -reach[split]):
            if reach[split] > self._saving and not deadline.has_passed:
                packing = Packing(self._batch.split(split))
                packing.add(patterns if len(patterns) <= 200 else used)
                known = repeated(self._whole.code, split)
                self._offer(packing.best(known, float(reach[split] * split), deadline.share(0.3))[0], split)

    def _coarsen(self, deadline: Deadline) -> None:
        """A code of the same rate with fewer parts is easier to read."""
        for split in self._splits:
            slots = (self._batch.packets - self._saving) * split
            if split < self._split and slots.denominator == 1 and split * self._batch.packets <= minrank.PACKETS_MAX:
                self._try(split, int(slots) + 1, deadline)

    def _try(self, split: int, slots: int, deadline: Deadline) -> bool:
        """Look for a code of fewer than `slots` messages, and return whether the search came to its end."""
        least = math.ceil((self._batch.packets - self._most) * split)
        if least >= slots:
            return True
        code, has_ended = minrank.shortest_code(self._batch.split(split), self._whole.acyclic, slots, deadline, least)
        self._offer(code, split)
        return has_ended

    def _search_exhaustively(self, deadline: Deadline) -> None:
        """Give each split a turn, and lengthen the turns until one finds a code at the bound or all have ended."""
        packets, turn_seconds = self._batch.packets, 0.05
        splits = [split for split in self._splits if split * packets <= minrank.PACKETS_MAX]
        splits = splits[1:] if self._whole.optimal else splits
        while splits and self._saving < self._most and not deadline.has_passed:
            for split in list(splits):
                slots = math.ceil((packets - self._saving) * split)
                if self._try(split, slots, Deadline(min(turn_seconds, deadline.seconds_left))):
                    splits.remove(split)
            turn_seconds *= 3


def mds_pattern(batch: Batch, packets: list[int]) -> Pattern | None:
    """A pattern for these packets, each given by its flow, if one saves anything and is not too large."""
    part = batch.only(packets)
    slots = max(sum(not users >> user & 1 for users in part.held) for user in part.users)
    split = max((len(packets) - 2).bit_length(), 1)  # The code has a column for each element, and one more.
    if slots >= len(packets) or len(packets) * split > _PARTS_MAX:
        return None
    powers = _powers(split)
    messages: list[list[int]] = [[] for _ in range(slots * split)]
    for place, row in itertools.product(range(len(packets)), range(slots)):
        if place < 2 and row != (0, slots - 1)[place]:  # The columns of zero and of infinity have a single one.
            continue
        exponent = 0 if place < 2 else (place - 2) * row
        for source in range(split):
            for target in bits(powers[(exponent + source) % len(powers)]):
                messages[row * split + target].append(place * split + source)
    return Pattern("linear", tuple(flow for flow in packets for _ in range(split)), tuple(map(tuple, messages)))


@cache
def _powers(degree: int) -> list[int]:
    """1, x, x^2, ... modulo the first polynomial for which they run through all elements but zero."""
    polynomial = 1 << degree | 1
    while True:
        powers = [1]
        while (power := min(powers[-1] << 1, powers[-1] << 1 ^ polynomial)) != 1:
            powers.append(power)
        if len(powers) == (1 << degree) - 1:
            return powers
        polynomial += 2
