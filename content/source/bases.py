"""What deltas can refer to: those segments of older releases that have chunks which the served one has not."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Ints
from ...base.ranges import Ranges
from ..disk.meter import Meter
from ..formats.chunks import matches
from ..formats.layout import Layout, Uses
from ..formats.packs import BASE_SIZE_MAX
from ..formats.segments import BASES_MAX, SEGMENT_SIZE_MAX, Segments
from .likeness import Likeness
from .release import Release
from .snapshot import Snapshot

# Reading a base costs as much as compressing it. Past this multiple of the new data, little more is found.
_SIZE_FACTOR, _SIZE_EXTRA = 3, 1 << 20


class Old(NamedTuple):
    """A release that clients may have. Its files may have changed since, unless the snapshot has kept them."""

    release: Release
    snapshot: Snapshot | None = None


class _Candidate(NamedTuple):
    key: bytes
    records: bytes
    size: int
    readers: list[Callable[[], bytes]]


class Bases:
    """They are numbered as in `keys`. Any thread may use them."""

    def __init__(self, olds: Sequence[Old], layout: Layout, meter: Meter) -> None:
        """Read the segments once. Those that are no longer what they were are left out."""
        candidates = [candidate for old in olds for candidate in _changed_segments(old, layout)][:BASES_MAX]
        total_size = sum(candidate.size for candidate in candidates)
        self._likeness = Likeness(total_size)
        readers: dict[bytes, Callable[[], bytes]] = {}
        with meter.measuring("reading the base", total_size):
            for key, records, size, options in candidates:
                meter.advance(size)
                for read in options:
                    if key not in readers and matches(data := read(), records):
                        readers[key] = read
                        self._likeness.add(data)
        self._likeness.finish()
        self._readers, self.keys = list(readers.values()), b"".join(readers)

    def resemble(self, data: bytes) -> bool:
        return bool(self._readers) and self._likeness.resembles(data)

    def choose(self, data: bytes, allowed: Ranges) -> Ints:
        """Those of the `allowed` bases that are most like `data`, in order."""
        if not allowed or not self._readers:
            return np.zeros(0, np.int64)
        ranked = self._likeness.ranked(data)
        ranked = ranked[allowed.contains(ranked)]
        room = min(_SIZE_FACTOR * len(data) + _SIZE_EXTRA, BASE_SIZE_MAX)
        return np.sort(ranked[: max(self._likeness.sizes[ranked].cumsum().searchsorted(room, "right"), 1)])

    def read(self, bases: Ints) -> bytes:
        """If a file has changed since it was first read, clients refuse the delta and get an ordinary pack."""
        return b"".join(self._readers[base]() for base in bases.tolist())


def _changed_segments(old: Old, layout: Layout) -> Iterator[_Candidate]:
    files = old.release.manifest.files
    uses = Uses(files)
    kept, chunks = layout.find(uses)
    if not len(uses.keys) or len(np.unique(chunks)) == len(layout.chunk_sizes):  # Nothing is new.
        return
    segments, is_gone = Segments(uses), np.ones(len(uses.keys), bool)
    is_gone[kept] = False
    has_changed = np.logical_or.reduceat(is_gone, segments.starts) & (segments.sizes <= SEGMENT_SIZE_MAX)
    for segment in np.flatnonzero(has_changed).tolist():
        key, size = segments.key(segment), int(segments.sizes[segment])
        path, offset = files[segments.files[segment]].path, int(segments.offsets[segment])
        readers: list[Callable[[], bytes]] = [functools.partial(old.release.read, path, offset, size)]
        if old.snapshot:
            readers.insert(0, functools.partial(old.snapshot.read, key))
        yield _Candidate(key, segments.records(segment), size, readers)
