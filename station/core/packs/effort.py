"""How hard to compress: as hard as the free cores can while they keep the link busy.

One compression serves every client, so on a narrow link a high level pays. On a fast one it would hold the link up.
The choice rests on what compressing has cost so far, how much the data has shrunk, and the rate.
"""

import msgspec

from ....base.clock import SECOND_NS
from ....content.formats.compression import LEVEL_USUAL

# The CPU time of each level, against level 3's, on packs of 4 MiB from a software tree.
_COSTS = {1: 0.6, LEVEL_USUAL: 1, 5: 2, 7: 3.3, 9: 4.5, 15: 20, 19: 60}
# Data varies, so a level is chosen that leaves a part of the free cores unused.
_CORE_SHARE = 0.6
# Level 1 sends a sixth more than level 3. That is worth it only if level 3 would deliver less than this many times
# what the link does alone.
_SPEED_UP_MIN = 3
# A job this short may end before the link's rate is known. A higher level costs it a third of a second at most.
_SHORT_SIZE = 48 << 20
_SHORT_LEVEL = 5
# The estimates follow about this many recent bytes.
_MEMORY_SIZE = 16 << 20


class Link(msgspec.Struct, frozen=True):
    """What is known of the link's rate, to choose a level by."""

    rate: float
    """In bits a second."""
    is_known: bool
    """False while the rate is still being found, and may turn out to be far higher."""
    carried_rate: float
    """What the link has been seen to carry. Only that is a reason to compress less."""


class Effort:
    """Estimates what compression costs, and chooses zstd's level from that."""

    def __init__(self, level: int | None, workers: int) -> None:
        """A given `level` is kept. `workers` threads compress."""
        self._level, self.workers = level, workers
        self._free_cores = 0.0
        self._size = 0
        self._ns_per_byte = 5.0
        self.ratio = 0.3
        """The compressed size over the plain one."""

    def note(self, level: int, size: int, packed_size: int, cpu_ns: int) -> None:
        self._size = min(self._size, _MEMORY_SIZE) + size
        weight = size / max(self._size, 1)
        self._ns_per_byte += weight * (cpu_ns / max(size, 1) / _COSTS.get(level, 1) - self._ns_per_byte)
        self.ratio += weight * (max(packed_size / max(size, 1), 0.001) - self.ratio)

    def note_free_cores(self, count: float) -> None:
        """How many cores are idle or compress."""
        self._free_cores = min(count, self.workers)

    def is_outrun(self, link: Link) -> bool:
        """Whether the link would carry the plain data sooner than it can be compressed at all."""
        return self._level is None and self._cores(1, link.carried_rate) > self.workers

    def level(self, link: Link, job_size: int | None = None, packs_per_slot: int = 1) -> int:
        """The level to use. `job_size` is all that a client needs. Coding sends several packs in a slot."""
        if self._level is not None:
            return self._level
        if _SPEED_UP_MIN * self._cores(LEVEL_USUAL, link.carried_rate) > self.workers:
            return 1
        cores = _CORE_SHARE * self._free_cores * self.ratio / packs_per_slot if link.is_known and self._size else 0
        least = _SHORT_LEVEL if job_size is not None and job_size * packs_per_slot <= _SHORT_SIZE else LEVEL_USUAL
        return max([least, *(level for level in _COSTS if self._cores(level, link.rate) <= cores)])

    def _cores(self, level: int, rate: float) -> float:
        """How many cores it takes to compress plain bytes at this rate."""
        return _COSTS[level] * self._ns_per_byte * rate / (8 * SECOND_NS)
