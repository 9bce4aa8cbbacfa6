"""Payloads in memory, found by the numbers of their packets."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator

import numpy as np

from ...base.arrays import Bytes, Ints
from ...codec.batch import MemoryPackets


class PayloadBuffer:
    """Holds payloads and packs, each under the number of its first packet."""

    def __init__(self) -> None:
        self._firsts: list[int] = []
        self._payloads: dict[int, MemoryPackets] = {}

    def __contains__(self, first: int) -> bool:
        return first in self._payloads

    def __getitem__(self, first: int) -> MemoryPackets:
        return self._payloads[first]

    def __len__(self) -> int:
        return len(self._firsts)

    def add(self, first: int, payload: MemoryPackets) -> tuple[int, int]:
        """Keep a payload, whose packets must not overlap others. Return where they start and stop."""
        if len(payload.rows):
            insort(self._firsts, first)
            self._payloads[first] = payload
        return first, first + len(payload.rows)

    def remove(self, first: int) -> tuple[int, int]:
        del self._firsts[bisect_left(self._firsts, first)]
        return first, first + len(self._payloads.pop(first).rows)

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        sizes = np.empty(len(packets), np.int64)
        for first, part in self.parts(packets):
            sizes[part] = self._payloads[first].read(packets[part] - first, rows[part])
        return sizes

    def parts(self, packets: Ints) -> Iterator[tuple[int, slice]]:
        """For packets in order: each payload's first packet, and which of those given are in it."""
        numbers, start = packets.tolist(), 0
        while start < len(numbers):
            first = self._firsts[bisect_right(self._firsts, numbers[start]) - 1]
            stop = bisect_left(numbers, first + len(self._payloads[first].rows), start + 1)
            yield first, slice(start, stop)
            start = stop
