"""Sets of packet numbers, kept as ranges, so that a file costs two numbers whatever its size."""

from collections.abc import Iterable

import numpy as np

from . import loops
from .arrays import Bools, Ints, spans

# Truth tables for `_merge`: bit (in_left + 2 * in_right) says whether the result has the number.
_UNION = 0b1110
_INTERSECTION = 0b1000
_DIFFERENCE = 0b0010
_NO_EDGES = np.zeros(0, np.int64)


class Ranges:
    """An immutable set. `edges` rises strictly: start, stop, start, stop, ... with stops excluded."""

    __slots__ = ("edges",)

    def __init__(self, edges: Ints | None = None) -> None:
        self.edges = _NO_EDGES if edges is None else edges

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
        """The set of these numbers, which are in rising order."""
        return Ranges(_join(numbers, numbers, 1))

    @staticmethod
    def of_spans(starts: Ints, stops: Ints) -> "Ranges":
        """The union of non-empty ranges whose starts and stops are both in order."""
        return Ranges(_join(starts, stops, 0))

    @staticmethod
    def of_pairs(pairs: Iterable[tuple[int, int]]) -> "Ranges":
        """The union of `(start, stop)` ranges that do not overlap, in any order."""
        edges: list[int] = []
        for start, stop in sorted(pair for pair in pairs if pair[0] < pair[1]):
            if edges and start <= edges[-1]:
                edges[-1] = max(stop, edges[-1])
            else:
                edges += start, stop
        return Ranges(np.array(edges, np.int64))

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
        if not (len(self.edges) and len(other.edges)):
            return Ranges()
        return Ranges(_merge(self.edges, other.edges, _INTERSECTION))

    def __sub__(self, other: "Ranges") -> "Ranges":
        if not (len(self.edges) and len(other.edges)):
            return self
        return Ranges(_merge(self.edges, other.edges, _DIFFERENCE))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranges) and self.edges.tobytes() == other.edges.tobytes()

    def __bool__(self) -> bool:
        return len(self.edges) > 0

    def __len__(self) -> int:
        if len(self.edges) > 2:
            return int(self._sizes().sum())
        return self.stop - int(self.edges[0]) if len(self.edges) else 0  # One range is quicker without numpy.

    @property
    def stop(self) -> int:
        """One more than the largest member."""
        return int(self.edges[-1]) if len(self.edges) else 0

    def contains(self, numbers: Ints) -> Bools:
        found = np.empty(len(numbers), np.bool_)
        loops.mark_members(self.edges, numbers, found)
        return found

    def touches(self, starts: Ints, stops: Ints) -> Bools:
        """For each of these non-empty ranges, whether the set has any number in it."""
        places = self.edges.searchsorted(starts, "right")
        touched: Bools = (places & 1 == 1) | (places != self.edges.searchsorted(stops))
        return touched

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


def _join(starts: Ints, stops: Ints, extra: int) -> Ints:
    edges = np.empty(2 * len(starts), np.int64)
    return edges[: loops.join(starts, stops, extra, edges)].copy()  # A view would keep all the room alive.


def _merge(left: Ints, right: Ints, table: int) -> Ints:
    edges = np.empty(len(left) + len(right), np.int64)
    return edges[: loops.merge(left, right, table, edges)]
