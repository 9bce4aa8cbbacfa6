"""Finds the records of each file in a tree: the station's source, or what a client already holds."""

import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import msgspec

from ...base.platform.files import allocated_size, has_writer, open_to_read
from ..formats import cutting, legacy
from ..formats.chunks import sizes_of
from ..formats.entries import Entry, joined
from ..formats.runs import Run
from .holes import read_runs
from .memo import Memo, Stamp, Stamper
from .meter import Meter
from .walk import Listing, check_folder, unreadable

BUSY = "it is still being written"

Cut = Callable[[Iterable[Run]], Iterator[bytes]]
Tap = Callable[[bytes, bytes], None]
"""Gets a file's path and its next records, as soon as they have been read."""


class Index(msgspec.Struct):
    """The records of the files in one tree."""

    root: bytes
    records: dict[bytes, bytes] = {}
    """The records of each file, by its path. A root that is itself a file has the empty path."""
    stamps: dict[bytes, Stamp] = {}
    failures: dict[bytes, str] = {}
    """The reason for each file that has no records."""
    stagings: list[bytes] = []
    """The staging folders that earlier runs left in the tree."""

    @property
    def files(self) -> list[Entry]:
        """Enough of each file's entry to find its chunks."""
        return [Entry(path, stat.S_IFREG, 0, records) for path, records in self.records.items()]


class _BusyError(Exception):
    """A file may not be whole yet."""


class Indexer:
    """Reads and hashes files, except those that a memo shows to be unchanged. One thread at a time may use it."""

    def __init__(self, memo_folder: Path | None = None, meter: Meter | None = None, *, rehash: bool = False) -> None:
        self._memo_folder, self._rehash = memo_folder, rehash
        self.meter = meter or Meter()
        self._memos: dict[bytes, Memo] = {}

    def index_folder(self, folder: Path) -> Index:
        check_folder(folder)
        root = os.fsencode(folder.resolve())
        with self.meter.measuring("listing", 0):
            listing = Listing(root, self.meter)
        index = self.index(root, {path: found for path, found in listing.found.items() if stat.S_ISREG(found.st_mode)})
        index.stagings = listing.stagings
        return index

    def index(
        self,
        root: bytes,
        files: dict[bytes, os.stat_result],
        *,
        waits_for_writers: bool = False,
        tap: Tap | None = None,
    ) -> Index:
        """Find the records of these files below `root`.

        A file that changes meanwhile fails as `BUSY`. With `waits_for_writers`, so does one that is open for writing.
        """
        index = Index(root)
        memo = self._memo(root)
        stamper = Stamper()
        by_inode: dict[tuple[int, int], bytes] = {}
        with self.meter.measuring("indexing", sum(map(_stored_size, files.values()))):
            for path, status in files.items():
                location = joined(root, path)
                inode = status.st_dev, status.st_ino
                size = _stored_size(status)
                stamp = stamper.stamp(location, status)
                done_size = self.meter.done_size
                started_ns = time.time_ns()
                records = by_inode.get(inode)
                if records is None:
                    records = memo.recall(path, stamp, is_sparse=size < status.st_size)
                try:
                    if records is None:
                        records = self._read(location, status, _tapped(path, tap), waits_for_writers=waits_for_writers)
                        memo.remember(path, stamp, records, started_ns)
                except (OSError, _BusyError) as error:
                    index.failures[path] = unreadable(error) if isinstance(error, OSError) else BUSY
                else:
                    index.records[path], index.stamps[path] = records, stamp
                    if status.st_nlink > 1:
                        by_inode[inode] = records
                self.meter.done_size = done_size + size
        memo.forget(memo.paths - index.records.keys())
        memo.save()
        return index

    def index_device(self, location: bytes, tap: Tap | None = None) -> bytes:
        """A device's records, or OSError. Nothing tells whether it has changed between runs, so it is always read."""
        descriptor = open_to_read(location)
        try:
            size = os.lseek(descriptor, 0, os.SEEK_END)
            with self.meter.measuring("indexing", size):
                return b"".join(_tapped(b"", tap)(self._metered(read_runs(descriptor, 0, size))))
        finally:
            os.close(descriptor)

    def recut_for_legacy(self, index: Index) -> None:
        """Give the files with holes the records that a station of version 1 has for them."""
        sizes = {path: sizes_of(records) for path, records in index.records.items()}
        sparse = {path: data_size for path, (data_size, hole_size) in sizes.items() if hole_size}
        with self.meter.measuring("indexing", sum(sparse.values())):
            for path in sparse:
                location = joined(index.root, path)
                try:
                    index.records[path] = self._read(location, os.lstat(location), legacy.cut, waits_for_writers=False)
                except (OSError, _BusyError):
                    del index.records[path]

    def forget(self, root: bytes, paths: set[bytes]) -> None:
        """Read these files again next time: their remembered records have proved wrong."""
        memo = self._memo(root)
        memo.forget(paths)
        memo.save()

    def _memo(self, root: bytes) -> Memo:
        if root not in self._memos:
            self._memos[root] = Memo(self._memo_folder, root, is_trusted=not self._rehash)
        return self._memos[root]

    def _read(self, location: bytes, status: os.stat_result, cut: Cut, *, waits_for_writers: bool) -> bytes:
        descriptor = open_to_read(location)
        try:
            if waits_for_writers and has_writer(descriptor):
                raise _BusyError
            records = b"".join(cut(self._metered(read_runs(descriptor, 0, status.st_size))))
            if content_version(os.fstat(descriptor)) != content_version(status):
                raise _BusyError
            return records
        finally:
            os.close(descriptor)

    def _metered(self, runs: Iterable[Run]) -> Iterator[Run]:
        for run in runs:
            self.meter.advance(0 if isinstance(run, int) else len(run))
            yield run


def _tapped(path: bytes, tap: Tap | None) -> Cut:
    """A way of cutting a file that also shows each batch of records to `tap`."""

    def cut(runs: Iterable[Run]) -> Iterator[bytes]:
        for records in cutting.cut(runs):
            if tap:
                tap(path, records)
            yield records

    return cut


def content_version(status: os.stat_result) -> tuple[int, int, int]:
    """What changes with a file's content, but not when it gains or loses a name."""
    return status.st_ino, status.st_size, status.st_mtime_ns


def _stored_size(status: os.stat_result) -> int:
    """A file's size without its holes."""
    return min(status.st_size, allocated_size(status))
