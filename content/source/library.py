"""What a station serves, as packets: the manifest of version 1, the chunks, and the manifest of version 2."""

import copy
from collections.abc import Sequence

import msgspec
import numpy as np

from ...base.arrays import Bytes, Ints
from ...base.ranges import Ranges
from ...codec.batch import MemoryPackets
from ..disk.meter import Meter
from ..disk.packets import Disk, Places
from ..formats import legacy
from ..formats.layout import Layout
from ..formats.manifest import Shape
from .bases import Bases, Old
from .packing import Packer
from .release import Release


class Library:
    def __init__(
        self, release: Release, packet_size: int, olds: Sequence[Old] = (), meter: Meter | None = None
    ) -> None:
        """Changes can be sent as deltas against the `olds`."""
        self.release, self.release_name = release, release.name()
        self.unserved, self.is_stream = release.manifest.unserved, release.manifest.shape is Shape.STREAM
        layout = Layout(release.manifest.files, packet_size)
        self._bases = Bases(olds, layout, meter or Meter())
        self._number(layout)

    def resized(self, packet_size: int) -> "Library":
        """The same content in packets of another size."""
        if packet_size == self.packet_size:
            return self
        other = copy.copy(self)
        other._number(Layout(self.release.manifest.files, packet_size))
        return other

    def _number(self, layout: Layout) -> None:
        release, bases, files, packet_size = self.release, self._bases, self.release.manifest.files, layout.packet_size
        self.layout, self.packet_size = layout, packet_size
        self.legacy = legacy.view_of(release.manifest, layout)
        layout.leave_gaps(self.legacy.gaps)
        self.manifest = bytes(msgspec.structs.replace(release.manifest, gaps=self.legacy.gaps, bases=bases.keys))
        self._head = MemoryPackets.of(self.legacy.manifest, packet_size)
        self._tail = MemoryPackets.of(self.manifest, packet_size)
        self._tail_first = layout.packet_count
        self.packet_count = self._tail_first + len(self._tail.rows)
        self._chunks = layout.chunk_packets
        self.total_size = int(layout.uses.file_sizes.sum())
        self.data_size = int(layout.uses.data_sizes.sum())
        places = Places(layout, [release.location(file.path) for file in files])
        places.files[:] = layout.uses.files[layout.first_uses]
        places.offsets[:] = layout.uses.offsets[layout.first_uses]
        self._disk, self.packer = Disk(places), Packer(places, bases)

    @property
    def unreadable(self) -> list[bytes]:
        """The files that have shrunk or gone since they were indexed, as far as is known."""
        return [self.release.manifest.files[file].path for file in sorted(self._disk.failures)]

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        if (is_chunk := self._chunks.contains(packets)).all():
            return self._disk.read(packets, rows)[0]
        # A packet in a gap is all zeros, and the padding of a short payload supplies them.
        rows[:], sizes = 0, np.ones(len(packets), np.int64)
        chunk_rows = rows[is_chunk]
        sizes[is_chunk] = self._disk.read(packets[is_chunk], chunk_rows)[0]
        rows[is_chunk] = chunk_rows
        head, tail = packets.searchsorted([len(self._head.rows), self._tail_first])
        sizes[:head] = self._head.read(packets[:head], rows[:head])
        sizes[tail:] = self._tail.read(packets[tail:] - self._tail_first, rows[tail:])
        return sizes

    def size_of(self, packets: Ranges) -> int:
        return self.layout.size_of(packets)

    def close(self) -> None:
        """Let go of the open files, so that their disk can be unmounted. Reading opens them again."""
        self._disk.close()
