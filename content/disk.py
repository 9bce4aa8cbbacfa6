"""Reads and writes packets where their chunks lie in files, with one system call for each stretch."""

import contextlib
import os
import threading
from collections import OrderedDict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..codec.arrays import Bytes, Ints
from ..codec.jit import c_function, kernel
from .index import open_to_read
from .layout import Layout

_OPEN_FILES_MAX = 64
_VECTORS_MAX = 1024

_preadv, _pwritev = c_function("preadv"), c_function("pwritev")


class Places:
    """Where each chunk lies: an index into `paths`, or -1, and an offset. Threads share it."""

    def __init__(self, layout: Layout, paths: list[bytes]) -> None:
        self.layout, self.paths = layout, paths
        self.files = np.full(len(layout.chunk_sizes), -1, np.int64)
        self.offsets = np.zeros(len(layout.chunk_sizes), np.int64)
        self.writable: set[int] = set()
        self.moving = threading.Lock()
        """Held while a file is renamed and its path is updated, and while one is opened."""


class Disk:
    """One thread's open files. What cannot be read comes back as zeros, and then fails its hash."""

    def __init__(self, places: Places) -> None:
        self._places = places
        self._open: OrderedDict[int, int] = OrderedDict()
        self.unreadable: set[int] = set()

    def descriptor(self, file: int) -> int:
        if file in self._open:
            self._open.move_to_end(file)
            return self._open[file]
        if len(self._open) >= _OPEN_FILES_MAX:
            os.close(self._open.popitem(last=False)[1])
        with self._places.moving:
            path = self._places.paths[file]
            if file in self._places.writable:
                self._open[file] = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            else:
                self._open[file] = open_to_read(path)
        return self._open[file]

    def read_chunk(self, chunk: int) -> bytes:
        places = self._places
        with contextlib.suppress(OSError):
            descriptor = self.descriptor(int(places.files[chunk]))
            return os.pread(descriptor, places.layout.chunk_sizes[chunk], places.offsets[chunk])
        return b""

    def write_at(self, file: int, data: bytes, offset: int) -> None:
        while data:
            written = os.pwrite(self.descriptor(file), data, offset)
            data, offset = data[written:], offset + written

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        offsets, sizes, stretches = self._locate(packets)
        for file, part in stretches:
            done = 0
            with contextlib.suppress(OSError):
                if file >= 0:
                    done = _move(self.descriptor(file), rows[part], offsets[part], sizes[part], False)
            if part.start + done < part.stop:
                rows[part][done:] = 0
                self.unreadable.add(file)
        return sizes

    def write(self, packets: Ints, rows: Bytes) -> Ints:
        offsets, sizes, stretches = self._locate(packets)
        for file, part in stretches:
            done = _move(self.descriptor(file), rows[part], offsets[part], sizes[part], True)
            for row in range(part.start + done, part.stop):  # Slowly, to learn the error.
                self.write_at(file, rows[row, : sizes[row]].tobytes(), int(offsets[row]))
        return sizes

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])

    def _locate(self, packets: Ints) -> tuple[Ints, Ints, Iterator[tuple[int, slice]]]:
        layout = self._places.layout
        chunks = layout.chunks_of(packets)
        within = (packets - layout.packet_starts[chunks]) * layout.packet_size
        files = self._places.files[chunks]
        cuts = [0, *(np.flatnonzero(files[1:] != files[:-1]) + 1).tolist(), len(files)]
        return (
            self._places.offsets[chunks] + within,
            np.minimum(layout.chunk_sizes[chunks] - within, layout.packet_size),
            ((int(files[start]), slice(start, stop)) for start, stop in pairwise(cuts) if start < stop),
        )


@kernel("i8(i8, u1[:, ::1], i8[::1], i8[::1], b1)")
def _move(descriptor: int, rows: Bytes, offsets: Ints, sizes: Ints, writing: bool) -> int:
    """Return how many rows were moved before the first failure."""
    vectors = np.empty((_VECTORS_MAX, 2), np.int64)
    address, width = int(np.int64(rows.ctypes.data)), rows.shape[1]
    table = int(np.int64(vectors.ctypes.data))
    start = 0
    while start < len(sizes):
        stop, count, total = start, 0, 0
        while stop < len(sizes) and offsets[stop] == offsets[start] + total and count < _VECTORS_MAX:
            if stop == start or sizes[stop - 1] < width:
                vectors[count, 0], vectors[count, 1] = address + stop * width, 0
                count += 1
            if not writing:
                rows[stop, sizes[stop] :] = 0
            vectors[count - 1, 1] += sizes[stop]
            total += sizes[stop]
            stop += 1
        if writing:
            moved = _pwritev(descriptor, table, count, offsets[start])
        else:
            moved = _preadv(descriptor, table, count, offsets[start])
        if moved != total:
            return start
        start = stop
    return start
