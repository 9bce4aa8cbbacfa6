"""Packs, the jobs that make them, and the segments of old versions that they can refer to.

A pack is some chunks, end to end and compressed together. A delta is a pack that refers to bases, which are segments.

A segment is a few chunks that follow each other in one file. Where it ends depends only on their hashes. So a station
and a client find the same segments from their indexes alone, whatever the file is called and however else it differs.
"""

from typing import NamedTuple

import numpy as np
from blake3 import blake3

from ...base.arrays import Ints
from ...base.ranges import Ranges
from .chunks import RECORD
from .layout import Uses

CONTENT_SIZE_MAX = 8 << 20
"""What a pack's chunks may add up to."""
BASE_SIZE_MAX = 16 << 20
"""What a delta's bases may add up to."""
KEY = np.dtype([("size", ">u4"), ("digest", "V8")])
"""How a manifest names a segment. A mistaken match is harmless, as what is inflated with it fails its own hash."""
SEGMENT_SIZE_MAX = 4 << 20
BASES_MAX = 1 << 20
# Each byte ends a segment with a chance of one in 2 to this power.
_SIZE_LOG = 18


class Recipe(NamedTuple):
    """What a pack is made from. Whoever has these chunks and bases, and the same zstd, can make the very same bytes."""

    chunks: Ranges
    bases: Ranges
    level: int


class Survey(NamedTuple):
    """A job: sample these chunks, to find which of them shrink."""

    chunks: Ranges


class Surveyed(NamedTuple):
    """The result of a `Survey`."""

    unshrinkable: Ranges


class Packing(NamedTuple):
    """A job: compress these chunks into one pack."""

    chunks: Ranges
    allowed_bases: Ranges
    level: int


class Packed(NamedTuple):
    """The result of a `Packing`."""

    recipe: Recipe
    data: bytes | None
    """None if the chunks are better sent as they are."""
    cpu_ns: int


Job = Survey | Packing
Result = Surveyed | Packed


class PackResult(NamedTuple):
    """How a client's attempt to unpack or rebuild a pack ended."""

    first: int
    """The pack's first packet, which names it."""
    is_good: bool
    data: bytes = b""
    """The pack, if it was to be rebuilt."""


class News(NamedTuple):
    """How the packets of a client's store have changed, other than by being written."""

    gained: Ranges
    """The packets that have come in packs."""
    withdrawn: Ranges
    """The packets that are no longer held, nor wanted unless they are among `wanted`."""
    wanted: Ranges
    wrong: Ranges
    """The packets that failed their hash."""
    packs: list[PackResult]


class Segments:
    """The segments of some files, in order, as arrays: the file, the offset, the size and the range of uses."""

    def __init__(self, uses: Uses) -> None:
        self._uses = uses
        # The first four bytes of a chunk's hash decide whether a segment ends with it.
        coins = uses.keys.view(np.uint8).reshape(-1, RECORD.itemsize)[:, 4:8].copy().view(">u4").reshape(-1)
        is_last = coins < uses.sizes << (32 - _SIZE_LOG)
        ends = uses.offsets + uses.sizes
        is_last[:-1] |= (uses.files[1:] != uses.files[:-1]) | (uses.offsets[1:] != ends[:-1])
        is_last[-1:] = True
        self.stops = np.flatnonzero(is_last) + 1
        self.starts = np.append(0, self.stops)[:-1]
        self.files, self.offsets = uses.files[self.starts], uses.offsets[self.starts]
        self.sizes: Ints = ends[self.stops - 1] - self.offsets

    def __len__(self) -> int:
        return len(self.sizes)

    def records(self, segment: int) -> bytes:
        return self._uses.keys[self.starts[segment] : self.stops[segment]].tobytes()

    def key(self, segment: int) -> bytes:
        return int(self.sizes[segment]).to_bytes(4) + blake3(self.records(segment)).digest(8)

    def find(self, keys: bytes) -> tuple[Ints, Ints]:
        """Look for a manifest's bases here. Return the numbers of the bases that were found, and their segments."""
        numbers = {keys[at : at + KEY.itemsize]: at // KEY.itemsize for at in range(0, len(keys), KEY.itemsize)}
        found = {}
        for segment in np.flatnonzero(np.isin(self.sizes, np.frombuffer(keys, KEY)["size"])).tolist():
            if (number := numbers.get(self.key(segment))) is not None:
                found[number] = segment
        return np.array(list(found), np.int64), np.array(list(found.values()), np.int64)
