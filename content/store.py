"""A client's side of one manifest: what it holds, where packets go, and when a file is whole.

A missing chunk is written straight to its first place in a staged file. Once all its packets are
there it is read back and hashed. When every chunk of a file is verified somewhere, those that lie
elsewhere are copied in, and hashed again on the way; then the file is flushed and renamed. So each
byte of a delivered file has matched the manifest.

`read`, `write` and `poll_damaged` belong to the network's thread. `work` may run in another.
"""

import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence

import numpy as np

from ..codec.arrays import Bytes, Ints, spans, starts_of
from ..codec.errors import JobError, MalformedError
from ..codec.jit import kernel
from ..codec.ranges import Ranges
from .chunks import record_of
from .destination import Destination, write_behind
from .disk import Disk, Places
from .index import Tree
from .layout import Layout, Uses
from .manifest import Manifest, shown
from .patterns import Choice

_FAILURES_MAX = 6
_WRITEBACK_SIZE = 8 << 20
# Repairs are decoded with packets this recent. Keeping older ones would only crowd out other programs' caches.
_CACHED_SIZE = 48 << 20
_FILES_PER_FLUSH = 2048


class Store:
    def __init__(
        self,
        manifest_bytes: bytes,
        packet_size: int,
        packet_count: int,
        choose: Callable[[Manifest], Choice],
        destination: Destination,
        trees: Sequence[Tree],
        stop: threading.Event,
    ) -> None:
        """Plan the delivery. The first of `trees` is the destination's own. `stop` interrupts slow work."""
        manifest = Manifest.parse(manifest_bytes)
        (self._files, self._folders, wanted) = choose(manifest)
        self._destination = destination
        self._layout = layout = Layout(self._files, packet_size, -(-len(manifest_bytes) // packet_size))
        if layout.packet_count != packet_count:
            raise MalformedError("the station's manifest does not match its offer")
        destination.check_case([*(folder.path for folder in self._folders), *(self._files[i].path for i in wanted)])
        present = {file.path: file.chunks for file in trees[0].manifest.files}
        self._in_place = [i for i in wanted if present.get(self._files[i].path) == self._files[i].chunks]
        self._unfinished = set(wanted).difference(self._in_place)

        # The first paths are the stages of the manifest's files, the others are local files.
        self._places = Places(layout, [b""] * len(self._files))
        self._network_disk = Disk(self._places)
        self._work_disk = Disk(self._places)
        self._sources = self._find_local(trees)
        self._verified = self._places.files >= 0
        self._consulted = np.zeros_like(self._verified)
        self._missing = layout.packet_counts.copy()
        self._failures = Counter[int]()
        self._unflushed_size = 0
        self._completed: deque[list[int]] = deque()
        self._damaged: deque[tuple[int, bool]] = deque()
        self._stop = stop
        self.complete = False

        uses = layout.uses.in_files(np.array(sorted(self._unfinished), np.int64))
        self._uses_by_chunk = uses[layout.chunk_of_use[uses].argsort(kind="stable")]
        self._use_starts = starts_of(np.bincount(layout.chunk_of_use[uses], minlength=len(self._verified)))
        needed = np.flatnonzero(np.diff(self._use_starts).astype(bool) & ~self._verified)
        self._make_home(needed, self._uses_by_chunk[self._use_starts[needed]])
        self._prepare_stages(needed)
        lacking = uses[~self._verified[layout.chunk_of_use[uses]]]
        self._waiting = np.bincount(layout.uses.files[lacking], minlength=len(self._files))
        self._ready = {file for file in self._unfinished if not self._waiting[file]}

        wanted_files = np.array(wanted, np.int64)
        self.asked = layout.packets_of(layout.chunk_of_use[layout.uses.in_files(wanted_files)])
        self.holds = layout.packets_of(np.flatnonzero(self._verified))
        self.wants = self.asked - self.holds
        self.file_count = len(wanted)
        self.total_size = int(layout.uses.file_sizes[wanted_files].sum())
        self.needed_size = layout.size_of(self.wants)
        self.received_size = 0

    def _find_local(self, trees: Sequence[Tree]) -> dict[bytes, int]:
        """Point each chunk at a local copy. Return the destination's files by path."""
        places, first = self._places, len(self._places.paths)
        files = [file for tree in trees for file in tree.manifest.files]
        places.paths += [tree.root + b"/" + file.path for tree in trees for file in tree.manifest.files]
        uses = Uses(files)
        found, chunks = self._layout.find(uses)
        chunks, firsts = np.unique(chunks, return_index=True)
        places.files[chunks] = first + uses.files[found[firsts]]
        places.offsets[chunks] = uses.offsets[found[firsts]]
        return {file.path: first + index for index, file in enumerate(trees[0].manifest.files)}

    def _make_home(self, chunks: Ints, uses: Ints) -> None:
        self._places.files[chunks] = self._layout.uses.files[uses]
        self._places.offsets[chunks] = self._layout.uses.offsets[uses]

    def _prepare_stages(self, needed: Ints) -> None:
        """Fail early if the files cannot be written, and take over what an earlier run staged."""
        destination, paths = self._destination, self._places.paths
        for file in self._unfinished:
            paths[file] = destination.stage_path(self._files[file])
        self._places.writable.update(self._unfinished)
        destination.clear_staging(keep=frozenset(paths[: len(self._files)]))
        staged = destination.open_staging() if self._unfinished else set()
        resumed = [file for file in self._unfinished if paths[file] in staged]
        staged_size = sum(512 * os.lstat(paths[file]).st_blocks for file in resumed)
        destination.check_room(int(self._layout.uses.file_sizes[list(self._unfinished)].sum()) - staged_size)
        destination.make_folders(self._folders)
        for file in self._unfinished:
            with destination.explaining(self._files[file].path):
                destination.replaced_mode(self._files[file].path)
        for chunk in needed[np.isin(self._places.files[needed], resumed)].tolist():
            self._verified[chunk] = self._read_verified(chunk) is not None

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        sizes, chunks = self._network_disk.read(packets, rows)
        self._consulted[chunks] = True
        return sizes

    def write(self, packets: Ints, rows: Bytes) -> None:
        with self._destination.explaining(b""):
            completed, size = _count_off(self._missing, *self._network_disk.write(packets, rows))
        self.received_size += size
        if len(completed):
            self._completed.append(completed.tolist())

    def poll_damaged(self) -> tuple[Ranges, Ranges]:
        """The packets that have turned out wrong, and those of them that are wanted again."""
        found = np.array([self._damaged.popleft() for _ in range(len(self._damaged))], np.int64).reshape(-1, 2)
        chunks, wanted = found[:, 0], found[found[:, 1] == 1, 0]
        self._missing[chunks] = self._layout.packet_counts[chunks]
        self.needed_size += int(self._layout.chunk_sizes[wanted].sum())
        return self._layout.packets_of(chunks), self._layout.packets_of(wanted)

    @property
    def has_work(self) -> bool:
        return bool(self._completed or self._ready or not (self._unfinished or self.complete))

    @property
    def unfinished(self) -> list[bytes]:
        return [self._files[file].path for file in sorted(self._unfinished)]

    def size_of(self, packets: Ranges) -> int:
        return self._layout.size_of(packets)

    @property
    def has_damage(self) -> bool:
        return bool(self._damaged)

    def work(self) -> None:
        """Verify what has arrived and deliver whole files. This blocks on the disk."""
        with self._destination.explaining(b""):
            self._verify([chunk for _ in range(len(self._completed)) for chunk in self._completed.popleft()])
            self._deliver([self._ready.pop() for _ in range(min(len(self._ready), _FILES_PER_FLUSH))])
        if not self._unfinished and not self.complete:
            for file in self._in_place:
                self._destination.stamp_in_place(self._files[file])
            self._destination.finish(self._folders)
            self.complete = True

    def _verify(self, chunks: list[int]) -> None:
        good, bad = [], []
        for chunk in chunks:
            if (data := self._read_verified(chunk)) is None:
                bad.append(chunk)
                continue
            good.append(chunk)
            self._unflushed_size += len(data)
            if self._unflushed_size >= _WRITEBACK_SIZE:
                self._unflushed_size = 0
                file = int(self._places.files[chunk])
                offset = int(self._places.offsets[chunk])
                write_behind(self._work_disk.descriptor(file), offset - _CACHED_SIZE)
        self._mark(np.array(good, np.int64), verified=True)
        if not bad:
            return
        # A cache file that changed after it was announced spoils whatever is decoded with it.
        suspects = np.flatnonzero(self._consulted & self._verified)
        self._consulted[suspects] = False
        bad += [chunk for chunk in suspects.tolist() if self._read_verified(chunk) is None]
        for chunk in bad:
            self._discard(chunk)

    def _read_verified(self, chunk: int) -> bytes | None:
        if self._stop.is_set():
            raise JobError("the transfer was stopped")
        data = self._work_disk.read_chunk(chunk)
        return data if record_of(data) == self._layout.record(chunk) else None

    def _uses_of(self, chunks: Ints) -> Ints:
        starts = self._use_starts[chunks]
        return self._uses_by_chunk[spans(starts, self._use_starts[chunks + 1] - starts)]

    def _mark(self, chunks: Ints, *, verified: bool) -> None:
        chunks = chunks[self._verified[chunks] != verified]
        self._verified[chunks] = verified
        files = self._layout.uses.files[self._uses_of(chunks)]
        np.add.at(self._waiting, files, -1 if verified else 1)
        if verified:
            self._ready.update(self._unfinished.intersection(files[self._waiting[files] == 0].tolist()))
        else:
            self._ready.difference_update(files.tolist())

    def _discard(self, chunk: int) -> None:
        one = np.array([chunk])
        self._mark(one, verified=False)
        files = self._layout.uses.files
        use = next((use for use in self._uses_of(one).tolist() if files[use] in self._unfinished), None)
        if use is not None:
            self._make_home(one, np.array([use]))
            self._failures[chunk] += 1
            if self._failures[chunk] >= _FAILURES_MAX:
                raise JobError(
                    f"'{shown(self._files[files[use]].path)}' keeps failing its checksum; "
                    "if it changed on the station, restart the station"
                )
        self._damaged.append((chunk, use is not None))

    def _deliver(self, files: list[int]) -> None:
        destination, places = self._destination, self._places
        whole = [file for file in sorted(files) if not self._waiting[file] and self._assemble(file)]
        whole = [file for file in whole if not self._waiting[file]]  # A later file may have found damage.
        destination.flush([places.paths[file] for file in whole])
        for file in whole:
            path = self._files[file].path
            with places.moving:
                if path in self._sources:
                    places.paths[self._sources[path]] = destination.keep_old(path)
                places.paths[file] = destination.place(places.paths[file], path)
                places.writable.remove(file)
            self._unfinished.remove(file)

    def _assemble(self, file: int) -> bool:
        """Copy in the chunks that lie elsewhere. Return whether the stage is whole."""
        uses = self._layout.uses
        places = self._places
        entry = self._files[file]
        own = slice(uses.starts[file], uses.starts[file + 1])
        whole = True
        for chunk, offset in zip(self._layout.chunk_of_use[own].tolist(), uses.offsets[own].tolist(), strict=True):
            if (places.files[chunk] == file and places.offsets[chunk] == offset) or not self._verified[chunk]:
                continue
            if (data := self._read_verified(chunk)) is None:
                self._discard(chunk)
                whole = False
            else:
                self._work_disk.write_at(file, data, offset)
        if whole:
            descriptor = self._work_disk.descriptor(file)
            os.ftruncate(descriptor, uses.file_sizes[file])
            self._destination.stamp(descriptor, entry, self._destination.replaced_mode(entry.path))
        return whole

    def close(self) -> None:
        self._network_disk.close()
        self._work_disk.close()


@kernel("Tuple((i8[::1], i8))(i8[::1], i8[::1], i8[::1])")
def _count_off(missing: Ints, sizes: Ints, chunks: Ints) -> tuple[Ints, int]:
    """Return the chunks that these packets complete, and the packets' total size."""
    count = size = 0
    for row in range(len(chunks)):
        size += sizes[row]
        missing[chunks[row]] -= 1
        if not missing[chunks[row]]:
            chunks[count] = chunks[row]
            count += 1
    return chunks[:count], size
