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
