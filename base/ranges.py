"""Sets of packet numbers, kept as ranges, so that a file costs two numbers whatever its size."""

from collections.abc import Iterable

import numpy as np

from .arrays import Bools, Ints, rank, spans
from .jit import helper, kernel

# Truth tables for `_merge`: bit (in_left + 2 * in_right) says whether the result has the number.
_UNION, _INTERSECTION, _DIFFERENCE = 0b1110, 0b1000, 0b0010
_BEYOND = (1 << 63) - 1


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
        return Ranges.of_ordered(np.sort(numbers))

    @staticmethod
    def of_ordered(numbers: Ints) -> "Ranges":
        return Ranges(_join(numbers, numbers, 1))

    @staticmethod
    def of_spans(starts: Ints, stops: Ints) -> "Ranges":
        """The union of non-empty ranges whose starts and stops are both in order."""
        return Ranges(_join(starts, stops, 0))

    @staticmethod
    def of_pairs(pairs: Iterable[tuple[int, int]]) -> "Ranges":
        """The union of `(start, stop)` ranges that do not overlap, in any order."""
        starts, stops = np.array(sorted(pair for pair in pairs if pair[0] < pair[1]), np.int64).reshape(-1, 2).T.copy()
        return Ranges.of_spans(starts, stops)

    @staticmethod
    def union(sets: Iterable["Ranges"]) -> "Ranges":
        total = Ranges()
        for ranges in sets:
            total |= ranges
        return total

    def __or__(self, other: "Ranges") -> "Ranges":
        if not (len(self.edges) and len(other.edges)):
            return self or other
        return Ranges(_merge(self.edges, other.edges, _UNION))

    def __and__(self, other: "Ranges") -> "Ranges":
        return Ranges(_merge(self.edges, other.edges, _INTERSECTION))

    def __sub__(self, other: "Ranges") -> "Ranges":
        if not (len(self.edges) and len(other.edges)):
            return self
        return Ranges(_merge(self.edges, other.edges, _DIFFERENCE))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranges) and np.array_equal(self.edges, other.edges)

    def __bool__(self) -> bool:
        return len(self.edges) > 0

    def __len__(self) -> int:
        return int(self._sizes().sum())

    @property
    def stop(self) -> int:
        """One more than the largest member."""
        return int(self.edges[-1]) if len(self.edges) else 0

    def contains(self, numbers: Ints) -> Bools:
        return _contains(self.edges, numbers)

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


@helper
def mark_members(edges: Ints, numbers: Ints, found: Bools) -> None:
    place = 0
    for i in range(len(numbers)):
        place = rank(edges, len(edges), numbers[i], place)
        found[i] = place & 1


@kernel("b1[::1](i8[::1], i8[::1])")
def _contains(edges: Ints, numbers: Ints) -> Bools:
    found = np.empty(len(numbers), np.bool_)
    mark_members(edges, numbers, found)
    return found


@kernel("i8[::1](i8[::1], i8[::1], i8)")
def _join(starts: Ints, stops: Ints, extra: int) -> Ints:
    count = 0
    for i in range(len(starts)):
        count += i == 0 or starts[i] > stops[i - 1] + extra
    edges, count = np.empty(2 * count, np.int64), 0
    for i in range(len(starts)):
        if i == 0 or starts[i] > stops[i - 1] + extra:
            edges[count] = starts[i]
            count += 2
        edges[count - 1] = stops[i] + extra
    return edges


@helper
def _pass_edges(side: Ints, start: int, limit: int, is_kept: bool, edges: Ints, count: int) -> tuple[int, int]:
    """One side's edges below the other's next are all kept or all dropped. Return the new `start` and `count`."""
    stop = rank(side, len(side), limit - 1, start + 1)
    if not is_kept:
        return stop, count
    source, target = side[start:stop], edges[count:]
    for i in range(len(source)):
        target[i] = source[i]
    return stop, count + len(source)


@helper
def _has(table: int, left_edges: int, right_edges: int) -> int:
    """Whether the result has the numbers that follow this many edges of each side."""
    return table >> ((left_edges & 1) + 2 * (right_edges & 1)) & 1


@kernel("i8[::1](i8[::1], i8[::1], i8)")
def _merge(left: Ints, right: Ints, table: int) -> Ints:
    edges = np.empty(len(left) + len(right), np.int64)
    i = j = count = 0
    while i < len(left) or j < len(right):
        left_edge = left[i] if i < len(left) else _BEYOND
        right_edge = right[j] if j < len(right) else _BEYOND
        if left_edge < right_edge:
            i, count = _pass_edges(left, i, right_edge, _has(table, 0, j) != _has(table, 1, j), edges, count)
        elif right_edge < left_edge:
            j, count = _pass_edges(right, j, left_edge, _has(table, i, 0) != _has(table, i, 1), edges, count)
        else:
            i, j = i + 1, j + 1
            edges[count] = left_edge
            count += _has(table, i, j) != count & 1
    return edges[:count]
