"""A bounded cache of packets that were meant for others, oldest out first.

A packet is withdrawn from the station's view once it is in the oldest quarter, so that messages which
were planned with it can still be decoded while that news travels.
"""

import numpy as np

from ...base.arrays import Bytes, Ints
from ...base.ranges import Ranges


class Overheard:
    def __init__(self, size: int, packet_size: int) -> None:
        self._capacity = size // packet_size
        self._rows = np.empty((self._capacity, packet_size), np.uint8)
        self._numbers = np.full(self._capacity, -1, np.int64)
        self._places: dict[int, int] = {}
        self._cursor = 0
        self.present = self.offered = Ranges()

    def add(self, packets: Ints, rows: Bytes) -> None:
        """Keep these packets, which are in order and not yet here."""
        room = self._capacity - self._capacity // 4
        if not (count := min(len(packets), room)):
            return
        packets = packets[-count:]
        places = (self._cursor + np.arange(count)) % self._capacity
        withdrawn = Ranges.of(self._numbers[(places + self._capacity // 4) % self._capacity])
        evicted = self._numbers[places]
        for packet in evicted[evicted >= 0].tolist():
            del self._places[packet]
        self._places.update(zip(packets.tolist(), places.tolist(), strict=True))
        self._numbers[places], self._rows[places] = packets, rows[-count:]
        self._cursor = (self._cursor + count) % self._capacity
        added = Ranges.of_ordered(packets)
        self.present = (self.present - Ranges.of(evicted)) | added
        self.offered = (self.offered - withdrawn) | added

    def rows_of(self, packets: Ints) -> Bytes:
        return self._rows[list(map(self._places.__getitem__, packets.tolist()))]

    def clear(self) -> None:
        self._numbers[:] = -1
        self._places.clear()
        self.present = self.offered = Ranges()
