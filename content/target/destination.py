"""The `--into` folder, and the only way to anything in it.

Each path is found afresh from the root's descriptor, and never through a link. Whoever changes
anything does so by a `Spot`: a folder's descriptor and one name in it. So nothing outside is ever touched.
"""

import contextlib
import errno
import fcntl
import os
import stat
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from ...base.errors import InputError, JobError
from ...base.platform.files import flush_file_system, flush_reports_errors, open_beneath, rename_if_absent
from ...base.platform.mounts import mount_of_folder
from ..formats.entries import name_of, parent_of, shown
from .shortfall import lacks_inodes

_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
# Flushing a whole file system costs about as much as flushing a few files one by one.
_SINGLE_FLUSHES_MAX = 8


class Spot(NamedTuple):
    folder: int
    name: bytes

    def __enter__(self) -> "Spot":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.folder)

    @property
    def location(self) -> bytes:
        """A path for the calls that take no folder's descriptor."""
        return b"/proc/self/fd/%d/%s" % self

    def status(self) -> os.stat_result | None:
        try:
            return os.stat(self.name, dir_fd=self.folder, follow_symlinks=False)
        except FileNotFoundError:
            return None

    def chmod(self, mode: int) -> None:
        try:
            os.chmod(self.name, mode, dir_fd=self.folder, follow_symlinks=False)
        except (NotImplementedError, ValueError):  # It is a link, or the C library cannot promise not to follow one.
            if (status := self.status()) and not stat.S_ISLNK(status.st_mode):
                os.chmod(self.name, mode, dir_fd=self.folder)


class Destination:
    def __init__(self, root: Path, *, is_dry: bool = False) -> None:
        """Create the folder if need be, and lock it against other clients. A dry one is only looked at."""
        self.root, self.is_dry = os.fsencode(os.path.realpath(root)), is_dry
        self.is_new = not os.path.lexists(self.root)
        self.spared: set[bytes] = set()
        """Paths that `--delete` leaves, though the station does not serve them."""
        self._modes: dict[bytes, int] = {}
        self._descriptor: int | None = None
        self.first_status: os.stat_result | None = None
        """The root's status before this run touched it."""
        try:
            if not is_dry:
                root.mkdir(parents=True, exist_ok=True)
            if not (is_dry and self.is_new):
                self._descriptor = os.open(self.root, _READING | os.O_DIRECTORY)
                self.first_status = os.fstat(self._descriptor)
        except OSError as error:
            cause = "it is not a folder" if error.errno in (errno.EEXIST, errno.ENOTDIR) else error.strerror
            if error.errno == errno.ENOSPC and lacks_inodes(self.root):
                cause = "its disk has run out of inodes"
            raise InputError(f"cannot receive into '{shown(root)}': {cause}") from None
        if self._descriptor is not None and not is_dry:
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(self._descriptor)
                raise JobError(f"another xorcast client is writing to '{shown(root)}'; let it finish") from None
            except OSError:
                pass  # Some network file systems cannot lock a folder.

    def spare(self, resolved_path: bytes) -> None:
        """Keep `--delete` from a path, if it lies inside."""
        inner = os.path.relpath(resolved_path, self.root)
        if inner != b"." and inner.split(b"/")[0] != b"..":
            self.spared.add(inner)

    def folder(self, path: bytes) -> Spot:
        """The spot of a folder as seen from inside it. Use it in a `with` block."""
        return Spot(open_beneath(self._opened(), path), b".")

    def spot(self, path: bytes) -> Spot:
        """Use it in a `with` block."""
        return Spot(open_beneath(self._opened(), parent_of(path)), name_of(path))

    def _opened(self) -> int:
        if self._descriptor is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        return self._descriptor

    def status(self, path: bytes) -> os.stat_result | None:
        """None if nothing is there, or if the way to it is not all folders."""
        try:
            with self.spot(path) as spot:
                return spot.status()
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                return None
            raise

    def open(self, path: bytes, flags: int = _READING) -> int:
        """A file that this creates is private."""
        return open_beneath(self._opened(), path, flags | os.O_NONBLOCK)

    def contents(self, path: bytes) -> dict[bytes, os.stat_result]:
        descriptor = self.open(path, _READING | os.O_DIRECTORY)
        try:
            found = {name: Spot(descriptor, name).status() for name in sorted(map(os.fsencode, os.listdir(descriptor)))}
        finally:
            os.close(descriptor)
        return {name: status for name, status in found.items() if status}

    def names_in(self, folder: bytes) -> set[bytes]:
        descriptor = self.open(folder, _READING | os.O_DIRECTORY)
        try:
            return set(map(os.fsencode, os.listdir(descriptor)))
        finally:
            os.close(descriptor)

    def nearest_folder(self, path: bytes) -> bytes:
        """This path if it is a folder, or else the nearest above it that is."""
        while path and not ((status := self.status(path)) and stat.S_ISDIR(status.st_mode)):
            path = parent_of(path)
        return path

    def mount_of(self, folder: bytes) -> tuple[int, int]:
        """Files can be renamed and linked between folders for which this is the same. Its first item is the disk."""
        with self.folder(folder) as spot:
            return os.fstat(spot.folder).st_dev, mount_of_folder(spot.folder)

    def free_size(self, folder: bytes) -> int | None:
        with self.folder(folder) as spot:
            status = os.statvfs(spot.folder)
        return (status.f_bavail if os.geteuid() else status.f_bfree) * status.f_frsize if status.f_blocks else None

    def free_inodes(self, folder: bytes) -> int | None:
        with self.folder(folder) as spot:
            status = os.statvfs(spot.folder)
        return status.f_ffree if status.f_files else None

    def block_size(self, folder: bytes) -> int:
        with self.folder(folder) as spot:
            return os.statvfs(spot.folder).f_frsize

    def remove(self, path: bytes) -> None:
        """Remove one entry. A folder must be empty."""
        with self.spot(path) as spot:
            if status := spot.status():
                (os.rmdir if stat.S_ISDIR(status.st_mode) else os.unlink)(spot.name, dir_fd=spot.folder)
        self._modes.pop(path, None)

    def rename(self, path: bytes, new_path: bytes) -> None:
        with self.spot(path) as old, self.spot(new_path) as new:
            os.rename(old.name, new.name, src_dir_fd=old.folder, dst_dir_fd=new.folder)

    def rename_to_new(self, paths: list[bytes], new_paths: list[bytes]) -> int:
        """Rename from one folder into one other, replacing nothing. Return how many were done before one failed."""
        count = 0
        with contextlib.suppress(OSError), self.spot(paths[0]) as old, self.spot(new_paths[0]) as new:
            for path, new_path in zip(paths, new_paths, strict=True):
                if not rename_if_absent(old.folder, name_of(path), new.folder, name_of(new_path)):
                    break
                count += 1
        return count

    def link(self, path: bytes, new_path: bytes) -> None:
        with self.spot(path) as old, self.spot(new_path) as new:
            os.link(old.name, new.name, src_dir_fd=old.folder, dst_dir_fd=new.folder, follow_symlinks=False)

    def unlock(self, folder: bytes, status: os.stat_result) -> None:
        """Open a read-only folder of our own to ourselves, until `relock`."""
        if ~status.st_mode & stat.S_IRWXU and status.st_uid == os.geteuid() and not self.is_dry:
            with contextlib.suppress(OSError), self.spot(folder) as spot:
                spot.chmod(stat.S_IMODE(status.st_mode) | stat.S_IRWXU)
                self._modes[folder] = stat.S_IMODE(status.st_mode)

    def relock(self, folders: Iterable[bytes] | None = None) -> None:
        for folder in sorted(self._modes.keys() if folders is None else self._modes.keys() & folders, reverse=True):
            mode = self._modes.pop(folder)
            with contextlib.suppress(OSError), self.spot(folder) as spot:
                spot.chmod(mode)

    def flush(self, paths: Collection[bytes], folders: Iterable[bytes]) -> None:
        """Have these paths on the disk, where it can say so. `folders` has one on each disk that they are on."""
        is_many = len(paths) > _SINGLE_FLUSHES_MAX
        if is_many:
            self.flush_disks(folders)
        # Where that hides errors, each file is asked too. It is quick, as nothing is left to write.
        if not (is_many and flush_reports_errors()):
            for path in paths:
                self._flush_with(os.fsync, path)

    def flush_disks(self, folders: Iterable[bytes]) -> None:
        """Flush the whole file systems of these folders, each once."""
        flushed = set[int]()

        def flush_once(descriptor: int) -> None:
            if (device := os.fstat(descriptor).st_dev) not in flushed:
                flush_file_system(descriptor)
                flushed.add(device)

        for folder in set(folders):
            self._flush_with(flush_once, folder)

    def _flush_with(self, flush: Callable[[int], None], path: bytes) -> None:
        try:
            descriptor = self.open(path)
        except (PermissionError, FileNotFoundError):
            return
        try:
            flush(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EROFS):
                raise
        finally:
            os.close(descriptor)

    def close(self) -> None:
        self.relock()
        if self._descriptor is not None:
            os.close(self._descriptor)
