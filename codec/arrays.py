"""The array types that batches are made of, and the few operations that many modules need."""

import numpy as np
from numpy.typing import NDArray

from .jit import helper, kernel

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]


def starts_of(counts: Ints) -> Ints:
    """Where each item starts when items of these sizes lie end to end; the total comes last."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def spans(firsts: Ints, counts: Ints) -> Ints:
    """The ranges `first, first + 1, ...` of the given lengths, one after another."""
    starts = starts_of(counts)
    return np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1])


def distinct(numbers: Ints) -> tuple[Ints, Ints]:
    """The different numbers in order, and the place of each given one among them: `np.unique`, but quicker."""
    return _distinct(np.sort(numbers), numbers)


def keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse, and batches cost no page faults."""
    np.empty(31 << 20, np.uint8)


@helper
def rank(ordered: Ints, number: int, guess: int) -> int:
    """How many of `ordered` are at most `number`. That is quick if it is `guess`, or one more."""
    low, high = 0, len(ordered)
    if guess <= high and (guess == 0 or ordered[guess - 1] <= number):
        low = guess
        if guess + 1 < high and ordered[guess + 1] > number:
            high = guess + 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ordered[middle] <= number else (low, middle)
    return low


@helper
def put_number(buffer: Bytes, offset: int, size: int, value: int) -> None:
    """Write `size` bytes, big-endian."""
    for i in range(size):
        buffer[offset + i] = value >> 8 * (size - 1 - i) & 0xFF


@helper
def get_number(buffer: Bytes, offset: int, size: int) -> int:
    value = 0
    for i in range(size):
        value = value << 8 | int(np.int64(buffer[offset + i]))
    return value


@kernel("UniTuple(i8[::1], 2)(i8[::1], i8[::1])")
def _distinct(ordered: Ints, numbers: Ints) -> tuple[Ints, Ints]:
    count = 0
    for number in ordered:
        if count == 0 or number != ordered[count - 1]:
            ordered[count] = number
            count += 1
    ordered = ordered[:count]
    places = np.empty(len(numbers), np.int64)
    place = 0
    for i in range(len(numbers)):
        place = rank(ordered, numbers[i], place)
        places[i] = place - 1
    return ordered, places
