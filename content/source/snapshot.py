"""A copy of what is served, from which the next release's deltas are made once its files have been replaced.

It is a file without a name in the cache folder, so it ends with the process. It only saves airtime: whatever does not
fit, or cannot be written, is left out.
"""

import contextlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

from ...base.errors import MalformedError
from ...base.platform.files import read_at, write_at
from ..formats.chunks import matches
from ..formats.compression import compress, inflate
from ..formats.layout import Uses
from ..formats.packs import SEGMENT_SIZE_MAX, Segments
from .release import Release

SIZE_MAX = 512 << 20
_FREE_SHARE_MAX = 0.25


class Snapshot:
    """The compressed segments of what has been served. One thread fills it, and any may read."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._descriptor: int | None = None
        self._places: dict[bytes, tuple[int, int]] = {}
        """The size and offset of each compressed segment, by its key."""
        self._size = self._size_max = 0
        self.is_stale = False
        """Whether earlier releases take so much of the room that a new snapshot should be begun."""

    def fill(self, release: Release) -> Iterator[None]:
        """Add the segments that it lacks, a step for each, so that the caller can pause."""
        files = release.manifest.files
        segments = Segments(Uses(files))
        keys = [segments.key(segment) for segment in range(len(segments))]
        current_size = sum(self._places[key][0] for key in self._places.keys() & keys)
        self.is_stale = 4 * (self._size - current_size) > self._size_max
        if self.is_stale:
            return
        with contextlib.suppress(OSError):
            for segment, key in enumerate(keys):
                size = int(segments.sizes[segment])
                if key not in self._places and size <= SEGMENT_SIZE_MAX:
                    data = release.read(files[segments.files[segment]].path, int(segments.offsets[segment]), size)
                    if matches(data, segments.records(segment)) and not self._add(key, compress(data, 1)):
                        return
                    yield

    def _add(self, key: bytes, data: bytes) -> bool:
        if self._descriptor is None:
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            self._size_max = min(SIZE_MAX, int(shutil.disk_usage(self._folder).free * _FREE_SHARE_MAX))
            with tempfile.TemporaryFile(dir=self._folder) as file:
                self._descriptor = os.dup(file.fileno())
            weakref.finalize(self, os.close, self._descriptor)
        if self._size + len(data) > self._size_max:
            return False
        write_at(self._descriptor, data, self._size)
        self._places[key] = len(data), self._size
        self._size += len(data)
        return True

    def read(self, key: bytes) -> bytes:
        """The bytes of the segment with this key, or nothing if it was not kept."""
        with contextlib.suppress(KeyError, OSError, MalformedError):
            if self._descriptor is not None:
                return inflate(read_at(self._descriptor, *self._places[key]), SEGMENT_SIZE_MAX)
        return b""
