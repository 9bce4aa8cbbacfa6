"""Decides which files the disks have room to build at one time, and what must be removed first to give them room."""

import math
import os
import stat
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ...base.platform.files import allocated_size
from ...base.text import size_text
from ..formats.entries import parent_of
from .destination import Destination

# A disk needs some room for its own records, beyond the content of the files.
_SLACK_SIZE = 64 << 10
_SLACK_SHARE = 1 / 256
# The staging folder, and a link on its way through it.
_STAGING_INODES = 2


class Need(NamedTuple):
    """The room that it takes to build one file."""

    folder: bytes
    """An existing folder on the file's disk."""
    size: int
    """The bytes that the file's stage has yet to take."""
    freed_size: int
    """The bytes that the replaced file gives back."""
    inodes: int = 1
    freed_inodes: int = 0

    @property
    def turn(self) -> tuple[bool, int, int]:
        """Sorts files so that they need the least room: first those that give back what they take."""
        grows = self.size > self.freed_size or self.inodes > self.freed_inodes
        return grows, -self.freed_size if grows else self.size, -self.freed_inodes


class Budget:
    """Weighs the needs of files, by their numbers, against what is free on their disks."""

    def __init__(self, destination: Destination, needs: dict[int, Need]) -> None:
        self._destination, self._needs = destination, needs
        self._disks = {folder: destination.mount_of(folder)[0] for folder in {need.folder for need in needs.values()}}
        self._folders = {disk: folder for folder, disk in self._disks.items()}

    def _free_sizes(self) -> dict[int, float]:
        sizes = {disk: self._destination.space(folder).free_size for disk, folder in self._folders.items()}
        return {disk: math.inf if size is None else size for disk, size in sizes.items()}

    def _free_inodes(self) -> dict[int, float]:
        counts = {disk: self._destination.space(folder).free_inodes for disk, folder in self._folders.items()}
        return {disk: math.inf if count is None else count for disk, count in counts.items()}

    def _disk_of(self, file: int) -> int:
        return self._disks[self._needs[file].folder]

    def fitting(self, files: Iterable[int]) -> list[int]:
        """The files to build now: all if they fit together, or else as many as fit in the order of `Need.turn`."""
        files = list(files)
        if len(self._first_fitting(files)) == len(files):
            return files
        return self._first_fitting(sorted(files, key=lambda file: self._needs[file].turn))

    def _first_fitting(self, files: list[int]) -> list[int]:
        # Some drivers make their count of inodes up. So it only makes batches smaller, and never refuses a file.
        free = self._free_sizes()
        inodes = {disk: count or math.inf for disk, count in self._free_inodes().items()}
        chosen = list[int]()
        for file in files:
            need, disk = self._needs[file], self._disk_of(file)
            if need.size <= free[disk] and need.inodes <= inodes[disk]:
                free[disk] -= need.size
                inodes[disk] -= need.inodes
                chosen.append(file)
            elif chosen:
                break  # Later files would take the room that this one is waiting for.
        return chosen

    def unfitting(self) -> dict[int, str]:
        """The files that will not fit even if each is replaced in its turn, with the reason."""
        free = self._free_sizes()
        freed, growth = Counter[int](), Counter[int]()
        refused = {}
        for file, need in self._needs.items():
            freed[self._disk_of(file)] += need.freed_size
        for file, need in self._needs.items():
            disk = self._disk_of(file)
            if need.size > free[disk] + freed[disk] - need.freed_size:
                refused[file] = self.why_too_full(file, free[disk])
            else:
                growth[disk] += need.size - need.freed_size
        for file, need in self._needs.items():
            disk = self._disk_of(file)
            if file not in refused and growth[disk] > free[disk] and need.size > need.freed_size:
                refused[file] = _too_full(growth[disk], free[disk])
        return refused

    def why_too_full(self, file: int, free_size: float | None = None) -> str:
        return _too_full(
            self._needs[file].size, self._free_sizes()[self._disk_of(file)] if free_size is None else free_size
        )

    def removals(
        self, extras: list[bytes], is_useful: Callable[[bytes], bool], staged: Iterable[os.stat_result]
    ) -> list[bytes]:
        """Choose those of `extras` that must go before all needs can be met: none, if that would not be enough.

        `extras` has each folder after what is in it, and so has the result. Useful ones go last. What earlier
        runs have `staged` counts as room, since it is either used or discarded.
        """
        free_sizes, free_inodes = self._free_sizes(), self._free_inodes()
        chosen = set[bytes]()
        for status in staged:
            if status.st_dev in free_sizes:
                free_sizes[status.st_dev] += allocated_size(status)
                free_inodes[status.st_dev] += 1
        for disk in self._folders:
            size, inodes = self._peak(disk)
            slack = _SLACK_SIZE + _SLACK_SHARE * size if size else 0
            lacking_size, lacking_inodes = size + slack - free_sizes[disk], inodes - free_inodes[disk]
            if lacking_size <= 0 and lacking_inodes <= 0:
                continue
            for freed_size, paths in self._removable(extras, is_useful, disk):
                if (lacking_size > 0 and freed_size) or lacking_inodes > 0:
                    chosen.update(paths)
                    lacking_size -= freed_size
                    lacking_inodes -= 1
            if lacking_size > slack or lacking_inodes > 0:
                return []
        return [path for path in extras if path in chosen]

    def _peak(self, disk: int) -> tuple[int, int]:
        """The most bytes and inodes that the files take at any moment, if each is built in its turn."""
        size = inodes = peak_size = peak_inodes = 0
        needs = [need for file, need in self._needs.items() if self._disk_of(file) == disk]
        for need in sorted(needs, key=lambda need: need.turn):
            peak_size, peak_inodes = max(peak_size, size + need.size), max(peak_inodes, inodes + need.inodes)
            size += need.size - need.freed_size
            inodes += need.inodes - need.freed_inodes
        return peak_size, peak_inodes + _STAGING_INODES

    def _removable(
        self, extras: list[bytes], is_useful: Callable[[bytes], bool], disk: int
    ) -> list[tuple[int, list[bytes]]]:
        """The size and the names of each inode that could be freed, in the order in which they should go."""
        files: dict[int, tuple[os.stat_result, list[bytes]]] = {}
        folders = []
        for path in extras:
            if (status := self._destination.status(path)) and status.st_dev == disk:
                if stat.S_ISDIR(status.st_mode):
                    folders.append((0, [path]))
                else:
                    files.setdefault(status.st_ino, (status, []))[1].append(path)
        freed = [(allocated_size(status), paths) for status, paths in files.values() if len(paths) >= status.st_nlink]
        # A folder can go only once it is empty, so the names that free nothing hold theirs back.
        staying = [path for status, paths in files.values() if len(paths) < status.st_nlink for path in paths]
        held = set(map(parent_of, staying))
        for _, (folder,) in folders:
            if folder in held:
                held.add(parent_of(folder))
        freed.sort(key=lambda file: (is_useful(file[1][0]), -file[0]))
        return freed + [folder for folder in folders if folder[1][0] not in held]


def _too_full(size: float, free_size: float) -> str:
    return f"its disk is too full: {size_text(size)} are needed and {size_text(free_size)} are free"
