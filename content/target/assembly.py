"""Tracks where each chunk of a manifest lies, verifies it, and assembles whole files for a target.

A *use* is one occurrence of a chunk in a file. A target *admits* the files that it has room for, and only their chunks
are wanted. A missing chunk is written straight to its *home*, which is its first use in an admitted file. Once all its
packets are there it is hashed: from memory if they came together, or else read back. Chunks that come in a pack are
hashed in memory, and then written to their homes.

When every chunk of a file is verified somewhere, those that lie elsewhere are copied in, and hashed again on the way.
So each byte of a whole file has matched the manifest. A chunk that fails its hash is *evicted*, and wanted again.

Files are numbered by their places in the choice. Local files, which are only read, get the numbers after those.
"""

from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from enum import Enum, auto
from typing import Protocol

import numpy as np

from ...base.arrays import Bools, Ints, spans, starts_of
from ...base.errors import MalformedError
from ...base.platform.files import write_at, write_behind
from ...base.ranges import Ranges
from ..disk.index import Index
from ..disk.meter import Meter
from ..disk.packets import Disk, Places
from ..formats.chunks import record_of
from ..formats.entries import joined
from ..formats.layout import Layout, Numbering, Uses
from ..formats.skipped import WRONG_CHECKSUM
from .choice import Choice
from .gathering import GatheringDisk
from .packs import PackWork
from .shortfall import ObstacleError, Shortfall

# A file is given up when one of its chunks has failed its hash this often.
_FAILURES_MAX = 6
# The disk is asked to start writing each time that this much has come.
_WRITEBACK_SIZE = 8 << 20
# Repairs are decoded with packets this recent. Keeping older ones would only crowd out other programs' caches.
_CACHED_SIZE = 48 << 20


class Target(Protocol):
    """Where whole files go: a folder, a device or a stream. It plans when it is made, and admits its first files."""

    assembly: "Assembly"
    shortfall: Shortfall
    changed: Sequence[bytes] = ()
    """The paths that it has made, replaced or removed."""
    removed_count: int = 0

    def prepare(self, file: int) -> bool:
        """Finish a file early, while it is still open after its last write. Return whether it did, or raise OSError."""
        return False

    def deliver(self, files: list[int]) -> None:
        """Take files whose chunks are all verified. Each must be settled, finished or dropped, or wait for a chunk."""

    def fail(self, file: int, error: OSError) -> None:
        """Drop a file that cannot be built, or raise JobError to end the delivery."""

    def advance(self) -> bool:
        """Admit more files, or take the last steps. Return whether the delivery is complete."""

    def close(self) -> None:
        """Release what was held for this delivery."""
        self.assembly.close()


class Change(Enum):
    """What has become of some chunks, for the station to hear."""

    GAINED = auto()
    WANTED = auto()
    DROPPED = auto()


class Assembly:
    """The chunks of one delivery. Others may read its attributes, and change them through its methods."""

    def __init__(
        self, target: Target, choice: Choice, numbering: Numbering, meter: Meter, *, in_place: int | None = None
    ) -> None:
        """`in_place` names a file that has no stage, so that only verified bytes may be written to it."""
        self._target, self.choice, self._meter = target, choice, meter
        self.in_place = in_place
        self.layout = layout = Layout(choice.files, numbering.packet_size, choice.manifest.gaps)
        if layout.packet_count != numbering.packet_count:
            raise MalformedError("the station's manifest does not match its offer")
        self.places = Places(layout, [b""] * len(choice.files))
        self.network_disk = Disk(self.places) if in_place is None else GatheringDisk(self.places)
        self._work_disk = Disk(self.places)
        self.packs = PackWork(self.places, self._work_disk, choice.manifest.bases)
        self.unpacked = Ranges()
        """What packs have filled, until the network's thread has learnt of it. No plain packet may overwrite it."""
        self.local_files: dict[int, tuple[bytes, bytes]] = {}
        """The root and path of each local file."""
        self.disproved: set[tuple[bytes, bytes]] = set()
        """The root and path of each local file that did not hold what its index said."""
        self.verified = np.zeros(len(layout.chunk_sizes), bool)
        self._consulted = np.zeros_like(self.verified)
        """For each chunk, whether it has been read as side information since it was last checked."""
        self._was_evicted = np.zeros_like(self.verified)
        """Packets of an evicted chunk may have gone to its earlier home, so it must be read back to be verified."""
        self.is_right = np.zeros(len(layout.chunk_of_use), bool)
        """For each use, whether it is known to hold its chunk already."""
        self._uses_by_chunk = np.zeros(0, np.int64)
        """The uses in the files to be built, chunk after chunk."""
        self._use_starts = np.zeros_like(layout.packet_starts)
        self.waiting = np.zeros(len(choice.files), np.int64)
        """For each file to be built, how many of its uses are of chunks that are not verified."""
        self._failures = Counter[int]()
        self.building: set[int] = set()
        """The files that are admitted, and not yet delivered."""
        self._ready: set[int] = set()
        self.prepared: set[int] = set()
        """The files that `Target.prepare` has finished, and that have lost no chunk since."""
        self._arrivals: deque[list[tuple[int, memoryview | None]]] = deque()
        self.changes: deque[tuple[Ints, Change, bool]] = deque()
        """Each item has chunks, what has become of them, and whether they have failed their hash."""
        self._unflushed_size = self.needed_size = self.drafted_size = 0

    def find_local(self, indexes: Sequence[Index]) -> None:
        """Point each chunk that has no place yet at a local copy."""
        places, first = self.places, len(self.places.paths)
        names = [(index.root, path) for index in indexes for path in index.records]
        self.local_files |= enumerate(names, first)
        places.paths += [joined(*name) for name in names]
        uses = Uses([file for index in indexes for file in index.files])
        self.packs.find_bases(uses, first)
        found, chunks = self.layout.find(uses)
        is_new = ~self.verified[chunks]
        found, chunks = found[is_new], chunks[is_new]
        chunks, firsts = np.unique(chunks, return_index=True)
        places.files[chunks], places.offsets[chunks] = first + uses.files[found[firsts]], uses.offsets[found[firsts]]
        self.verified[chunks] = True

    def adopt(self, openers: dict[int, Callable[[], int]], uses: Ints, drafted_size: int) -> None:
        """Take over files that drafts have begun, with the uses that are verified in them and the bytes that came."""
        self.places.openers |= openers
        self.needed_size = self.drafted_size = drafted_size
        self.is_right[uses] = self.verified[self.layout.chunk_of_use[uses]] = True
        self._point(self.layout.chunk_of_use[uses], uses)

    def expect(self, files: list[int], resumed: dict[int, Callable[[], int]]) -> None:
        """Name all files that will be built. `resumed` opens those that exist, to find the chunks that they have."""
        layout, uses = self.layout, self.layout.uses.in_files(sorted(files))
        self._uses_by_chunk = uses[layout.chunk_of_use[uses].argsort(kind="stable")]
        self._use_starts = starts_of(np.bincount(layout.chunk_of_use[uses], minlength=len(self.verified)))
        self.places.openers |= resumed
        with self._meter.measuring("checking", int(layout.uses.data_sizes[list(resumed)].sum())):
            for use in layout.uses.in_files(list(resumed)).tolist():
                chunk, size = layout.chunk_of_use[use], int(layout.uses.sizes[use])
                data = self._work_disk.read_at(int(layout.uses.files[use]), size, int(layout.uses.offsets[use]))
                if record_of(data) == layout.record(chunk):
                    self.is_right[use] = self.verified[chunk] = True
                    self._point(chunk, use)
                self._meter.advance(size)
        lacking = uses[~self.verified[layout.chunk_of_use[uses]]]
        self.waiting = np.bincount(layout.uses.files[lacking], minlength=len(self.choice.files))
        self.needed_size += int(layout.chunk_sizes[np.unique(layout.chunk_of_use[lacking])].sum())

    def _point(self, chunks: Ints | int, uses: Ints | int) -> None:
        """Make these uses the homes of these chunks."""
        with self.places.lock:
            self.places.files[chunks] = self.layout.uses.files[uses]
            self.places.offsets[chunks] = self.layout.uses.offsets[uses]

    def admit(self, openers: dict[int, Callable[[], int]]) -> None:
        """Begin to build files, each with a function that opens it. Their missing chunks become wanted."""
        uses = self.layout.uses.in_files(sorted(openers))
        uses = uses[self.places.files[self.layout.chunk_of_use[uses]] < 0]
        homeless, firsts = np.unique(self.layout.chunk_of_use[uses], return_index=True)
        with self.places.lock:
            self.places.openers |= openers
            self._point(homeless, uses[firsts])
        self.building.update(openers)
        self._ready.update(file for file in openers if not self.waiting[file])
        self.note_change(homeless, Change.WANTED)

    def note_change(self, chunks: Ints, change: Change, *, is_wrong: bool = False) -> None:
        if len(chunks):
            self.changes.append((chunks, change, is_wrong))

    def take_changes(self) -> Iterator[tuple[Ints, Change, bool]]:
        while self.changes:
            yield self.changes.popleft()

    def note_consulted(self, chunks: Ints) -> None:
        self._consulted[chunks] = True

    def note_gain_reported(self, packets: Ranges) -> None:
        """The core now holds these unpacked packets, so it will not write them again."""
        with self.places.lock:
            self.unpacked -= packets

    def note_arrivals(self, chunks: list[tuple[int, memoryview | None]]) -> None:
        """Queue chunks whose packets have all come. Each has its bytes, if those are still in memory."""
        self._arrivals.append(chunks)

    @property
    def has_work(self) -> bool:
        return bool(self._arrivals or self._ready or self.packs.has_work or not self.building)

    def is_whole(self, file: int) -> bool:
        """Whether a file is being built, and all of its chunks are verified."""
        return file in self.building and not self.waiting[file]

    def offer_again(self, file: int) -> None:
        """Have a file passed to `Target.deliver` again, if it is whole."""
        if self.is_whole(file):
            self._ready.add(file)

    def take_ready(self, count_max: int) -> list[int]:
        return sorted(self._ready.pop() for _ in range(min(len(self._ready), count_max)))

    def descriptor(self, file: int) -> int:
        return self._work_disk.descriptor(file)

    def prepare(self, file: int) -> None:
        if self._target.prepare(file):
            self.prepared.add(file)

    def fail_unwritable(self) -> None:
        """Give up the files to which the network's thread could not write."""
        with self.places.lock:
            failures = {file: error for file, error in self.network_disk.failures.items() if file in self.building}
        for file, error in failures.items():
            self._target.fail(file, error)

    def put_unpacked(self, chunks: Ints, content: bytes) -> None:
        """Write those of a pack's chunks that have a home and are not there yet."""
        layout, places, view = self.layout, self.places, memoryview(content)
        self._meter.advance()
        starts = starts_of(layout.chunk_sizes[chunks])
        is_due = (places.files[chunks] >= 0) & ~self.verified[chunks]
        with places.lock:
            self.unpacked |= layout.packets_of(chunks[is_due])
        failures = {}
        for start, stop in Ranges.of_ordered(np.flatnonzero(is_due)).edges.reshape(-1, 2).tolist():
            at = int(starts[start])
            for file, size, offset in places.stretches(chunks[start:stop]):
                try:
                    write_at(self._work_disk.descriptor(file), view[at : at + size], offset)
                    self._write_behind(file, offset, size)
                    if size == layout.uses.file_sizes[file]:
                        self.prepare(file)
                except OSError as error:
                    failures[file] = error
                at += size
        is_lost = is_due & np.isin(places.files[chunks], list(failures))
        with places.lock:
            self.unpacked -= layout.packets_of(chunks[is_lost])
        self._mark(chunks[is_due & ~is_lost], verified=True)
        self.note_change(chunks[is_due & ~is_lost], Change.GAINED)
        for file, failure in failures.items():
            if file in self.building:
                self._target.fail(file, failure)

    def verify_arrivals(self) -> None:
        """Hash the chunks that have come."""
        completed = [chunk for _ in range(len(self._arrivals)) for chunk in self._arrivals.popleft()]
        layout = self.layout
        good, bad = list[int](), list[int]()
        for chunk, rows in completed:
            if (file := int(self.places.files[chunk])) < 0:
                continue
            size = int(layout.chunk_sizes[chunk])
            if rows is None or self._was_evicted[chunk]:
                is_good = self._read_verified(chunk) is not None
            else:
                is_good = record_of(rows[:size]) == layout.record(chunk)
            if is_good:
                self._write_behind(file, int(self.places.offsets[chunk]), size)
            (good if is_good else bad).append(chunk)
        self._mark(np.array(good, np.int64), verified=True)
        if not bad:
            return
        # A cache file that changed after it was announced spoils whatever is decoded with it.
        suspects = np.flatnonzero(self._consulted & self.verified)
        self._consulted[suspects] = False
        for chunk in bad + [chunk for chunk in suspects.tolist() if self._read_verified(chunk) is None]:
            self._discard(chunk)

    def _write_behind(self, file: int, offset: int, size: int) -> None:
        self._unflushed_size += size
        if self._unflushed_size >= _WRITEBACK_SIZE:
            self._unflushed_size = 0
            write_behind(self._work_disk.descriptor(file), offset - _CACHED_SIZE)

    def _read_verified(self, chunk: int) -> bytes | None:
        self._meter.advance()
        places = self.places
        data = self._work_disk.read_at(int(places.files[chunk]), self.layout.chunk_sizes[chunk], places.offsets[chunk])
        return data if record_of(data) == self.layout.record(chunk) else None

    def _uses_of(self, chunks: Ints) -> Ints:
        starts = self._use_starts[chunks]
        return self._uses_by_chunk[spans(starts, self._use_starts[chunks + 1] - starts)]

    def _next_use(self, chunk: int) -> int | None:
        """The chunk's first use in a file that is being built."""
        uses = self._uses_by_chunk[self._use_starts[chunk] : self._use_starts[chunk + 1]]
        return next((int(use) for use in uses if self.layout.uses.files[use] in self.building), None)

    def _mark(self, chunks: Ints, *, verified: bool) -> None:
        chunks = np.unique(chunks[self.verified[chunks] != verified])
        self.verified[chunks] = verified
        files = self.layout.uses.files[self._uses_of(chunks)]
        np.add.at(self.waiting, files, -1 if verified else 1)
        if verified:
            self._ready.update(self.building.intersection(files[self.waiting[files] == 0].tolist()))
        else:
            self._ready.difference_update(files.tolist())

    def _discard(self, chunk: int) -> None:
        """Take back a chunk that is not what it should be."""
        if (file := int(self.places.files[chunk])) < 0:
            return
        if file in self.local_files:
            self.disproved.add(self.local_files[file])
        self.is_right[self._uses_of(np.array([chunk]))] = False
        self.evict(np.array([chunk]), is_wrong=True)
        self._failures[chunk] += 1
        if self._failures[chunk] >= _FAILURES_MAX:
            while (use := self._next_use(chunk)) is not None:
                self._target.fail(int(self.layout.uses.files[use]), ObstacleError(WRONG_CHECKSUM))

    def evict(self, chunks: Ints, *, is_wrong: bool = False) -> None:
        """Cease to hold these chunks where they lie, and want again those that an admitted file needs."""
        self.prepared.difference_update(self.layout.uses.files[self._uses_of(chunks)].tolist())
        self._mark(chunks, verified=False)
        self._was_evicted[chunks] = True
        with self.places.lock:
            self.places.files[chunks] = -1
            for chunk in chunks.tolist():
                if (use := self._next_use(chunk)) is not None:
                    self._point(chunk, use)
        has_home = self.places.files[chunks] >= 0
        self.note_change(chunks[has_home], Change.WANTED, is_wrong=is_wrong)
        self.note_change(chunks[~has_home], Change.DROPPED, is_wrong=is_wrong)

    def is_home(self, chosen: Ints) -> Bools:
        """For each of these uses, whether it is the place where its chunk is kept."""
        places, uses, chunks = self.places, self.layout.uses, self.layout.chunk_of_use[chosen]
        is_home: Bools = (places.files[chunks] == uses.files[chosen]) & (places.offsets[chunks] == uses.offsets[chosen])
        return is_home

    def assemble(self, files: Collection[int]) -> list[int]:
        """Copy in the chunks that lie elsewhere. Return the files that are then whole."""
        layout, uses = self.layout, self.layout.uses
        due = uses.in_files(list(files))
        due = due[~self.is_home(due) & ~self.is_right[due]]
        chunks = layout.chunk_of_use[due]
        with self._meter.measuring("copying", int(uses.sizes[due].sum())):
            for use, file, chunk in zip(due.tolist(), uses.files[due].tolist(), chunks.tolist(), strict=True):
                if file in self.building and self.verified[chunk]:
                    self._copy(chunk, use)
                self._meter.advance(int(uses.sizes[use]))
        return [file for file in files if self.is_whole(file)]

    def _copy(self, chunk: int, use: int) -> bool:
        """Copy a chunk to one of its uses, and return whether that worked."""
        file, offset = int(self.layout.uses.files[use]), int(self.layout.uses.offsets[use])
        if (data := self._read_verified(chunk)) is None:
            self._discard(chunk)
            return False
        try:
            write_at(self._work_disk.descriptor(file), data, offset)
            self._write_behind(file, offset, len(data))
            if len(data) == self.layout.uses.file_sizes[file]:
                self.prepare(file)
        except OSError as error:
            self._target.fail(file, error)
            return False
        self.is_right[use] = True
        return True

    def settle(self, paths: dict[int, bytes]) -> None:
        """Count whole files as delivered to these paths. They serve as side information from there."""
        own = self.layout.uses.in_files(list(paths))
        with self.places.lock:
            for file, path in paths.items():
                self.places.paths[file] = path
                self.close_file(file)
            self._point(self.layout.chunk_of_use[own], own)
        self.building.difference_update(paths)

    def finish(self, files: list[int]) -> None:
        """Count whole files as delivered, where they lie."""
        self.building.difference_update(files)

    def move_local(self, file: int, path: bytes) -> None:
        """Read a local file by another of its names from now on."""
        self.places.paths[file] = path

    def drop(self, file: int) -> None:
        """Let go of an admitted file. The verified chunks in it move to other files that need them."""
        self.building.remove(file)
        self._ready.discard(file)
        chunks = np.unique(self.layout.chunk_of_use[self.layout.uses.in_file(file)])
        for chunk in chunks[(self.places.files[chunks] == file) & self.verified[chunks]].tolist():
            if (use := self._next_use(chunk)) is not None and self._copy(chunk, use):
                self._point(chunk, use)
        self.evict(chunks[self.places.files[chunks] == file])
        self.close_file(file)

    def close_file(self, file: int) -> None:
        """Close a file, and write to it no more."""
        with self.places.lock:
            self.places.openers.pop(file, None)
            self.release(file)

    def release(self, file: int) -> None:
        """Close a file's descriptors. It is opened again when needed."""
        with self.places.lock:
            self.network_disk.release(file)
            self._work_disk.release(file)

    def close(self) -> None:
        with self.places.lock:
            self.network_disk.close()
            self._work_disk.close()
