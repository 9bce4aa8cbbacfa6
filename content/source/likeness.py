"""Finds which of many old pieces some new data resembles, by content alone.

A mark is the hash of a few bytes, kept only if some of its bits are zero. Equal stretches of data thus give equal marks
wherever they lie, and the pieces that share the most marks with the new data are the ones most like it.
"""

import numpy as np
from blake3 import blake3

from ...base.arrays import Ints, spans
from .loops import find_marks

_GEARS = (np.frombuffer(blake3().digest(8 * 256), "<u8") >> 3).astype(np.int64)
# The bits from here up depend on at least the last 20 bytes.
_MASK_SHIFT = 40
# Marks lie this far apart on average, or further if there would be too many. Each takes 12 bytes.
_SPACING_MIN, _MARKS_MAX = 128, 1 << 22
# A mark that more pieces have is boilerplate, and says nothing.
_SHARERS_MAX = 4
# A piece with less than this share in common is not worth reading.
_COMMON_SHARE_MIN = 0.01


class Likeness:
    def __init__(self, total_size: int) -> None:
        """Add pieces of about `total_size` in all, and then call `finish`. After that, any thread may search."""
        self._spacing = max(_SPACING_MIN, 1 << (total_size // _MARKS_MAX).bit_length())
        self._added: list[Ints] = []
        self._sizes: list[int] = []

    def add(self, data: bytes) -> None:
        """Pieces are numbered from 0."""
        self._added.append(self._marks_of(data))
        self._sizes.append(len(data))

    def finish(self) -> None:
        added, self._added = self._added, []
        marks = np.concatenate([np.zeros(0, np.int64), *added])
        order = marks.argsort()
        self._marks = marks[order]
        self._pieces = np.repeat(np.arange(len(added), dtype=np.int32), list(map(len, added)))[order]
        self.sizes = np.array(self._sizes, np.int64)

    def ranked(self, data: bytes) -> Ints:
        """The pieces that have something in common with `data`, those with the largest share first."""
        pieces, counts = np.unique(self._sharers(data), return_counts=True)
        shares = counts * self._spacing / self.sizes[pieces]
        order = np.argsort(-shares, kind="stable")
        return pieces[order[shares[order] >= _COMMON_SHARE_MIN]].astype(np.int64)

    def resembles(self, data: bytes) -> bool:
        return len(self._sharers(data)) > 0

    def _sharers(self, data: bytes) -> Ints:
        marks = self._marks_of(data)
        starts = self._marks.searchsorted(marks)
        counts = self._marks.searchsorted(marks, "right") - starts
        return self._pieces[spans(starts, np.where(counts > _SHARERS_MAX, 0, counts))].astype(np.int64)

    def _marks_of(self, data: bytes) -> Ints:
        marks = np.empty(4 * len(data) // self._spacing + 16, np.int64)
        count = find_marks(np.frombuffer(data, np.uint8), _GEARS, (self._spacing - 1) << _MASK_SHIFT, marks)
        marks = np.sort(marks[:count])
        return marks[np.flatnonzero(np.diff(marks, prepend=-1))]
