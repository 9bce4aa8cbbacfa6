"""Sets of packet numbers, kept as ranges, so that a file costs two numbers whatever its size."""

from collections.abc import Iterable

import numpy as np

from .arrays import Bools, Ints, spans
from .jit import kernel

# Truth tables for `_merge`: bit (in_left + 2 * in_right) says whether the result has the number.
_UNION, _INTERSECTION, _DIFFERENCE = 0b1110, 0b1000, 0b0010


class Ranges:
    """An immutable set. `edges` rises strictly: start, stop, start, stop, ... with stops excluded."""

    __slots__ = ("edges",)

    def __init__(self, edges: Ints | None = None) -> None:
        self.edges = np.zeros(0, np.int64) if edges is None else edges

    def __repr__(self) -> str:
        return f"Ranges({self.edges.tolist()})"

    @staticmethod
    def span(start: int, stop: int) -> "Ranges":
        return Ranges(np.array([start, stop] if start < stop else [], np.int64))

    @staticmethod
    def of(numbers: Ints) -> "Ranges":
        """The set of these numbers, which may come in any order and repeat."""
        ordered = np.sort(numbers)
        return Ranges.of_spans(ordered, ordered + 1)

    @staticmethod
    def of_spans(starts: Ints, stops: Ints) -> "Ranges":
        """The union of non-empty ranges whose starts and stops are both in order."""
        if not len(starts):
            return Ranges()
        gaps = np.flatnonzero(starts[1:] > stops[:-1])
        edges = np.empty(2 * len(gaps) + 2, np.int64)
        edges[0], edges[-1] = starts[0], stops[-1]
        edges[1:-1:2], edges[2::2] = stops[gaps], starts[gaps + 1]
        return Ranges(edges)

    @staticmethod
    def union(sets: Iterable["Ranges"]) -> "Ranges":
        total = Ranges()
        for ranges in sets:
            total |= ranges
        return total

    def __or__(self, other: "Ranges") -> "Ranges":
        return Ranges(_merge(self.edges, other.edges, _UNION))

    def __and__(self, other: "Ranges") -> "Ranges":
        return Ranges(_merge(self.edges, other.edges, _INTERSECTION))

    def __sub__(self, other: "Ranges") -> "Ranges":
        return Ranges(_merge(self.edges, other.edges, _DIFFERENCE))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranges) and np.array_equal(self.edges, other.edges)

    def __bool__(self) -> bool:
        return len(self.edges) > 0

    def __len__(self) -> int:
        return int(self._sizes().sum())

    def contains(self, numbers: Ints) -> Bools:
        return (self.edges.searchsorted(numbers, "right") & 1).astype(np.bool_)

    def head(self, count: int) -> "Ranges":
        """The `count` smallest members."""
        totals = self._sizes().cumsum()
        last = int(totals.searchsorted(count))
        if last == len(totals):
            return self
        edges = self.edges[: 2 * last + 2].copy()
        edges[-1] -= totals[last] - count
        return Ranges(edges) if count else Ranges()

    def numbers(self) -> Ints:
        return spans(self.edges[::2], self._sizes())

    def _sizes(self) -> Ints:
        return self.edges[1::2] - self.edges[::2]


@kernel("i8[::1](i8[::1], i8[::1], i8)")
def _merge(left: Ints, right: Ints, table: int) -> Ints:
    edges = np.empty(len(left) + len(right), np.int64)
    i = j = count = 0
    while i < len(left) or j < len(right):
        edge = left[i] if j == len(right) or (i < len(left) and left[i] < right[j]) else right[j]
        if i < len(left) and left[i] == edge:
            i += 1
        if j < len(right) and right[j] == edge:
            j += 1
        if (table >> ((i & 1) + 2 * (j & 1)) & 1) != (count & 1):
            edges[count] = edge
            count += 1
    return edges[:count]
