"""Decides which owner, mode, time and extended attributes an entry gets, and sets them."""

import contextlib
import os
import stat
import sys
from collections.abc import Iterator
from typing import NamedTuple

from ...base.platform.files import read_xattrs
from ..disk.history import Limits
from ..formats.entries import Entry, clamped
from .destination import Spot

_SET_ID = stat.S_ISUID | stat.S_ISGID
_CAPABILITIES = b"security.capability"
_LABEL = b"security.selinux"  # It can be changed, but not removed.


def _read_umask() -> int:
    umask = os.umask(0o077)
    os.umask(umask)
    return umask


_UMASK = _read_umask()


class Attributes(NamedTuple):
    """None leaves an attribute as it is."""

    mtime_ns: int
    mode: int | None = None
    owner: tuple[int, int] | None = None
    xattrs: dict[bytes, bytes] | None = None

    def are_on(self, status: os.stat_result) -> bool:
        """Extended attributes are not compared."""
        return (
            status.st_mtime_ns == self.mtime_ns
            and self.mode in (None, stat.S_IMODE(status.st_mode))
            and self.owner in (None, (status.st_uid, status.st_gid))
        )

    def within(self, limits: Limits) -> "Attributes":
        """With the nearest time that a disk has. Some drivers would wrap it around."""
        return self._replace(mtime_ns=_nearest_time(self.mtime_ns, limits))

    def are_nearly_on(self, status: os.stat_result, limits: Limits) -> bool:
        """Whether they are on as far as a disk can keep them."""
        error_ns = abs(_nearest_time(status.st_mtime_ns, limits) - _nearest_time(self.mtime_ns, limits))
        return Attributes(
            status.st_mtime_ns if error_ns <= limits.time_error_ns or not limits.has_times else self.mtime_ns,
            self.mode if limits.has_modes else None,
            self.owner if limits.has_owners else None,
        ).are_on(status)


def _nearest_time(time_ns: int, limits: Limits) -> int:
    return min(max(time_ns, limits.earliest_ns), limits.latest_ns)


def exact(entry: Entry) -> Attributes:
    mode = None if entry.kind == stat.S_IFLNK else stat.S_IMODE(entry.mode)
    return Attributes(entry.mtime_ns, mode, entry.owner, entry.xattrs or {})


def for_new(entry: Entry) -> Attributes:
    mode = stat.S_IMODE(entry.mode) & ~(0 if entry.owner else _UMASK) & ~(0 if entry.kind == stat.S_IFDIR else _SET_ID)
    return Attributes(entry.mtime_ns, None if entry.kind == stat.S_IFLNK else mode)


def for_kept(entry: Entry, status: os.stat_result) -> Attributes:
    """What is already there keeps its own mode, but a file follows the source in being executable or not."""
    mode = stat.S_IMODE(status.st_mode)
    if entry.kind != stat.S_IFREG or not (entry.mode ^ mode) & stat.S_IXUSR:
        return Attributes(entry.mtime_ns)
    mode &= ~_SET_ID
    return Attributes(entry.mtime_ns, mode | (mode & 0o444) >> 2 if entry.mode & stat.S_IXUSR else mode & ~0o111)


def for_replacement(entry: Entry, spot: Spot, status: os.stat_result) -> Attributes:
    """New content takes over the old file's owner, mode and ACL, but none of its privileges."""
    mode, xattrs = for_kept(entry, status).mode, None
    with contextlib.suppress(OSError):
        xattrs = {name: value for name, value in read_xattrs(spot.location).items() if name != _CAPABILITIES}
    mode = None if entry.kind == stat.S_IFLNK else (status.st_mode if mode is None else mode) & 0o777
    return Attributes(entry.mtime_ns, mode, (status.st_uid, status.st_gid), xattrs)


def apply(attributes: Attributes, spot: Spot, status: os.stat_result | None = None) -> list[str]:
    """Set all that can be set, and return what could not. A change of owner clears privileges, so it comes first."""
    status = status or os.stat(spot.name, dir_fd=spot.folder, follow_symlinks=False)
    mode, refused = attributes.mode, list[str]()
    if attributes.owner and attributes.owner != (status.st_uid, status.st_gid):
        refused += _set_owner(spot, *attributes.owner)
        if refused and mode is not None and not stat.S_ISDIR(status.st_mode):
            mode &= ~_SET_ID  # It would run as the wrong user.
    if attributes.xattrs is not None:
        refused += _set_xattrs(spot, attributes.xattrs)
    if attributes.owner or attributes.xattrs is not None:
        status = os.stat(spot.name, dir_fd=spot.folder, follow_symlinks=False)
    if mode is not None and mode != stat.S_IMODE(status.st_mode):
        try:
            spot.chmod(mode)
            # The kernel drops the set-group-ID bit for one who is not in the group, and some drivers ignore all bits.
            if (now := spot.status()) and (lost := stat.S_IMODE(now.st_mode) ^ mode):
                refused.append("set-group-ID bit" if lost == stat.S_ISGID else "mode")
        except OSError:
            refused.append("mode")
    if status.st_mtime_ns != attributes.mtime_ns:
        try:
            times = clamped(status.st_atime_ns), attributes.mtime_ns
            os.utime(spot.name, ns=times, dir_fd=spot.folder, follow_symlinks=False)
        except OSError:
            refused.append("time")
    return refused


def _set_owner(spot: Spot, user: int, group: int) -> Iterator[str]:
    for what, ids in (("group", (-1, group)), ("owner", (user, -1))):
        try:
            os.chown(spot.name, *ids, dir_fd=spot.folder, follow_symlinks=False)
            now = os.stat(spot.name, dir_fd=spot.folder, follow_symlinks=False)
            if ids not in ((-1, now.st_gid), (now.st_uid, -1)):  # Some drivers ignore it.
                yield what
        except OSError:
            yield what


def _set_xattrs(spot: Spot, wanted: dict[bytes, bytes]) -> Iterator[str]:
    try:
        present = read_xattrs(spot.location)
    except OSError:
        yield "extended attributes"
        return
    for name in sorted((present.keys() - {_LABEL}) | wanted.keys()):
        if wanted.get(name) != present.get(name):
            try:
                _set_xattr(spot, name, wanted.get(name))
            except OSError:
                yield f"attribute {os.fsdecode(name)}"


def _set_xattr(spot: Spot, name: bytes, value: bytes | None) -> None:
    if sys.platform != "linux":
        raise OSError("extended attributes are set only on Linux")
    if value is None:
        os.removexattr(spot.location, name, follow_symlinks=False)
    else:
        os.setxattr(spot.location, name, value, follow_symlinks=False)


def are_same_xattrs(present: dict[bytes, bytes], wanted: dict[bytes, bytes]) -> bool:
    return wanted == {name: value for name, value in present.items() if name != _LABEL or name in wanted}
