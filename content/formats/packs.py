"""A pack is some chunks, end to end and compressed together. One that refers to bases is a delta."""

from typing import NamedTuple

from ...base.ranges import Ranges

CONTENT_SIZE_MAX = 8 << 20
"""What a pack's chunks may add up to."""
BASE_SIZE_MAX = 16 << 20
"""What a delta's bases may add up to."""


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
