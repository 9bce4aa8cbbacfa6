"""Reads and writes packets where their chunks lie in files, with one system call for each stretch."""

import contextlib
import os
import threading
from collections import OrderedDict

import numpy as np

from ..codec.arrays import Bytes, Ints, rank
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

    def read(self, packets: Ints, rows: Bytes) -> tuple[Ints, Ints]:
        """Return each packet's size and chunk."""
        offsets, sizes, chunks, stretches = self._locate(packets)
        for file, start, stop in stretches:
            try:
                done = start if file < 0 else _move(self.descriptor(file), rows, offsets, sizes, start, stop, False)
            except OSError:
                done = start
            if done < stop:
                rows[done:stop] = 0
                self.unreadable.add(file)
        return sizes, chunks

    def write(self, packets: Ints, rows: Bytes) -> tuple[Ints, Ints]:
        offsets, sizes, chunks, stretches = self._locate(packets)
        for file, start, stop in stretches:
            done = _move(self.descriptor(file), rows, offsets, sizes, start, stop, True)
            for row in range(done, stop):  # Slowly, to learn the error.
                self.write_at(file, rows[row, : sizes[row]].tobytes(), int(offsets[row]))
        return sizes, chunks

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])

    def _locate(self, packets: Ints) -> tuple[Ints, Ints, Ints, list[list[int]]]:
        places, layout = self._places, self._places.layout
        offsets, sizes, chunks, stretches = _locate(
            packets, layout.packet_starts, layout.chunk_sizes, layout.packet_size, places.files, places.offsets
        )
        return offsets, sizes, chunks, stretches.tolist()


@kernel("Tuple((i8[::1], i8[::1], i8[::1], i8[:, ::1]))(i8[::1], i8[::1], i8[::1], i8, i8[::1], i8[::1])")
def _locate(
    packets: Ints, packet_starts: Ints, chunk_sizes: Ints, packet_size: int, files: Ints, chunk_offsets: Ints
) -> tuple[Ints, Ints, Ints, Ints]:
    """Each packet's offset, size and chunk; and the file, first row and end of each stretch in one file."""
    found = np.empty((3, len(packets)), np.int64)
    stretches = np.empty((len(packets), 3), np.int64)
    chunk = count = 0
    for row in range(len(packets)):
        chunk = rank(packet_starts, len(packet_starts), packets[row], chunk + 1) - 1
        within = (packets[row] - packet_starts[chunk]) * packet_size
        found[0, row], found[1, row] = chunk_offsets[chunk] + within, min(chunk_sizes[chunk] - within, packet_size)
        found[2, row] = chunk
        if not count or files[chunk] != stretches[count - 1, 0]:
            stretches[count, 0], stretches[count, 1] = files[chunk], row
            count += 1
        stretches[count - 1, 2] = row + 1
    return found[0], found[1], found[2], stretches[:count]


@kernel("i8(i8, u1[:, ::1], i8[::1], i8[::1], i8, i8, b1)")
def _move(descriptor: int, rows: Bytes, offsets: Ints, sizes: Ints, start: int, end: int, writing: bool) -> int:
    """Move the rows from `start` up to `end`, and return where that ended or failed."""
    vectors = np.empty((_VECTORS_MAX, 2), np.int64)
    address, width = int(np.int64(rows.ctypes.data)), rows.shape[1]
    table = int(np.int64(vectors.ctypes.data))
    while start < end:
        stop, count, total = start, 0, 0
        while stop < end and offsets[stop] == offsets[start] + total and count < _VECTORS_MAX:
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
