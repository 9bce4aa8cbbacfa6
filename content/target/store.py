"""A client's side of one manifest: what it holds, where packets go, and when a file is whole.

A missing chunk is written straight to its home, which is its first place in a file that is being built. Once all
its packets are there it is hashed: from memory if they came together, or else read back. When every chunk of a file
is verified somewhere, those that lie elsewhere are copied in, and hashed again on the way. So each byte of a whole
file has matched the manifest. Where the home is the target itself, `gathering.py` holds the packets back until then.

Only the chunks of admitted files are wanted, so a subclass can keep within a disk's room or a pipe's window. It
says how files are opened, and what becomes of whole ones.

Chunks that come in a pack are hashed in memory, and then written to their homes.

`read`, `write` and `poll_news` belong to the network's thread. All else may run in one other.
"""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from enum import Enum, auto

import numpy as np

from ...base.arrays import Bools, Bytes, Ints, spans, starts_of
from ...base.errors import MalformedError
from ...base.platform.files import write_at, write_behind
from ...base.ranges import Ranges
from ..disk.index import Index
from ..disk.loops import count_off
from ..disk.meter import Meter
from ..disk.packets import Disk, Places
from ..formats.chunks import record_of
from ..formats.entries import joined
from ..formats.layout import Layout, Numbering, Uses
from ..formats.packs import News
from .choice import Choice
from .packs import PackWork
from .shortfall import ObstacleError, Shortfall

WRONG_CHECKSUM = "it keeps failing its checksum, so it has changed on the station or cannot be read there"

_FAILURES_MAX = 6
_WRITEBACK_SIZE = 8 << 20
# Repairs are decoded with packets this recent. Keeping older ones would only crowd out other programs' caches.
_CACHED_SIZE = 48 << 20
# If the disk's thread falls further behind, what has come is not kept in memory for it.
_UNHASHED_SIZE_MAX = 16 << 20
_FILES_PER_FLUSH = 2048


class _Change(Enum):
    GAINED = auto()
    WANTED = auto()
    DROPPED = auto()


class Store(ABC):
    def __init__(self, choice: Choice, numbering: Numbering, meter: Meter, shortfall: Shortfall) -> None:
        self._files, self._meter, self.shortfall = choice.files, meter, shortfall
        self._layout = layout = Layout(self._files, numbering.packet_size, choice.manifest.gaps)
        if layout.packet_count != numbering.packet_count:
            raise MalformedError("the station's manifest does not match its offer")
        shortfall.failed |= choice.failures
        # The first paths are those of the choice's files, the others are local files.
        self._places = Places(layout, [b""] * len(self._files))
        self._network_disk, self._work_disk = Disk(self._places), Disk(self._places)
        self.packs = PackWork(self._places, self._work_disk, choice.manifest.bases)
        self._unpacked = Ranges()
        """What packs have filled, until the network's thread has learnt of it. No plain packet may overwrite it."""
        self._locals: dict[int, tuple[bytes, bytes]] = {}
        self.disproved: set[tuple[bytes, bytes]] = set()
        """The root and path of each local file that did not hold what its index said."""
        self._verified = np.zeros(len(layout.chunk_sizes), bool)
        self._consulted = np.zeros_like(self._verified)
        self._was_evicted = np.zeros_like(self._verified)
        """What came for such a chunk may have gone to its earlier home, so only the disk can tell."""
        self._is_right = np.zeros(len(layout.chunk_of_use), bool)
        self._missing = layout.packet_counts.copy()
        self._uses_by_chunk, self._use_starts = np.zeros(0, np.int64), np.zeros_like(layout.packet_starts)
        """The uses in the files to be built, chunk after chunk, and where each chunk's begin."""
        self._waiting = np.zeros(len(self._files), np.int64)
        """For each file to be built, how many of its uses are of chunks that are not verified."""
        self._failures = Counter[int]()
        self._building: set[int] = set()
        self._ready: set[int] = set()
        self._completed: deque[list[tuple[int, memoryview | None]]] = deque()
        self._changes: deque[tuple[Ints, _Change, bool]] = deque()
        """With each, whether the chunks have failed their hash."""
        self._unflushed_size = self._worked_size = self.received_size = 0
        self.complete = False
        self.changed: list[bytes] = []
        """The paths that it has made, replaced or removed."""
        self.asked = layout.packets_of(layout.chunk_of_use[layout.uses.in_files(choice.wanted)])
        self.file_count = len(choice.wanted)
        self.total_size = int(layout.uses.file_sizes[choice.wanted].sum())

    @abstractmethod
    def _deliver(self, files: list[int]) -> None:
        """Take files whose chunks are all verified. Each ends in `_settle` or `_drop`, or becomes ready again."""

    @abstractmethod
    def _fail(self, file: int, error: OSError) -> None:
        """Give a file up with `_drop`, or raise."""

    @abstractmethod
    def _go_on(self) -> None:
        """Admit more files, or finish and set `complete`."""

    def _note_filled(self, file: int) -> None:  # noqa: B027
        """One write has filled a file with verified bytes, and it is still open. This may raise OSError."""

    def _find_local(self, indexes: Sequence[Index]) -> None:
        """Point each chunk that has no place yet at a local copy."""
        places, first = self._places, len(self._places.paths)
        names = [(index.root, path) for index in indexes for path in index.records]
        self._locals |= enumerate(names, first)
        places.paths += [joined(*name) for name in names]
        uses = Uses([file for index in indexes for file in index.files])
        self.packs.find_bases(uses, first)
        found, chunks = self._layout.find(uses)
        found, chunks = found[~self._verified[chunks]], chunks[~self._verified[chunks]]
        chunks, firsts = np.unique(chunks, return_index=True)
        places.files[chunks], places.offsets[chunks] = first + uses.files[found[firsts]], uses.offsets[found[firsts]]
        self._verified[chunks] = True

    def _note_right(self, uses: Ints) -> None:
        """These are known to lie, verified, in the files that will be built."""
        self._is_right[uses] = self._verified[self._layout.chunk_of_use[uses]] = True
        self._point(self._layout.chunk_of_use[uses], uses)

    def _expect(self, files: list[int], resumed: dict[int, Callable[[], int]]) -> None:
        """Name all files that will be built. Those that can be opened already are searched for what is right."""
        layout, uses = self._layout, self._layout.uses.in_files(sorted(files))
        self._uses_by_chunk = uses[layout.chunk_of_use[uses].argsort(kind="stable")]
        self._use_starts = starts_of(np.bincount(layout.chunk_of_use[uses], minlength=len(self._verified)))
        self._places.openers |= resumed
        with self._meter.measuring("checking", int(layout.uses.data_sizes[list(resumed)].sum())):
            for use in layout.uses.in_files(list(resumed)).tolist():
                chunk, size = layout.chunk_of_use[use], int(layout.uses.sizes[use])
                data = self._work_disk.read_at(int(layout.uses.files[use]), size, int(layout.uses.offsets[use]))
                if record_of(data) == layout.record(chunk):
                    self._is_right[use] = self._verified[chunk] = True
                    self._point(chunk, use)
                self._meter.advance(size)
        lacking = uses[~self._verified[layout.chunk_of_use[uses]]]
        self._waiting = np.bincount(layout.uses.files[lacking], minlength=len(self._files))
        self.needed_size = int(layout.chunk_sizes[np.unique(layout.chunk_of_use[lacking])].sum())
        self.holds = layout.packets_of(np.flatnonzero(self._verified))

    def _start(self) -> None:
        """Call this last in planning, when the first files are admitted."""
        self.wants = self.poll_news().wanted

    def _point(self, chunks: Ints | int, uses: Ints | int) -> None:
        with self._places.lock:
            self._places.files[chunks] = self._layout.uses.files[uses]
            self._places.offsets[chunks] = self._layout.uses.offsets[uses]

    def _admit(self, openers: dict[int, Callable[[], int]]) -> None:
        uses = self._layout.uses.in_files(sorted(openers))
        uses = uses[self._places.files[self._layout.chunk_of_use[uses]] < 0]
        homeless, firsts = np.unique(self._layout.chunk_of_use[uses], return_index=True)
        with self._places.lock:
            self._places.openers |= openers
            self._point(homeless, uses[firsts])
        self._building.update(openers)
        self._ready.update(file for file in openers if not self._waiting[file])
        self._note(homeless, _Change.WANTED)

    def _note(self, chunks: Ints, change: _Change, *, is_wrong: bool = False) -> None:
        if len(chunks):
            self._changes.append((chunks, change, is_wrong))

    def _defer_unbegun(self, file: int) -> Ints:
        """Cease to want the chunks at home in a file of which nothing has come, and return them. Call it in a poll."""
        is_unbegun = (self._missing == self._layout.packet_counts) & ~self._verified
        chunks = np.flatnonzero(is_unbegun & (self._places.files == file))
        self._note(chunks, _Change.DROPPED)
        return chunks

    def _want_again(self, deferred: Ints) -> None:
        self._note(deferred[~self._verified[deferred]], _Change.WANTED)

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        with self._places.lock:
            sizes, chunks = self._network_disk.read(packets, rows)
        self._consulted[chunks] = True
        return sizes

    def write(self, packets: Ints, rows: Bytes) -> None:
        """The rows must not change afterwards."""
        layout = self._layout
        with self._places.lock:
            if self._unpacked and (is_late := self._unpacked.contains(packets)).any():
                packets, rows = packets[~is_late], rows[~is_late]
            completed, size = count_off(self._missing, layout.packet_counts, *self._network_disk.write(packets, rows))
        self.received_size += size
        if completed:
            flat, width = rows.reshape(-1).data, layout.packet_size
            may_keep = self.received_size - self._worked_size < _UNHASHED_SIZE_MAX
            self._completed.append(
                [(chunk, flat[row * width :] if may_keep and row >= 0 else None) for chunk, row in completed]
            )

    @property
    def has_news(self) -> bool:
        return bool(self._changes or self.packs.results)

    @property
    def is_revised(self) -> bool:
        """Whether the news will take an announcement."""
        return any(change is not _Change.GAINED for _, change, _ in list(self._changes))

    def poll_news(self) -> News:
        packs = [self.packs.results.popleft() for _ in range(len(self.packs.results))]
        layout = self._layout
        gained = withdrawn = wanted = wrong = Ranges()
        while self._changes:
            chunks, change, is_wrong = self._changes.popleft()
            packets = layout.packets_of(chunks)
            wrong |= packets if is_wrong else Ranges()
            wanted = wanted | packets if change is _Change.WANTED else wanted - packets
            if change is _Change.GAINED:
                gained, withdrawn = gained | packets, withdrawn - packets
                early_sizes = (layout.packet_counts[chunks] - self._missing[chunks]) * layout.packet_size
                self.received_size += int((layout.chunk_sizes[chunks] - early_sizes).clip(0).sum())
                with self._places.lock:
                    self._unpacked -= packets
            else:
                gained, withdrawn = gained - packets, withdrawn | packets
                self._missing[chunks] = layout.packet_counts[chunks]
        self.needed_size = max(self.needed_size, self.received_size + (self.size_of(wanted) if wanted else 0))
        return News(gained, withdrawn, wanted, wrong, packs)

    @property
    def has_work(self) -> bool:
        return not self.complete and bool(self._completed or self._ready or self.packs.has_work or not self._building)

    @property
    def unfinished(self) -> list[bytes]:
        return [self._files[file].path for file in sorted(self._building)]

    def size_of(self, packets: Ranges) -> int:
        return self._layout.size_of(packets)

    def work(self) -> None:
        """Verify what has arrived and deliver whole files. This blocks on the disk."""
        self._worked_size = self.received_size
        completed = [chunk for _ in range(len(self._completed)) for chunk in self._completed.popleft()]
        with self._places.lock:
            failures = {file: error for file, error in self._network_disk.failures.items() if file in self._building}
        for file, error in failures.items():
            self._fail(file, error)
        self._verify(completed)
        if self.packs.has_work:
            self.packs.work(self._put)
            # The last steps can take minutes. The station must first hear that all has come, or it would give up.
            if not self._waiting.any():
                return
        self._deliver(sorted(self._ready.pop() for _ in range(min(len(self._ready), _FILES_PER_FLUSH))))
        self._go_on()

    def _put(self, chunks: Ints, content: bytes) -> None:
        """Write those of a pack's chunks that have a home and are not there yet."""
        layout, places, view = self._layout, self._places, memoryview(content)
        self._meter.advance()
        starts = starts_of(layout.chunk_sizes[chunks])
        is_due = (places.files[chunks] >= 0) & ~self._verified[chunks]
        with places.lock:
            self._unpacked |= layout.packets_of(chunks[is_due])
        failures = {}
        for start, stop in Ranges.of_ordered(np.flatnonzero(is_due)).edges.reshape(-1, 2).tolist():
            at = int(starts[start])
            for file, size, offset in places.stretches(chunks[start:stop]):
                try:
                    write_at(self._work_disk.descriptor(file), view[at : at + size], offset)
                    self._write_behind(file, offset, size)
                    if size == layout.uses.file_sizes[file]:
                        self._note_filled(file)
                except OSError as error:
                    failures[file] = error
                at += size
        is_lost = is_due & np.isin(places.files[chunks], list(failures))
        with places.lock:
            self._unpacked -= layout.packets_of(chunks[is_lost])
        self._mark(chunks[is_due & ~is_lost], verified=True)
        self._note(chunks[is_due & ~is_lost], _Change.GAINED)
        for file, failure in failures.items():
            if file in self._building:
                self._fail(file, failure)

    def _verify(self, completed: list[tuple[int, memoryview | None]]) -> None:
        good, bad, layout = list[int](), list[int](), self._layout
        for chunk, rows in completed:
            if (file := int(self._places.files[chunk])) < 0:
                continue
            size = int(layout.chunk_sizes[chunk])
            if rows is None or self._was_evicted[chunk]:
                is_good = self._read_verified(chunk) is not None
            else:
                is_good = record_of(rows[:size]) == layout.record(chunk)
            if is_good:
                self._write_behind(file, int(self._places.offsets[chunk]), size)
            (good if is_good else bad).append(chunk)
        self._mark(np.array(good, np.int64), verified=True)
        if not bad:
            return
        # A cache file that changed after it was announced spoils whatever is decoded with it.
        suspects = np.flatnonzero(self._consulted & self._verified)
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
        places = self._places
        data = self._work_disk.read_at(int(places.files[chunk]), self._layout.chunk_sizes[chunk], places.offsets[chunk])
        return data if record_of(data) == self._layout.record(chunk) else None

    def _uses_of(self, chunks: Ints) -> Ints:
        starts = self._use_starts[chunks]
        return self._uses_by_chunk[spans(starts, self._use_starts[chunks + 1] - starts)]

    def _next_use(self, chunk: int) -> int | None:
        uses = self._uses_by_chunk[self._use_starts[chunk] : self._use_starts[chunk + 1]]
        return next((int(use) for use in uses if self._layout.uses.files[use] in self._building), None)

    def _mark(self, chunks: Ints, *, verified: bool) -> None:
        chunks = np.unique(chunks[self._verified[chunks] != verified])
        self._verified[chunks] = verified
        files = self._layout.uses.files[self._uses_of(chunks)]
        np.add.at(self._waiting, files, -1 if verified else 1)
        if verified:
            self._ready.update(self._building.intersection(files[self._waiting[files] == 0].tolist()))
        else:
            self._ready.difference_update(files.tolist())

    def _discard(self, chunk: int) -> None:
        """Take back a chunk that is not what it should be."""
        if (file := int(self._places.files[chunk])) < 0:
            return
        if file in self._locals:
            self.disproved.add(self._locals[file])
        self._is_right[self._uses_of(np.array([chunk]))] = False
        self._evict(np.array([chunk]), is_wrong=True)
        self._failures[chunk] += 1
        while self._failures[chunk] >= _FAILURES_MAX and (use := self._next_use(chunk)) is not None:
            self._fail(int(self._layout.uses.files[use]), ObstacleError(WRONG_CHECKSUM))

    def _evict(self, chunks: Ints, *, is_wrong: bool = False) -> None:
        """Cease to hold these chunks where they lie, and want again those that an admitted file needs."""
        self._mark(chunks, verified=False)
        self._was_evicted[chunks] = True
        with self._places.lock:
            self._places.files[chunks] = -1
            for chunk in chunks.tolist():
                if (use := self._next_use(chunk)) is not None:
                    self._point(chunk, use)
        has_home = self._places.files[chunks] >= 0
        self._note(chunks[has_home], _Change.WANTED, is_wrong=is_wrong)
        self._note(chunks[~has_home], _Change.DROPPED, is_wrong=is_wrong)

    def _is_home(self, chosen: Ints) -> Bools:
        """For each of these uses, whether it is the place where its chunk is kept."""
        places, uses, chunks = self._places, self._layout.uses, self._layout.chunk_of_use[chosen]
        is_home: Bools = (places.files[chunks] == uses.files[chosen]) & (places.offsets[chunks] == uses.offsets[chosen])
        return is_home

    def _assemble(self, files: Collection[int]) -> list[int]:
        """Copy in the chunks that lie elsewhere. Return the files that are then whole."""
        layout, uses = self._layout, self._layout.uses
        due = uses.in_files(list(files))
        due = due[~self._is_home(due) & ~self._is_right[due]]
        with self._meter.measuring("copying", int(uses.sizes[due].sum())):
            for use, file, chunk in zip(
                *(a.tolist() for a in (due, uses.files[due], layout.chunk_of_use[due])), strict=True
            ):
                if file in self._building and self._verified[chunk]:
                    self._copy(chunk, use)
                self._meter.advance(int(uses.sizes[use]))
        return [file for file in files if file in self._building and not self._waiting[file]]

    def _copy(self, chunk: int, use: int) -> bool:
        file, offset = int(self._layout.uses.files[use]), int(self._layout.uses.offsets[use])
        if (data := self._read_verified(chunk)) is None:
            self._discard(chunk)
            return False
        try:
            write_at(self._work_disk.descriptor(file), data, offset)
            self._write_behind(file, offset, len(data))
            if len(data) == self._layout.uses.file_sizes[file]:
                self._note_filled(file)
        except OSError as error:
            self._fail(file, error)
            return False
        self._is_right[use] = True
        return True

    def _settle(self, paths: dict[int, bytes]) -> None:
        """These whole files now lie at these paths, and serve as side information from there."""
        own = self._layout.uses.in_files(list(paths))
        with self._places.lock:
            for file, path in paths.items():
                self._places.paths[file] = path
                self._close(file)
            self._point(self._layout.chunk_of_use[own], own)
        self._building.difference_update(paths)
        self.changed += [self._files[file].path for file in paths]

    def _drop(self, file: int) -> None:
        """Let go of an admitted file. The verified chunks in it move to other files that need them."""
        self._building.remove(file)
        self._ready.discard(file)
        chunks = np.unique(self._layout.chunk_of_use[self._layout.uses.in_file(file)])
        for chunk in chunks[(self._places.files[chunks] == file) & self._verified[chunks]].tolist():
            if (use := self._next_use(chunk)) is not None and self._copy(chunk, use):
                self._point(chunk, use)
        self._evict(chunks[self._places.files[chunks] == file])
        self._close(file)

    def _close(self, file: int) -> None:
        with self._places.lock:
            self._places.openers.pop(file, None)
            self._network_disk.release(file)
            self._work_disk.release(file)

    def close(self) -> None:
        with self._places.lock:
            self._network_disk.close()
            self._work_disk.close()
