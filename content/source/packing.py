"""The slow work behind compression: finding out which chunks shrink, and making packs. It runs in any threads."""

import contextlib
import time

import numpy as np

from ...base.arrays import spans
from ...base.ranges import Ranges
from ..disk.packets import Disk, Places
from ..formats.compression import compress
from ..formats.packs import Job, Packed, Packing, Recipe, Result, Survey, Surveyed
from .bases import Bases

# A survey reads a few packets at each step, and judges a block of a few steps. That is 1.6% of the data.
_SAMPLE_PACKETS, _STEP_PACKETS, _BLOCK_STEPS = 3, 192, 4
# A smaller saving does not pay for the work on both sides.
_SHARE_MAX = 0.97
# The bytes of a datagram's headers. A pack also saves those of small files, as it fills its datagrams.
_HEADERS_SIZE = 63


class Packer:
    def __init__(self, places: Places, bases: Bases) -> None:
        self._places, self._layout, self._bases = places, places.layout, bases

    def run(self, job: Job) -> Result:
        with contextlib.closing(Disk(self._places, open_max=1)) as disk:
            return self._survey(job, disk) if isinstance(job, Survey) else self._pack(job, disk)

    def _survey(self, job: Survey, disk: Disk) -> Surveyed:
        layout, chunks = self._layout, job.chunks.numbers()
        counts = layout.packet_counts[chunks]
        ends = counts.cumsum()
        places = np.arange(min(_STEP_PACKETS, ends[-1]) // 2, ends[-1], _STEP_PACKETS)
        places = spans(places, np.minimum(ends[-1] - places, _SAMPLE_PACKETS))
        sampled = ends.searchsorted(places, "right")
        rows = np.empty((len(places), layout.packet_size), np.uint8)
        sizes = disk.read(layout.packet_starts[chunks[sampled]] + places - (ends - counts)[sampled], rows)[0]
        is_data, block_size = np.arange(layout.packet_size) < sizes[:, None], _BLOCK_STEPS * _SAMPLE_PACKETS
        verdicts = []
        for block in (slice(start, start + block_size) for start in range(0, len(places), block_size)):
            sample = rows[block][is_data[block]].tobytes()
            pays = self._pays(len(compress(sample, 1)), len(sample), len(sizes[block]))
            verdicts.append(pays or self._bases.resemble(sample))
        shrinks = np.convolve(verdicts, [1, 1, 1])[1:-1] > 0  # A block beside one that shrinks probably does in part.
        blocks = np.minimum((ends - counts) // (_BLOCK_STEPS * _STEP_PACKETS), len(shrinks) - 1)
        return Surveyed(Ranges.of_ordered(chunks[~shrinks[blocks]]))

    def _pack(self, job: Packing, disk: Disk) -> Packed:
        started_ns, chunks = time.thread_time_ns(), job.chunks.numbers()
        content = disk.read_chunks(chunks)
        bases = self._bases.choose(content, job.allowed_bases)
        data = compress(content, job.level, self._bases.read(bases))
        is_whole = len(content) == self._layout.chunk_sizes[chunks].sum()
        pays = is_whole and self._pays(len(data), len(content), int(self._layout.packet_counts[chunks].sum()))
        recipe = Recipe(job.chunks, Ranges.of_ordered(bases), job.level)
        return Packed(recipe, data if pays else None, time.thread_time_ns() - started_ns)

    def _pays(self, packed_size: int, plain_size: int, plain_count: int) -> bool:
        packed_count = -(-packed_size // self._layout.packet_size)
        return packed_size + _HEADERS_SIZE * packed_count < _SHARE_MAX * (plain_size + _HEADERS_SIZE * plain_count)
