"""Compares what is chosen with what lies in `--into`, and says what must be done. It changes nothing."""

import contextlib
import os
import stat
from collections.abc import Callable, Container

from ..disk.index import Index
from ..disk.linux import read_xattrs
from ..formats.entries import Entry, clamped, kind_text, parent_of
from . import attributes
from .choice import Choice
from .destination import Destination
from .shortfall import Shortfall

Check = Callable[[bytes, os.stat_result], object]


class Plan:
    def __init__(
        self,
        choice: Choice,
        destination: Destination,
        index: Index,
        shortfall: Shortfall,
        way: Check,
        empty: Container[bytes] = (),
        *,
        is_exact: bool,
    ) -> None:
        """`way` raises OSError unless an entry of another kind may be removed. The folders in `empty` are new."""
        self._destination, self._index, self._is_exact = destination, index, is_exact
        self.builds: list[int] = []
        """The files to build, by their places in the choice."""
        self.creations: list[Entry] = []
        """The links and special files to make."""
        self.kept: list[Entry] = []
        """The entries that are there, and may need no more than their attributes."""
        self.links: list[tuple[Entry, bytes]] = []
        """The further names of hard links, each with the first."""
        self.present: dict[bytes, os.stat_result] = {}

        groups: dict[object, list[tuple[int | None, Entry]]] = {}
        files: list[tuple[int | None, Entry]] = [(index, choice.files[index]) for index in choice.wanted]
        for number, entry in [*files, *((None, other) for other in choice.others)]:
            if entry.is_special and not is_exact:
                shortfall.passed_over[entry.path] = f"it is a {kind_text(entry.mode)}, which needs --archive"
            elif not shortfall.covers(entry.path):
                with shortfall.trying(entry.path):
                    if parent_of(entry.path) not in empty:
                        self._look_at(entry, way)
                    groups.setdefault(self._group_of(entry), []).append((number, entry))
        self._claimed: set[tuple[int, int]] = set()
        for group in groups.values():
            self._decide(group)

    def _look_at(self, entry: Entry, way: Check) -> None:
        if status := self._destination.status(entry.path):
            if stat.S_IFMT(status.st_mode) != entry.kind:
                way(entry.path, status)
            else:
                self.present[entry.path] = status

    def _group_of(self, entry: Entry) -> object:
        """Hard links cannot span mounts, so each mount gets a copy."""
        if not entry.inode:
            return entry.path
        with contextlib.suppress(OSError):
            return entry.inode, self._destination.mount_of(parent_of(entry.path))
        return entry.inode

    def _decide(self, group: list[tuple[int | None, Entry]]) -> None:
        entries = [entry for _, entry in group]
        first = next((entry for entry in entries if self._may_keep(entry, entries)), None)
        if first:
            self._claimed.add((self.present[first.path].st_dev, self.present[first.path].st_ino))
            self.kept.append(first)
        else:
            number, first = group[0]
            self.creations.append(first) if number is None else self.builds.append(number)
        self.links += [(entry, first.path) for entry in entries if entry is not first]

    def _may_keep(self, entry: Entry, group: list[Entry]) -> bool:
        status = self.present.get(entry.path)
        try:
            if not status or (status.st_dev, status.st_ino) in self._claimed or not self._has_content(entry, status):
                return False
            if self._is_exact and not self._has_xattrs(entry):
                return False
        except OSError:
            return False
        if status.st_nlink == 1 or self.has_attributes(entry):
            return True
        # To change it would change its other names too, and those may lie outside.
        others = [self.present.get(other.path) for other in group]
        return status.st_nlink == sum(bool(other and os.path.samestat(other, status)) for other in others)

    def has_attributes(self, entry: Entry) -> bool:
        status = self.present[entry.path]
        return (attributes.exact(entry) if self._is_exact else attributes.for_kept(entry, status)).are_on(status)

    def _has_content(self, entry: Entry, status: os.stat_result) -> bool:
        if entry.kind == stat.S_IFREG:
            stamp = status.st_size, clamped(status.st_mtime_ns), clamped(status.st_ctime_ns), status.st_ino
            return self._index.records.get(entry.path) == entry.content and self._index.stamps[entry.path][:4] == stamp
        if entry.kind == stat.S_IFLNK:
            with self._destination.spot(entry.path) as spot:
                return os.readlink(spot.name, dir_fd=spot.folder) == entry.content
        return entry.device in (None, (os.major(status.st_rdev), os.minor(status.st_rdev)))

    def _has_xattrs(self, entry: Entry) -> bool:
        with self._destination.spot(entry.path) as spot:
            return attributes.are_same_xattrs(read_xattrs(spot.location), entry.xattrs or {})
