"""Sees content as runs: bytes of data, or a count of zeros."""

from collections.abc import Iterator

from .chunks import HOLE_SIZE_MIN

Run = bytes | int

RUN_SIZE = 1 << 20
"""The most data in one run: little enough to stay in the processor's cache while it is searched, cut and hashed."""
ZEROS = bytes(RUN_SIZE)
_SHORTEST = bytes(HOLE_SIZE_MIN)
_STEPS = [memoryview(ZEROS)[: 1 << power] for power in range(16, -1, -2)]


def split_zeros(data: bytes) -> Iterator[Run]:
    """Split data into runs. Zeros become a count if they make a hole, or lie at either end and so may."""
    start = _end_of_zeros(data, 0)
    if start:
        yield start
    while start < len(data):
        stop = data.find(_SHORTEST, start)
        if stop < 0:
            tail = data[-HOLE_SIZE_MIN:]
            stop = len(data) - len(tail) + len(tail.rstrip(b"\0"))
        yield data[start:stop]
        if (start := _end_of_zeros(data, stop)) > stop:
            yield start - stop


def _end_of_zeros(data: bytes, start: int) -> int:
    if data.startswith(b"\0", start):
        for step in _STEPS:
            while data.startswith(step, start):
                start += len(step)
    return start


def zeros_of(size: int) -> Iterator[bytes]:
    """This many zeros, in pieces that take no memory of their own."""
    for start in range(0, size, RUN_SIZE):
        yield ZEROS[: size - start]
