"""The packs that a session has made, in memory. A late client gets the same ones, so each is compressed once."""

from collections import OrderedDict
from collections.abc import Callable

import msgspec
import numpy as np

from ....base.arrays import Ints
from ....base.ranges import Ranges
from ....codec.batch import MemoryPackets
from ....content.formats.layout import Layout
from ....content.formats.packs import Recipe
from ....transport.wire.control import digest_of
from ....transport.wire.payload_buffer import PayloadBuffer

CACHE_SIZE_MAX = 256 << 20
# What a pack counts for at least, in each limit on bytes. This bounds their number.
_COST_MIN = 64 << 10


class Pack(msgspec.Struct, frozen=True, eq=False):
    first: int
    size: int
    recipe: Recipe
    digest: bytes
    packets: Ranges
    plain: Ranges
    """The packets of its chunks."""
    saved_size: int

    @property
    def cost(self) -> int:
        return max(self.size, _COST_MIN)


class PackCache:
    """Packs are numbered as they are made, within `numbers`. A number is used once."""

    def __init__(self, layout: Layout, numbers: Ranges) -> None:
        self._layout = layout
        self._next, self._stop = numbers.edges.tolist()
        self.buffer = PayloadBuffer()
        self._packs: OrderedDict[int, Pack] = OrderedDict()
        """By their first packets, the least recently used first."""
        self._latest = np.full(len(layout.chunk_sizes), -1, np.int64)
        """For each chunk, the last pack that was made with it."""
        self.size = 0
        self._evicted: list[int] = []

    def add(self, recipe: Recipe, data: bytes) -> Pack | None:
        """Return None if the numbers have run out."""
        packets, chunks = MemoryPackets.of(data, self._layout.packet_size), recipe.chunks.numbers()
        if self._next + len(packets.rows) > self._stop:
            return None
        first, self._next = self.buffer.add(self._next, packets)
        saved_size = max(int(self._layout.chunk_sizes[chunks].sum()) - len(data), 0)
        span, plain = Ranges.span(first, self._next), self._layout.packets_of(chunks)
        pack = self._packs[first] = Pack(first, len(data), recipe, digest_of(data), span, plain, saved_size)
        self._latest[chunks] = first
        self.size += pack.cost
        return pack

    def __contains__(self, pack: Pack) -> bool:
        return pack.first in self._packs

    def find(self, chunks: Ints) -> list[Pack]:
        """Those that have any of these chunks."""
        return [self._packs[first] for first in np.unique(self._latest[chunks]).tolist() if first in self._packs]

    def touch(self, pack: Pack) -> None:
        self._packs.move_to_end(pack.first)

    def evict(self, is_needed: Callable[[Pack], bool]) -> list[Pack]:
        """Drop the least recently used packs until the rest fit, and return them."""
        evicted = []
        for pack in list(self._packs.values()) if self.size > CACHE_SIZE_MAX else ():
            if self.size > CACHE_SIZE_MAX and not is_needed(pack):
                evicted.append(self._packs.pop(pack.first))
                self._evicted.append(pack.first)
                self.size -= pack.cost
        return evicted

    def sweep(self) -> None:
        """Free the evicted packs' bytes. Their packets must no longer be queued."""
        while self._evicted:
            self.buffer.remove(self._evicted.pop())
