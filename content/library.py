"""What a station serves, as packets: first its manifest, then the chunks of its files."""

import numpy as np

from ..codec.arrays import Bytes, Ints
from ..codec.batch import MemoryPackets
from ..codec.ranges import Ranges
from .disk import Disk, Places
from .index import Tree
from .layout import Layout


class Library:
    def __init__(self, tree: Tree, packet_size: int) -> None:
        self.manifest = bytes(tree.manifest)
        self.packet_size = packet_size
        self._manifest_packets = MemoryPackets.of(self.manifest, packet_size)
        self._files = tree.manifest.files
        self._layout = layout = Layout(self._files, packet_size, len(self._manifest_packets.rows))
        self.packet_count = layout.packet_count
        places = Places(layout, [tree.root + b"/" + file.path for file in self._files])
        places.files[:] = layout.uses.files[layout.first_uses]
        places.offsets[:] = layout.uses.offsets[layout.first_uses]
        self._disk = Disk(places)

    @property
    def unreadable(self) -> list[bytes]:
        """The files that have shrunk or gone since they were indexed, as far as is known."""
        return [self._files[file].path for file in sorted(self._disk.unreadable)]

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        split = int(packets.searchsorted(len(self._manifest_packets.rows)))
        sizes, _ = self._disk.read(packets[split:], rows[split:])
        if split:
            return np.concatenate([self._manifest_packets.read(packets[:split], rows[:split]), sizes])
        return sizes

    def size_of(self, packets: Ranges) -> int:
        return self._layout.size_of(packets)

    def close(self) -> None:
        self._disk.close()
