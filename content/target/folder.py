"""Delivers a tree into a folder.

The order is: the plan; new spellings; such removals as make needed room; folders; files, as many at a time as the disk
has room for; links and special files; the other removals; and last the folders' own times and modes. A path that fails
goes into the shortfall, and the others go on.
"""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ...base.arrays import Ints, ceil_div
from ...base.errors import JobError
from ...base.platform.files import allocated_size
from ..disk.history import History
from ..disk.holes import clear
from ..disk.index import Index, Indexer, content_version
from ..disk.meter import Meter
from ..formats.chunks import HOLE_SIZE_MIN, RECORD, split_records
from ..formats.entries import Entry, joined, parent_of, shown
from ..formats.layout import Numbering
from ..formats.manifest import Shape
from .assembly import Assembly, Target
from .choice import Choice
from .destination import Destination
from .drafts import Drafted
from .placing import Placer, has_odd_time, refuse_obstacle
from .plan import FolderPlan, Options
from .pruning import WrongFolderError, note_delivery
from .shortfall import ObstacleError, Shortfall
from .space import Budget, Need
from .staging import OLD, PART, Staging

# Network file systems give the size of a transfer as that of their blocks.
_BLOCK_SIZE_MAX = 256 << 10


class FolderTarget(Target):
    """Builds each file in a staging folder, and renames it into place once it is whole and flushed."""

    def __init__(
        self,
        choice: Choice,
        numbering: Numbering,
        destination: Destination,
        staging: Staging,
        indexes: Sequence[Index],
        meter: Meter,
        options: Options,
        drafted: Drafted | None = None,
        *,
        history: History | None = None,
        on_planned: Callable[[list[bytes]], None] = lambda paths: None,
    ) -> None:
        """Plan the delivery, and make its folders. The first of `indexes` is the destination's own.

        `on_planned` gets the paths that may change, before any does. It is called again if more are found to remove.
        """
        self.assembly = Assembly(self, choice, numbering, meter)
        self.shortfall = Shortfall(destination.root, choice.failures)
        self.changed: list[bytes] = []
        self._files, self._uses, self._meter = choice.files, self.assembly.layout.uses, meter
        self._destination, self._staging, self._choice = destination, staging, choice
        self._on_planned = on_planned
        history = history or History()
        drafted = drafted or Drafted()
        staging.survey(indexes[0].stagings)
        staging.clear(OLD)
        try:
            self._plan = plan = FolderPlan(
                choice, destination, staging, indexes[0], self.shortfall, meter, options, history
            )
        except WrongFolderError:
            for stage in drafted.stages.values():
                staging.discard(stage)
            raise
        self._planned = list(dict.fromkeys(path.rstrip(b"/") for _, path in plan.changes()))
        """Every path that it may make, replace, retouch or remove."""
        on_planned(list(self._planned))
        if choice.wants is not None:
            note_delivery(history, choice, plan.index, deletes=options.delete)
        way = self._make_way if plan.pruner else refuse_obstacle
        self._placer = Placer(
            staging, destination, self.shortfall, is_exact=options.archive, make_way=way, disks=plan.disks
        )
        self._respell()
        self.assembly.find_local([self._make_room(), *indexes[1:]])
        self._old_files = {
            path: file for file, (root, path) in self.assembly.local_files.items() if root == destination.root
        }
        """The number of each file that was in the destination before, by its path."""
        held = np.flatnonzero(self.assembly.verified)
        self._held = held[self.assembly.places.files[held].argsort()]
        """The chunks that local files have, in the order of those files, which `_holders` names."""
        self._holders = self.assembly.places.files[self._held]
        self._spares: dict[int, bytes] = {}
        """The second names of replaced files whose content is still needed."""
        self._new_folders: set[bytes] = set()
        self._folders = self._make_folders()
        self._find_stages(drafted)
        self._admit_fitting()

    def _respell(self) -> None:
        for path in self._plan.renames:
            with self.shortfall.trying(path, "renamed"):
                if self._plan.spellings.rename(path):
                    self.changed.append(path)

    def _make_room(self) -> Index:
        """Remove now what `--delete` would remove last, as far as the room is needed. Return the index of the rest."""
        plan, destination = self._plan, self._destination
        records = plan.index.records

        @functools.cache
        def wanted() -> set[bytes]:
            return {record for file in plan.builds for record in split_records(self._files[file].content)}

        def is_useful(path: bytes) -> bool:
            return not wanted().isdisjoint(split_records(records.get(path, b"")))

        removals = plan.removals
        if plan.may_prune and removals:
            with self.shortfall.trying(b""):
                needs, staged = self._all_needs(), self._staging.left_parts().values()
                if doomed := Budget(destination, needs).removals(removals, is_useful, staged):
                    self._remove(doomed)
                    destination.flush_disks(need.folder for need in needs.values())  # Btrfs frees nothing before that.
                    gone = set(doomed)
                    return Index(destination.root, {path: own for path, own in records.items() if path not in gone})
        return plan.index

    def _all_needs(self) -> dict[int, Need]:
        """The room that each new entry will take, under arbitrary numbers."""
        plan = self._plan
        nearest = functools.cache(self._destination.nearest_folder)
        block_size = functools.cache(self._block_size)
        needs = []
        for file in plan.builds:
            folder = nearest(parent_of(self._files[file].path))
            needs.append(self._need_of(file, folder, block_size(folder)))
        names = [entry.path for entry in plan.creations] + [entry.path for entry, _ in plan.links]
        needs += [Need(nearest(parent_of(path)), 0, 0) for path in names if path not in plan.present]
        needs += [Need(nearest(parent_of(path)), 0, 0) for path in plan.new_folders]
        return dict(enumerate(needs))

    def _block_size(self, folder: bytes) -> int:
        size = self._destination.space(folder).block_size
        return size if HOLE_SIZE_MIN <= size <= _BLOCK_SIZE_MAX else HOLE_SIZE_MIN

    def _make_folders(self) -> list[Entry]:
        root = self._choice.manifest.root if self._choice.wants is not None else None
        made = []
        for folder in [*filter(None, [root]), *self._choice.folders]:
            if not self.shortfall.covers(folder.path):
                with self.shortfall.trying(folder.path):
                    if self._placer.make_folder(folder) and folder.path:
                        self._new_folders.add(folder.path)
                        self.changed.append(folder.path)
                    made.append(folder)
        self._plan.leave_out_failed()
        return made

    def _find_stages(self, drafted: Drafted) -> None:
        """Find each file's stage, what earlier runs have left, and the room."""
        self._stages: dict[int, bytes] = {}
        self._postponed: set[bytes] = set()
        """The stages of files that lack room. What they have is kept for a run with more."""
        for file in self._plan.builds:
            with self.shortfall.trying(self._files[file].path):
                self._stages[file] = self._staging.part_for(self._files[file])
        for file in {parent_of(stage): file for file, stage in self._stages.items()}.values():
            self._plan.disks.limits_for(self._files[file])  # A later dry run could not find them out.
        left = self._staging.left_parts()
        adopted, right = self._adopt(drafted, left)
        needs = {
            file: self._need_of(file, parent_of(parent_of(stage)), HOLE_SIZE_MIN, left.get(stage))
            for file, stage in self._stages.items()
        }
        self._budget = Budget(self._destination, needs)
        self._resumed = {file for file, stage in self._stages.items() if left.pop(stage, None)}
        if not self._stages or len(self._budget.fitting(self._stages)) < len(self._stages):
            while left:
                self._staging.discard(left.popitem()[0])
        for file, reason in self._budget.unfitting().items():
            self.shortfall.failed[self._files[file].path] = reason
            self._postponed.add(self._stages.pop(file))
        self._resumed &= self._stages.keys()
        # What was staged for another version of a file is likely to have much of this one.
        self.assembly.find_local([Indexer(None, self._meter).index(self._destination.root, left)])
        self._pending = sorted(self._stages, key=lambda file: file not in self._resumed)
        right = right[np.isin(self._uses.files[right], list(self._resumed))]
        self.assembly.adopt(self._openers(self._resumed & adopted), right, drafted.size)
        self._resumed -= adopted
        self.assembly.expect(self._pending, self._openers(self._resumed))

    def _adopt(self, drafted: Drafted, left: dict[bytes, os.stat_result]) -> tuple[set[int], Ints]:
        """Make drafts the stages of their files. Return the files that need no checking, and their finished uses."""
        drafts: dict[int, bytes] = {}
        for file, stage in self._stages.items():
            draft = drafted.stages.get(self._files[file].path, b"")
            if draft in left:
                with contextlib.suppress(OSError):
                    if draft != stage and parent_of(draft) == parent_of(stage):
                        self._destination.rename(draft, stage)
                        left[stage] = left.pop(draft)
                    if draft == stage or draft not in left:
                        drafts[file] = draft
        return drafted.match(drafts, self._uses)

    def _need_of(self, file: int, folder: bytes, block_size: int, staged: os.stat_result | None = None) -> Need:
        uses, entry = self._uses, self._files[file]
        hole_count = len(entry.content) // RECORD.itemsize - uses.counts[file]
        block_count = ceil_div(int(uses.data_sizes[file]), block_size)
        if uses.counts[file]:
            block_count += int(hole_count)  # The data beside a hole may fill only a part of a block.
        size = block_count * block_size
        old = self._plan.present.get(entry.path)
        is_freed = old is not None and old.st_nlink == 1
        return Need(
            folder,
            size=max(size - (allocated_size(staged) if staged else 0), 0),
            freed_size=allocated_size(old) if old and is_freed else 0,
            inodes=0 if staged else 1,
            freed_inodes=1 if is_freed else 0,
        )

    def _openers(self, files: Iterable[int]) -> dict[int, Callable[[], int]]:
        flags = os.O_RDWR | os.O_CREAT
        return {file: functools.partial(self._destination.open, self._stages[file], flags) for file in files}

    def _admit_fitting(self) -> None:
        fitting = self._budget.fitting(self._pending)
        if not fitting and self._pending and self._spares:
            self._release_spares(is_forced=True)
            fitting = self._budget.fitting(self._pending)
        self._pending = sorted(set(self._pending).difference(fitting))
        while not fitting and self._pending:
            file = self._pending.pop()
            self.shortfall.failed[self._files[file].path] = self._budget.why_too_full(file)
            self._postponed.add(self._stages[file])
        self.assembly.admit(self._openers(fitting))

    def fail(self, file: int, error: OSError) -> None:
        self.shortfall.note(self._files[file].path, error)
        self.assembly.drop(file)
        self._staging.discard(self._stages[file])

    def prepare(self, file: int) -> bool:
        """Set the attributes of a file in a new folder. It replaces nothing, so they are known already."""
        entry = self._files[file]
        is_simple = file not in self._resumed and parent_of(entry.path) in self._new_folders
        return is_simple and self._placer.prepare_new(entry, self.assembly.descriptor(file))

    def deliver(self, files: list[int]) -> None:
        whole = self.assembly.assemble(files)
        for file in whole:
            try:
                if file not in self.assembly.prepared:
                    self._make_holes(file)
                    self.assembly.prepare(file)
            except OSError as error:
                self.fail(file, error)
        self._flush([self._stages[file] for file in whole if file in self.assembly.building])
        whole = [file for file in whole if self.assembly.is_whole(file)]
        simple = [
            file for file in whole if file in self.assembly.prepared and self._files[file].path not in self._old_files
        ]
        for _, group in itertools.groupby(simple, lambda file: parent_of(self._files[file].path)):
            self._place_new(list(group))
        for file in whole:
            if not self.assembly.is_whole(file):
                continue
            entry = self._files[file]
            try:
                with self.assembly.places.lock:
                    self._keep_old(entry.path, beside=entry.path, but_for=file)
                    self._placer.place(entry, self._stages[file])
                    self._settle([file])
            except OSError as error:
                self.fail(file, error)
        self._release_spares()

    def _place_new(self, files: list[int]) -> None:
        """Rename prepared files into one folder. Any that fail are left for `Placer.place`."""
        paths = [self._files[file].path for file in files]
        with self.assembly.places.lock:
            count = self._destination.rename_to_new([self._stages[file] for file in files], paths)
            self._settle(files[:count])

    def _settle(self, files: list[int]) -> None:
        self.assembly.settle({file: joined(self._destination.root, self._files[file].path) for file in files})
        self.changed += [self._files[file].path for file in files]

    def _make_holes(self, file: int) -> None:
        """Give a stage its full size, and zero what an earlier run has left where the file has holes."""
        descriptor = self.assembly.descriptor(file)
        os.ftruncate(descriptor, self._uses.file_sizes[file])
        if file in self._resumed:
            for start, stop in self._uses.holes_in(file):
                clear(descriptor, start, stop, lambda _: self._meter.advance())

    def _flush(self, paths: list[bytes]) -> None:
        try:
            with self._meter.measuring("flushing", 0):
                self._destination.flush(paths, self._staging.homes)
        except OSError as error:
            self.shortfall.note(b"", error)
            raise JobError(f"cannot write '{shown(self._destination.root)}': {error.strerror}") from None

    def _chunks_in(self, old: int) -> Ints:
        chunks: Ints = self._held[slice(*self._holders.searchsorted([old, old + 1]))]
        return chunks[np.flatnonzero(self.assembly.places.files[chunks] == old)]

    def _keep_old(self, path: bytes, *, beside: bytes, but_for: int | None = None) -> None:
        """Keep a file that is about to be replaced under a second name, if its content is still needed.

        It is needed if it has the bases of deltas, or chunks that its successor `but_for` will not have.
        """
        if (old := self._old_files.pop(path, None)) is None:
            return
        self.assembly.close_file(old)  # An open file would keep its room.
        chunks = self._chunks_in(old)
        if len(chunks) and but_for is not None:
            chunks = np.setdiff1d(chunks, self.assembly.layout.chunk_of_use[self._uses.in_file(but_for)])
        if not len(chunks) and not (self.assembly.packs.has_bases_in(old) and self.assembly.waiting.any()):
            self.assembly.packs.forget_bases_in(old)
            return
        try:
            spare = self._staging.spare_for(beside)
            self._destination.link(path, spare)
        except OSError:  # Without hard links, those chunks are fetched instead.
            self.assembly.evict(chunks)
            self.assembly.packs.forget_bases_in(old)
        else:
            self._spares[old] = spare
            self.assembly.move_local(old, joined(self._destination.root, spare))

    def _release_spares(self, *, is_forced: bool = False) -> None:
        for old in list(self._spares):
            if is_forced or not (self.assembly.packs.has_bases_in(old) or len(self._chunks_in(old))):
                self.assembly.packs.forget_bases_in(old)
                self.assembly.evict(self._chunks_in(old))
                self.assembly.close_file(old)
                self._staging.discard(self._spares.pop(old))

    def _make_way(self, path: bytes, status: os.stat_result) -> None:
        assert self._plan.pruner
        for doomed in self._plan.pruner.way_for(path, status):
            self._keep_old(doomed, beside=path)
            self._destination.remove(doomed)
            self.changed.append(doomed)
            self.removed_count += 1

    def advance(self) -> bool:
        if not self.assembly.building and self._pending:
            self._admit_fitting()
        if self.assembly.building:
            return False
        self._release_spares(is_forced=True)
        self._old_files.clear()
        with self._meter.measuring("finishing", 0):
            self._finish()
        return True

    def _finish(self) -> None:
        plan, placer, shortfall = self._plan, self._placer, self.shortfall
        for entry in plan.kept:
            with shortfall.trying(entry.path):
                self._confirm(entry)
        for entry in plan.creations:
            with shortfall.trying(entry.path):
                placer.create(entry)
                self.changed.append(entry.path)
        for entry, first_path in plan.links:
            with shortfall.trying(entry.path):
                before = plan.present.get(entry.path)
                placer.link(entry, first_path)
                after = before and self._destination.status(entry.path)
                if not (before and after and os.path.samestat(before, after)):
                    self.changed.append(entry.path)
        for entry, first_path in plan.copies:
            if not shortfall.covers(entry.path):
                placer.note_copy(entry, first_path, "this disk has no hard links")
        for folder in filter(has_odd_time, self._folders):
            plan.disks.limits_for(folder)  # This may use the staging folder, so it cannot wait.
        self._staging.clear(PART, OLD, keep=self._postponed)
        self._prune()
        folders = {folder.path for folder in self._folders}
        changed = [self._files[file] for file in self._stages] + plan.creations + [entry for entry, _ in plan.links]
        placer.settle_folders(self._folders)
        self._destination.relock()
        self._flush(
            sorted(folders.union(parent_of(entry.path) for entry in changed if not shortfall.covers(entry.path)))
        )
        shortfall.failed = placer.unset | shortfall.failed

    def _confirm(self, entry: Entry) -> None:
        """Check that a kept entry has not changed during the delivery, and give it its attributes."""
        before, now = self._plan.present[entry.path], self._destination.status(entry.path)
        if (
            not now
            or content_version(now) != content_version(before)
            or (self._destination.root, entry.path) in self.assembly.disproved
        ):
            raise ObstacleError("it was changed here during the delivery; run again")
        if not self._plan.has_attributes(entry) or self._plan.falls_short(entry):
            self._placer.retouch(entry)
            after = self._destination.status(entry.path)
            if after and _attributes_of(after) != _attributes_of(now):
                self.changed.append(entry.path)

    def _prune(self) -> None:
        pruner = self._plan.pruner
        if not pruner or self._choice.manifest.shape is not Shape.FOLDER or b"" in self.shortfall.failed:
            return
        if not self._plan.may_prune:
            self.shortfall.passed_over[b""] = "--delete has removed nothing more, as not all has arrived"
            return
        extras = pruner.extras() if self._choice.manifest.entries else self._plan.extras
        if unplanned := sorted(set(extras).difference(self._planned)):
            self._planned += unplanned
            self._on_planned(unplanned)
        self._remove(extras)

    def _remove(self, paths: Iterable[bytes]) -> None:
        with self._meter.measuring("deleting", 0):
            for path in paths:
                with self.shortfall.trying(path, "removed"):
                    self._destination.remove(path)
                    self.changed.append(path)
                    self.removed_count += 1


def _attributes_of(status: os.stat_result) -> tuple[int, int, int, int]:
    return status.st_mode, status.st_uid, status.st_gid, status.st_mtime_ns
