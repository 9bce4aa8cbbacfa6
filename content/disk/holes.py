"""Reads and clears ranges of a file or device. Holes on the disk are never read or written."""

import contextlib
import ctypes
import errno
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator

from ...base.platform.linux import libc
from ..formats.chunks import HOLE_SIZE_MIN
from ..formats.runs import RUN_SIZE, ZEROS, Run

_PUNCH_HOLE_KEEP_SIZE = 3


def read_runs(descriptor: int, start: int, stop: int) -> Iterator[Run]:
    """Yield what lies between two offsets, or less if the file ends sooner. The data may still have zeros in it."""
    while start < stop:
        data_start, data_stop = _next_data(descriptor, start, stop)
        if data_start > start:
            yield data_start - start
        for start in range(data_start, data_stop, RUN_SIZE):
            size = min(RUN_SIZE, data_stop - start)
            data = os.pread(descriptor, size, start)
            while len(data) < size and (more := os.pread(descriptor, size - len(data), start + len(data))):
                data += more
            yield data
            if len(data) < size:
                return
        start = data_stop


def _next_data(descriptor: int, start: int, stop: int) -> tuple[int, int]:
    if stop - start <= 4 * HOLE_SIZE_MIN:  # Reading is quicker than asking.
        return start, stop
    try:
        data_start = os.lseek(descriptor, start, os.SEEK_DATA)
        data_stop = os.lseek(descriptor, data_start, os.SEEK_HOLE)
    except OSError as error:  # Devices, and some file systems, cannot tell.
        return (stop, stop) if error.errno == errno.ENXIO else (start, stop)
    return (min(data_start, stop), min(data_stop, stop)) if start <= data_start < data_stop else (start, stop)


def memory_file() -> int:
    """Open an empty file that has no name, in memory where the system can do that."""
    if hasattr(os, "memfd_create"):  # Some builds of Python for Linux lack it too, such as conda's.
        return os.memfd_create("xorcast")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def write_at(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    while data:
        written = os.pwrite(descriptor, data, offset)
        data, offset = data[written:], offset + written


def write_runs(descriptor: int, runs: Iterable[Run], offset: int) -> None:
    """Add runs to a file that ends at `offset`. Their zeros become holes."""
    for run in runs:
        if isinstance(run, bytes):
            write_at(descriptor, run, offset)
        offset += run if isinstance(run, int) else len(run)
    os.ftruncate(descriptor, offset)


def clear(descriptor: int, start: int, stop: int, advance: Callable[[int], None]) -> bool:
    """Make a range read as zeros. What already does is left alone. Return whether anything was written."""
    has_written = False
    for run in read_runs(descriptor, start, stop):
        size = run if isinstance(run, int) else len(run)
        if isinstance(run, bytes) and not ZEROS.startswith(run):
            _punch(descriptor, start, start + size)
            has_written = True
        start += size
        advance(size)
    return has_written


def _punch(descriptor: int, start: int, stop: int) -> None:
    """Give whole blocks back where the disk can, so that a file or a thin device stays sparse."""
    first, last = start + -start % HOLE_SIZE_MIN, stop - stop % HOLE_SIZE_MIN
    is_punched = False
    if libc and first < last:
        with contextlib.suppress(AttributeError):
            offset, size = ctypes.c_int64(first), ctypes.c_int64(last - first)
            is_punched = not libc.fallocate64(descriptor, _PUNCH_HOLE_KEEP_SIZE, offset, size)
    for edge, end in [(start, first), (last, stop)] if is_punched else [(start, stop)]:
        write_at(descriptor, ZEROS[: end - edge], edge)
