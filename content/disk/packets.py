"""Reads and writes packets where their chunks lie in files, with one system call for each stretch."""

import contextlib
import errno
import os
import threading
from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from ...base.arrays import Bytes, Ints
from ...base.platform.files import descriptor_limit, open_to_read, read_at, write_at
from ..formats.layout import Layout
from . import loops

_OPEN_FILES_MAX = 64
# For sockets, the event loop and the folders being walked.
_DESCRIPTORS_RESERVED = 32
# The other descriptors are shared by the two threads of two stores.
_DISKS_MAX = 4


class Places:
    """Where each chunk lies: an index into `paths`, or -1, and an offset."""

    def __init__(self, layout: Layout, paths: list[bytes]) -> None:
        self.layout, self.paths = layout, paths
        self.files = np.full(len(layout.chunk_sizes), -1, np.int64)
        self.offsets = np.zeros(len(layout.chunk_sizes), np.int64)
        self.openers: dict[int, Callable[[], int]] = {}
        """How to open each file that may be written. The others are opened by their paths, to be read."""
        self.lock = threading.RLock()
        """Where two threads share the places: one holds it to move packets, the other to change anything here."""

    def stretches(self, chunks: Ints) -> list[tuple[int, int, int]]:
        """The file, size and offset of each run of these chunks that lie one after another."""
        files, offsets, sizes = self.files[chunks], self.offsets[chunks], self.layout.chunk_sizes[chunks]
        is_first = np.ones(len(chunks), bool)
        is_first[1:] = (files[1:] != files[:-1]) | (offsets[1:] != offsets[:-1] + sizes[:-1])
        firsts = np.flatnonzero(is_first)
        columns = files[firsts], np.add.reduceat(sizes, firsts), offsets[firsts]
        return list(zip(*(column.tolist() for column in columns), strict=True))


class Disk:
    """One thread's open files. What cannot be read comes back as zeros, and then fails its hash."""

    def __init__(self, places: Places, open_max: int = _OPEN_FILES_MAX) -> None:
        self._places = places
        self._open: OrderedDict[int, int] = OrderedDict()
        limit = descriptor_limit()
        share = _OPEN_FILES_MAX if limit is None else (limit - _DESCRIPTORS_RESERVED) // _DISKS_MAX
        self._open_max = min(max(share, 1), open_max)
        self.failures: dict[int, OSError] = {}
        """The files in which packets could not be read or written."""

    def descriptor(self, file: int) -> int:
        """Open a file if need be, closing the one that was used longest ago."""
        if file in self._open:
            self._open.move_to_end(file)
            return self._open[file]
        if len(self._open) >= self._open_max:
            self.release(next(iter(self._open)))
        try:
            self._open[file] = self._open_file(file)
        except OSError as error:
            if error.errno != errno.EMFILE or not self._open:
                raise
            self._open_max = max(len(self._open) // 2, 1)  # The program around us has many files of its own.
            self.close()
            self._open[file] = self._open_file(file)
        return self._open[file]

    def _open_file(self, file: int) -> int:
        opener = self._places.openers.get(file)
        return opener() if opener else open_to_read(self._places.paths[file])

    def read_at(self, file: int, size: int, offset: int) -> bytes:
        with contextlib.suppress(OSError):
            return read_at(self.descriptor(file), size, offset) if file >= 0 else b""
        return b""

    def read_chunks(self, chunks: Ints) -> bytes:
        """The bytes of these chunks, end to end. The result is shorter if some cannot be read."""
        return b"".join(self.read_at(*stretch) for stretch in self._places.stretches(chunks))

    def read(self, packets: Ints, rows: Bytes) -> tuple[Ints, Ints]:
        """Fill a row for each packet. Return each packet's size and chunk."""
        offsets, sizes, chunks, stretches = self._locate(packets)
        for file, start, stop in stretches:
            try:
                part = slice(start, stop)
                if file < 0 or _move(self.descriptor(file), rows, offsets, sizes, part, is_writing=False) < stop:
                    raise OSError(errno.EIO, "it is shorter than it was")
            except OSError as error:
                rows[start:stop] = 0
                if file not in self._places.openers:
                    self.failures[file] = error
        return sizes, chunks

    def write(self, packets: Ints, rows: Bytes) -> tuple[Ints, Ints]:
        """Write packets, and return their sizes and chunks. One whose file may not be written is dropped."""
        offsets, sizes, chunks, stretches = self._locate(packets)
        for file, start, stop in stretches:
            if file not in self._places.openers:
                continue
            try:
                descriptor = self.descriptor(file)
                written_stop = _move(descriptor, rows, offsets, sizes, slice(start, stop), is_writing=True)
                for row in range(written_stop, stop):
                    write_at(descriptor, rows[row, : sizes[row]].tobytes(), int(offsets[row]))  # To learn the error.
            except OSError as error:
                self.failures[file] = error
        return sizes, chunks

    def release(self, file: int) -> None:
        if file in self._open:
            os.close(self._open.pop(file))

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])

    def _locate(self, packets: Ints) -> tuple[Ints, Ints, Ints, list[tuple[int, int, int]]]:
        offsets, sizes, chunks = np.empty((3, len(packets)), np.int64)
        return offsets, sizes, chunks, loops.locate(packets, self._places, offsets, sizes, chunks)


def _move(descriptor: int, rows: Bytes, offsets: Ints, sizes: Ints, part: slice, *, is_writing: bool) -> int:
    """Move a part of the rows, and return the row at which that ended or failed."""
    flat, width = rows[part].reshape(-1), rows.shape[1]
    return int(part.start + loops.move(descriptor, flat, width, offsets[part], sizes[part], is_writing=is_writing))
