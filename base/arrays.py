"""The array types that batches are made of, and the few operations that many modules need."""

import numpy as np
from numpy.typing import NDArray

from .jit import helper, kernel

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]

_MOVES_EACH = 8  # Sorting costs about this many moves for each number.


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
    ordered, places = _distinct(numbers, numbers)
    return (ordered, places) if len(ordered) else _distinct(np.sort(numbers), numbers)


def keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse, and batches cost no page faults."""
    np.empty(31 << 20, np.uint8)


@helper
def rank(ordered: Ints, size: int, number: int, guess: int) -> int:
    """How many of the first `size` of `ordered` are at most `number`. Quick if that is `guess` or a little more."""
    low, high = 0, size
    if guess <= high and (guess == 0 or ordered[guess - 1] <= number):
        low, step = guess, 1
        while low + step < size and ordered[low + step] <= number:
            low, step = low + step, 2 * step
        high = min(low + step, size)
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
def _distinct(gathered: Ints, numbers: Ints) -> tuple[Ints, Ints]:
    """Gather the same numbers into runs, which are usually few. Return nothing if they should be sorted first."""
    firsts, stops = np.empty(len(numbers), np.int64), np.empty(len(numbers), np.int64)
    runs, run, moves_left = 0, 0, _MOVES_EACH * len(numbers)
    for number in gathered:
        run = rank(firsts, runs, number, run)
        if run and number <= stops[run - 1]:
            stops[run - 1] = max(stops[run - 1], number + 1)
            continue
        moves_left -= runs - run
        if moves_left < 0:
            return firsts[:0], firsts[:0]
        for later in range(runs, run, -1):
            firsts[later], stops[later] = firsts[later - 1], stops[later - 1]
        firsts[run], stops[run] = number, number + 1
        runs += 1

    ordered, places = np.empty(len(numbers), np.int64), np.empty(len(numbers), np.int64)
    shifts, count = stops, 0  # From a number to its place, for each run.
    for run in range(runs):
        for number in range(firsts[run], stops[run]):
            ordered[count] = number
            count += 1
        shifts[run] = count - stops[run]
    for i in range(len(numbers)):
        run = rank(firsts, runs, numbers[i], run)
        places[i] = numbers[i] + shifts[run - 1]
    return ordered[:count], places
