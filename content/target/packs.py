"""A store's work on packs: inflating those that have come, and rebuilding others from the chunks that it has."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ...base.arrays import Ints
from ...base.errors import MalformedError
from ...base.ranges import Ranges
from ...codec.batch import MemoryPackets
from ..disk.packets import Disk, Places
from ..formats.chunks import matches
from ..formats.compression import compress, inflate
from ..formats.layout import Uses
from ..formats.packs import BASE_SIZE_MAX, CONTENT_SIZE_MAX, KEY, PackResult, Recipe, Segments

# The station hears of the work after this much of it at the latest.
_TURN_SIZE = 16 << 20


class PackWork:
    """A queue of work on packs. The network's thread fills it and takes the results, and the disk's thread works."""

    def __init__(self, places: Places, disk: Disk, base_keys: bytes) -> None:
        self._layout, self._disk, self._base_keys = places.layout, disk, base_keys
        self._base_sizes = np.frombuffer(base_keys, KEY)["size"].astype(np.int64)
        self._base_files, self._base_offsets = np.full((2, len(self._base_sizes)), -1, np.int64)
        self._bases_by_file: dict[int, list[int]] = {}
        self._queue: deque[tuple[int, Recipe, memoryview | None]] = deque()
        self.results: deque[PackResult] = deque()

    def find_bases(self, uses: Uses, first_file: int) -> None:
        """Look for the bases of deltas in local files, whose numbers begin at `first_file`."""
        if not self._base_keys or not len(uses.keys):
            return
        segments = Segments(uses)
        for base, segment in zip(*(found.tolist() for found in segments.find(self._base_keys)), strict=True):
            if self._base_files[base] < 0:
                file = self._base_files[base] = first_file + int(segments.files[segment])
                self._base_offsets[base] = segments.offsets[segment]
                self._bases_by_file.setdefault(file, []).append(base)

    def has_bases_in(self, file: int) -> bool:
        return file in self._bases_by_file

    def forget_bases_in(self, file: int) -> None:
        self._base_files[self._bases_by_file.pop(file, [])] = -1

    @property
    def bases(self) -> Ranges:
        return Ranges.of_ordered(np.flatnonzero(self._base_files >= 0))

    def packets_of(self, recipe: Recipe) -> Ranges:
        """The plain packets that a pack stands for. Raises MalformedError if there can be no such pack."""
        sizes = self._layout.chunk_sizes
        if not 0 < recipe.chunks.stop <= len(sizes) or recipe.bases.stop > len(self._base_sizes):
            raise MalformedError("a pack names what is not in the manifest")
        chunks = recipe.chunks.numbers()
        if sizes[chunks].sum() > CONTENT_SIZE_MAX or self._base_sizes[recipe.bases.numbers()].sum() > BASE_SIZE_MAX:
            raise MalformedError("a pack is too large")
        return self._layout.packets_of(chunks)

    def room_for(self, recipe: Recipe, size: int) -> MemoryPackets:
        return MemoryPackets(size, self._layout.packet_size)

    def unpack(self, first: int, recipe: Recipe, data: memoryview) -> None:
        self._queue.append((first, recipe, data))

    def rebuild(self, first: int, recipe: Recipe) -> None:
        self._queue.append((first, recipe, None))

    @property
    def has_work(self) -> bool:
        return bool(self._queue)

    def work(self, put: Callable[[Ints, bytes], None]) -> None:
        """Take one turn at the queue. `put` gets the chunks that have matched their hashes, end to end."""
        size = 0
        while self._queue and size < _TURN_SIZE:
            first, recipe, data = self._queue.popleft()
            chunks, base = recipe.chunks.numbers(), self._read_bases(recipe.bases)
            size += int(self._layout.chunk_sizes[chunks].sum())
            if data is None:
                self.results.append(
                    PackResult(first, True, compress(self._disk.read_chunks(chunks), recipe.level, base))
                )
            elif (content := self._verified(chunks, data, base)) is None:
                self.results.append(PackResult(first, False))
            else:
                put(chunks, content)
                self.results.append(PackResult(first, True))

    def _verified(self, chunks: Ints, data: memoryview, base: bytes) -> bytes | None:
        try:
            content = inflate(data, int(self._layout.chunk_sizes[chunks].sum()), base)
        except MalformedError:
            return None
        return content if matches(content, self._layout.records(chunks)) else None

    def _read_bases(self, bases: Ranges) -> bytes:
        numbers = bases.numbers()
        columns = self._base_files[numbers], self._base_sizes[numbers], self._base_offsets[numbers]
        return b"".join(map(self._disk.read_at, *(column.tolist() for column in columns)))
