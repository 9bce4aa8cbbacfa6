"""Finds what `--delete` removes."""

import contextlib
import os
import stat

from ..disk.meter import Meter
from ..disk.walk import LOST_AND_FOUND
from ..formats.entries import STAGING, ancestors_of, name_of, parent_of
from ..formats.manifest import Manifest
from ..formats.patterns import Excludes, Wants
from .destination import Destination
from .shortfall import ObstacleError, Shortfall
from .spelling import Spellings


class Pruner:
    def __init__(
        self,
        destination: Destination,
        manifest: Manifest,
        wants: Wants,
        spellings: Spellings,
        shortfall: Shortfall,
        meter: Meter,
    ) -> None:
        self._destination, self._wants, self._shortfall, self._meter = destination, wants, shortfall, meter
        self._excludes = Excludes(manifest.excludes)
        self._unserved = {path.rstrip(b"/") for path in manifest.unserved}
        self._served = {entry.path for entry in manifest.entries}
        self._folders = {folder.path for folder in manifest.folders}
        self._spellings = spellings

    def extras(self) -> list[bytes]:
        """All that the station does not serve, each folder after what is in it."""
        return [] if self._is_source_unread else self._find(b"")[0]

    @property
    def _is_source_unread(self) -> bool:
        return b"" in self._unserved or bool(self._unserved and not self._served)

    def way_for(self, path: bytes, status: os.stat_result) -> list[bytes]:
        """What must go so that an entry of another kind can have this path."""
        is_folder = stat.S_ISDIR(status.st_mode)
        if not self._is_spared(path, status):
            if is_folder:
                self._destination.unlock(path, status)
            inside, is_all = self._find(path) if is_folder else ([], True)
            if is_all:
                return [*inside, path]
        raise ObstacleError("what is in its place is, or holds, something that --delete spares")

    def _find(self, top: bytes) -> tuple[list[bytes], bool]:
        """Return what can go below a folder, and whether that is everything."""
        found, kept, folders = list[bytes](), set[bytes](), [top]
        while folders:
            self._meter.advance()
            folder = folders.pop()
            try:
                contents = self._destination.contents(folder)
            except OSError as error:
                kept.update((folder, *ancestors_of(folder)))
                is_ours = self._wants.may_match_below(folder + b"/") and name_of(folder) != LOST_AND_FOUND
                if is_ours and not isinstance(error, FileNotFoundError):
                    self._shortfall.note(folder, error, "listed")
                continue
            for name, status in contents.items():
                path, is_folder = self._spellings.served_path(folder, name), stat.S_ISDIR(status.st_mode)
                if path in self._served:
                    if is_folder and (path in self._folders or self._must_make_way(path, status)):
                        folders.append(path)
                elif self._is_spared(path, status):
                    kept.update(ancestors_of(path))
                else:
                    if self._wants.matches(path):
                        found.append(path)
                    if is_folder:
                        self._destination.unlock(path, status)
                        folders.append(path)
        return [path for path in sorted(found, reverse=True) if path not in kept], top not in kept

    def _must_make_way(self, folder: bytes, status: os.stat_result) -> bool:
        """For a folder in whose place the station serves another kind of entry."""
        return self._wants.matches(folder) and not self._is_spared(folder, status)

    def _is_spared(self, path: bytes, status: os.stat_result) -> bool:
        is_folder = stat.S_ISDIR(status.st_mode)
        if path in self._unserved or path in self._destination.spared:
            return True
        if is_folder and name_of(path) == STAGING and (parent_of(path) in self._folders or not parent_of(path)):
            return True
        if self._excludes.matches(path, is_folder=is_folder):
            return True
        if is_folder and name_of(path) == LOST_AND_FOUND and self._is_mount_point(parent_of(path)):
            return True
        if is_folder and self._is_mount_point(path):
            if self._wants.matches(path):
                self._shortfall.passed_over[path] = "it is a mount point, so --delete leaves it"
            return True
        return False

    def _is_mount_point(self, folder: bytes) -> bool:
        with contextlib.suppress(OSError):
            if not folder:
                return os.path.ismount(self._destination.root)
            return self._destination.mount_of(folder) != self._destination.mount_of(parent_of(folder))
        return False
