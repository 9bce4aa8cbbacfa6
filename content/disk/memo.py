"""Remembers the records of a tree's files between runs, so that unchanged files are not read again.

A file counts as unchanged while its stamp is. That rests on its ctime, which the kernel sets at each change. In an
image, the times were set by the tool that built it, and two images can have equal ones. So where a file system is
read-only, or keeps only whole seconds, a stamp also names the mount, and ends with it.
"""

import contextlib
import os
import secrets
import time
from pathlib import Path
from typing import TypeVar

import msgspec
from blake3 import blake3

from ...base.clock import SECOND_NS
from ...base.platform.mounts import mount_number, read_only_devices
from ...base.platform.processes import boot_id
from ..formats import legacy
from ..formats.entries import clamped
from .history import History

_VERSION = 2
# A file changed this recently could change again without a new time stamp.
_SETTLED_NS = 2 * SECOND_NS
_THIS_RUN = secrets.token_bytes(16)

Stamp = tuple[int, int, int, int, int]
"""Size, mtime, ctime and inode; and a number for the mount, or 0."""
_Records = dict[bytes, tuple[Stamp, bytes]]
_LegacyRecords = dict[bytes, tuple[tuple[int, int, int, int], bytes]]


def user_cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "xorcast"


def user_memo_folder() -> Path:
    return user_cache_folder() / "index"


class Stamper:
    """Makes the stamps for one look at a tree."""

    def __init__(self) -> None:
        self._read_only = read_only_devices()
        self._mounts: dict[int, int] = {}

    def stamp(self, location: bytes, status: os.stat_result) -> Stamp:
        mount = 0
        if status.st_dev in self._read_only or not status.st_ctime_ns % SECOND_NS:
            if status.st_dev not in self._mounts:
                number, is_unique = mount_number(location)
                name = b"%s %d %d" % ((is_unique and boot_id()) or _THIS_RUN, number, status.st_dev)
                self._mounts[status.st_dev] = int.from_bytes(blake3(name).digest(7))
            mount = self._mounts[status.st_dev]
        return status.st_size, clamped(status.st_mtime_ns), clamped(status.st_ctime_ns), status.st_ino, mount


class Memo:
    """One tree's stamps and records. It only saves time, so one that is damaged or cannot be saved is no error."""

    def __init__(self, folder: Path | None, root: bytes, *, is_trusted: bool = True) -> None:
        self._folder, self._root = folder, root
        self._legacy_path = folder and folder / blake3(root).hexdigest(16)
        self._path = self._legacy_path and self._legacy_path.with_suffix(f".{_VERSION}")
        self._records: _Records = {}
        self._inherited: _LegacyRecords = {}
        if is_trusted and self._path and self._path.exists():
            self._records = _load(self._path, _VERSION, _Records)
        elif is_trusted and self._legacy_path:
            self._inherited = _load(self._legacy_path, legacy.VERSION, _LegacyRecords)
        self._is_dirty = not is_trusted

    def recall(self, path: bytes, stamp: Stamp, *, is_sparse: bool) -> bytes | None:
        """A file's records, if it is unchanged. Those of xorcast 0.1 serve too, unless the file has holes."""
        if old := self._inherited.pop(path, None):
            if (*old[0], 0) == stamp and not is_sparse and not legacy.spells_out_zeros(old[1]):
                self._records[path] = stamp, old[1]
            self._is_dirty = True
        old_stamp, records = self._records.get(path, (None, None))
        return records if old_stamp == stamp else None

    def remember(self, path: bytes, stamp: Stamp, records: bytes, read_ns: int) -> None:
        """Keep a file's records, unless its ctime is too near `read_ns`, the time of day when reading began."""
        is_recent = read_ns - _SETTLED_NS <= stamp[2] <= time.time_ns() + _SETTLED_NS
        if not is_recent:
            self._records[path] = stamp, records
            self._is_dirty = True

    def forget(self, paths: set[bytes]) -> None:
        for path in paths & self._records.keys():
            del self._records[path]
            self._is_dirty = True

    @property
    def paths(self) -> set[bytes]:
        return set(self._records)

    def save(self) -> None:
        if self._path and self._is_dirty:
            self._is_dirty = False
            body = msgspec.msgpack.encode(self._records)
            with contextlib.suppress(OSError):
                if not self._path.exists():  # A memo without a history would pass for one of an older release.
                    History(self._folder, self._root).update()
                self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
                self._path.write_bytes(bytes([_VERSION]) + blake3(body).digest() + body)


_T = TypeVar("_T", _Records, _LegacyRecords)


def _load(path: Path, version: int, kind: type[_T]) -> _T:
    with contextlib.suppress(OSError, msgspec.DecodeError):
        data = path.read_bytes()
        if data[:33] == bytes([version]) + blake3(data[33:]).digest():
            return msgspec.msgpack.decode(data[33:], type=kind)
    return {}
