"""Numbers a manifest's chunks and packets, in the same way on the station and on every client.

A chunk is a distinct piece of content; a use is one of its places in a file. Chunks are numbered in
the order of their first uses, and each starts a new packet.
"""

import numpy as np

from ..codec.arrays import Ints, spans, starts_of
from ..codec.ranges import Ranges
from .chunks import CHUNK
from .manifest import File

_KEY = np.dtype(f"S{CHUNK.itemsize}")


class Uses:
    """The uses in some files, in order: which file each is in, where, and its chunk's record."""

    def __init__(self, files: list[File]) -> None:
        self.keys = np.frombuffer(b"".join(file.chunks for file in files), _KEY)
        self.sizes = self.keys.view(CHUNK)["size"].astype(np.int64)
        self.counts = np.array([len(file.chunks) // CHUNK.itemsize for file in files], np.int64)
        self.starts = starts_of(self.counts)
        self.files = np.repeat(np.arange(len(files)), self.counts)
        positions = starts_of(self.sizes)
        self.offsets = positions[:-1] - positions[self.starts[self.files]]
        self.file_sizes = np.diff(positions[self.starts])

    def in_files(self, files: Ints) -> Ints:
        return spans(self.starts[files], self.counts[files])


class Layout:
    def __init__(self, files: list[File], packet_size: int, first_packet: int) -> None:
        self.packet_size = packet_size
        self.uses = Uses(files)
        self._sorted_keys, firsts, sorted_of_use = np.unique(self.uses.keys, return_index=True, return_inverse=True)
        self._chunk_of_sorted = firsts.argsort().argsort()
        self.chunk_of_use = self._chunk_of_sorted[sorted_of_use]
        self.first_uses = np.sort(firsts)
        self.chunk_sizes = self.uses.sizes[self.first_uses]
        self.packet_counts = -(-self.chunk_sizes // packet_size)
        self.packet_starts = first_packet + starts_of(self.packet_counts)

    @property
    def packet_count(self) -> int:
        return int(self.packet_starts[-1])

    def record(self, chunk: int) -> bytes:
        use = self.first_uses[chunk]
        return self.uses.keys[use : use + 1].tobytes()

    def find(self, uses: Uses) -> tuple[Ints, Ints]:
        """Return those of another tree's uses whose content is in this layout, and their chunks."""
        places = self._sorted_keys.searchsorted(uses.keys)
        found = np.flatnonzero(places < len(self._sorted_keys))
        found = found[self._sorted_keys[places[found]] == uses.keys[found]]
        return found, self._chunk_of_sorted[places[found]]

    def chunks_of(self, packets: Ints) -> Ints:
        return self.packet_starts.searchsorted(packets, "right") - 1

    def packets_of(self, chunks: Ints) -> Ranges:
        ordered = np.sort(chunks)
        return Ranges.of_spans(self.packet_starts[ordered], self.packet_starts[ordered + 1])

    def size_of(self, packets: Ranges) -> int:
        """The bytes of content in these packets."""
        edges = packets.edges.clip(self.packet_starts[0], self.packet_starts[-1])
        chunks = self.chunks_of(edges)
        positions = starts_of(self.chunk_sizes)[chunks] + (edges - self.packet_starts[chunks]) * self.packet_size
        return int((positions[1::2] - positions[::2]).sum())
