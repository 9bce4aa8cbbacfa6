"""Lists a tree as it lies on the disk, without following a link or reading a file."""

import errno
import os
import stat
from collections.abc import Container, Iterator, Sequence
from pathlib import Path

from ...base.errors import InputError
from ...base.platform.files import device_numbers, read_xattrs, standard_output_paths
from ..formats.entries import STAGING, Entry, clamped, is_safe, joined, name_of, shown
from ..formats.patterns import Excludes
from .memo import user_cache_folder
from .meter import Meter

LOST_AND_FOUND = b"lost+found"
FAILING_MOUNT = frozenset({errno.ENOTCONN, errno.ESTALE, errno.EIO})


class Listing:
    """The status of everything below a folder, and what could not be listed."""

    def __init__(self, root: bytes, meter: Meter, excludes: Sequence[bytes] = (), own: Container[bytes] = ()) -> None:
        """List `root`, but for this program's `own` files. None of these paths may pass through a link."""
        self.root = root
        self.found: dict[bytes, os.stat_result] = {}
        """Each path's status, sorted by path, which puts a folder before all that is in it."""
        self.unreadable: dict[bytes, str] = {}
        """The reason for each path that could not be listed. A folder's path ends in '/'."""
        self.stagings: list[bytes] = []
        self.ignored: dict[bytes, str] = {}
        """What lies in the tree but is no part of it, with the reason."""
        self._own = own
        self._excludes = Excludes(excludes)
        folders = [b""]
        while folders:
            meter.advance()
            folders += self._list(folders.pop())
        self.found = dict(sorted(self.found.items()))

    def _list(self, folder: bytes) -> Iterator[bytes]:
        try:
            with os.scandir(self.root + b"/" + folder) as listed:
                items = list(listed)
        except OSError as error:
            self.found.pop(folder, None)
            if name_of(folder) == LOST_AND_FOUND and isinstance(error, PermissionError):
                self.ignored[folder] = "it belongs to the disk, and is closed to this user"
            elif not folder or not isinstance(error, FileNotFoundError):
                self.unreadable[folder + b"/"] = unreadable(error)
            return
        for item in items:
            path = joined(folder, item.name)
            if item.name == STAGING:
                self.stagings.append(path)
                continue
            is_folder = False
            try:
                is_folder = item.is_dir(follow_symlinks=False)
                if self._excludes.matches(path, is_folder=is_folder):
                    continue
                if self._own and os.path.join(self.root, path) in self._own:
                    self.ignored[path] = "xorcast itself writes to it"
                    continue
                if item.name.lower() == STAGING:
                    raise OSError(errno.EINVAL, "xorcast keeps this name for itself")
                self.found[path] = status = item.stat(follow_symlinks=False)
            except FileNotFoundError:
                continue
            except OSError as error:
                self.unreadable[path + b"/" if is_folder else path] = unreadable(error)
                continue
            if stat.S_ISDIR(status.st_mode):
                yield path


class Describer:
    """Makes the entries of one tree, and numbers its hard links."""

    def __init__(self, found: dict[bytes, os.stat_result]) -> None:
        self._inodes: dict[tuple[int, int], int] = {}
        seen: set[tuple[int, int]] = set()
        for status in found.values():
            if status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode):
                if (inode := (status.st_dev, status.st_ino)) in seen:
                    self._inodes.setdefault(inode, len(self._inodes) + 1)
                seen.add(inode)

    def describe(self, path: bytes, location: bytes, status: os.stat_result, content: bytes = b"") -> Entry:
        """Raises OSError if what lies at `location` cannot be read."""
        is_device = stat.S_ISCHR(status.st_mode) or stat.S_ISBLK(status.st_mode)
        return Entry(
            path,
            status.st_mode,
            clamped(status.st_mtime_ns),
            os.readlink(location) if stat.S_ISLNK(status.st_mode) else content,
            (status.st_uid, status.st_gid),
            self._inodes.get((status.st_dev, status.st_ino), 0),
            read_xattrs(location) or None,
            device_numbers(status) if is_device else None,
        )


def unreadable(error: OSError) -> str:
    """The reason to give for a path that could not be read."""
    advice = "; check its disk or mount" if error.errno in FAILING_MOUNT else ""
    return f"it cannot be read ({error.strerror}){advice}"


def own_outputs(*others: str | os.PathLike[str] | None) -> set[bytes]:
    """Where this process writes: its standard streams, such as `nohup.out`, its cache, and these others."""
    paths = [*standard_output_paths(), user_cache_folder(), *others]
    return {os.fsencode(os.path.realpath(path)) for path in paths if path is not None}


def own_name(path: Path) -> bytes:
    """The name under which a path arrives: the one that was typed, even if it is a link's."""
    name = os.fsencode(os.path.basename(os.path.abspath(path)))
    if not is_safe(name):
        raise InputError(f"cannot send '{shown(path)}': it has no name to arrive under")
    return name


def check_folder(path: Path) -> None:
    try:
        os.scandir(path).close()
    except FileNotFoundError:
        raise InputError(f"the folder '{shown(path)}' does not exist") from None
    except NotADirectoryError:
        raise InputError(f"'{shown(path)}' is not a folder; name the folder that holds it") from None
    except OSError as error:
        raise InputError(f"cannot read the folder '{shown(path)}': {error.strerror}") from None
