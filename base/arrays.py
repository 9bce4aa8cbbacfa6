"""The array types that batches are made of, and the few operations that many modules need."""

from typing import TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from .loops import find_distinct

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
_Whole = TypeVar("_Whole", int, Ints)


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
    size = len(numbers)
    work = np.empty(4 * size, np.int64)
    if (count := find_distinct(numbers, numbers, work)) < 0:
        count = find_distinct(np.sort(numbers), numbers, work)
    return work[size : size + count], work[2 * size : 3 * size]


def keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse, and batches cost no page faults."""
    np.empty(31 << 20, np.uint8)


class Slices(msgspec.Struct, frozen=True):
    """Byte strings that share one buffer: datagrams, or the payloads inside them."""

    buffer: Bytes
    offsets: Ints
    sizes: Ints

    @staticmethod
    def empty(sizes: Ints) -> "Slices":
        """Room for strings of these sizes, end to end."""
        starts = starts_of(sizes)
        return Slices(np.empty(starts[-1], np.uint8), starts[:-1], sizes)

    @staticmethod
    def of(strings: list[bytes]) -> "Slices":
        slices = Slices.empty(np.array([len(string) for string in strings], np.int64))
        slices.buffer[:] = np.frombuffer(b"".join(strings), np.uint8)
        return slices

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: int) -> bytes:
        offset = self.offsets[index]
        return self.buffer[offset : offset + self.sizes[index]].tobytes()

    def to_list(self) -> list[bytes]:
        view = self.buffer.data
        places = zip(self.offsets.tolist(), self.sizes.tolist(), strict=True)
        return [bytes(view[offset : offset + size]) for offset, size in places]

    def take(self, chosen: Ints | slice) -> "Slices":
        return Slices(self.buffer, self.offsets[chosen], self.sizes[chosen])


def ceil_div(dividend: _Whole, divisor: int) -> _Whole:
    """Divide and round up: how many parts of size `divisor` it takes to hold `dividend`."""
    return (dividend + divisor - 1) // divisor
