"""Random packets in place of files, with clients that check each one against its source."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Bytes, Ints
from ..base.errors import JobError
from ..base.ranges import Ranges


class MemorySource:
    """Packet 0 is a token manifest; the content is numbered from 1."""

    legacy, layout, is_stream = None, None, False

    def __init__(self, count: int, packet_size: int, random: np.random.Generator, spare_bits: int = 0) -> None:
        self.rows = random.integers(0, 256, (count + 1, packet_size), np.uint8)
        self.rows[:, -1] &= 0xFF >> spare_bits << spare_bits
        self.unserved: dict[bytes, str] = {}
        self.manifest = self.rows[0].tobytes()
        self.packet_size, self.packet_count = packet_size, count + 1

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        rows[:] = self.rows[packets]
        return np.full(len(packets), self.packet_size)

    def size_of(self, packets: Ranges) -> int:
        return len(packets - Ranges.span(0, 1)) * self.packet_size


class CheckedStore:
    """Raises JobError if the client reads a packet that it lacks, or decodes one wrongly or twice."""

    packs = None

    def __init__(self, source: MemorySource, wants: Ranges, holds: Ranges) -> None:
        self._source = source
        self.asked, self.wants, self.holds = wants, wants, holds
        self.on_write: Callable[[Ints], None] = lambda packets: None

    def plan(self, manifest: object) -> "CheckedStore":
        """The store is the same whatever the manifest says."""
        return self

    @property
    def complete(self) -> bool:
        return not self.wants

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        if not self.holds.contains(packets).all():
            raise JobError("a client used side information that it does not have")
        return self._source.read(packets, rows)

    def write(self, packets: Ints, rows: Bytes) -> None:
        if not self.wants.contains(packets).all() or not np.array_equal(rows, self._source.rows[packets]):
            raise JobError("a client decoded a packet wrongly")
        gained = Ranges.of(packets)
        self.wants, self.holds = self.wants - gained, self.holds | gained
        self.on_write(packets)
