"""The `--into` folder: the only code that creates, renames or removes anything in it.

Paths are walked from the root's descriptor and never through a link, so nothing lands outside.
Only xorcast's own files in the staging folder are ever removed.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import re
import stat
import sys
import tempfile
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from blake3 import blake3

from ..codec.errors import InputError, JobError
from ..codec.text import size_text
from .manifest import STAGING, File, Folder, shown

_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_OWN_NAME = re.compile(rb"[0-9a-f]{32}\.(part|old)")
_RELAYED_NAME = re.compile(rb"[0-9a-f]{32}\.relay")
# Flushing a whole file system costs about as much as flushing a few files one by one.
_SINGLE_FLUSHES_MAX = 8
_SYNC_FILE_RANGE_WRITE = 2

_linux = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None


class Destination:
    def __init__(self, root: Path) -> None:
        """Create the folder if need be, and lock it against other clients."""
        try:
            root.mkdir(parents=True, exist_ok=True)
            self.root = os.fsencode(root.resolve())
            self._descriptor = os.open(self.root, _FOLDER_FLAGS)
        except OSError as error:
            cause = "it is not a folder" if error.errno == errno.EEXIST else error.strerror
            raise InputError(f"cannot receive into '{shown(root)}': {cause}") from None
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._descriptor)
            raise JobError(f"another xorcast client is writing to '{shown(root)}'; let it finish") from None
        except OSError:
            pass  # Some network file systems cannot lock a folder.
        self._staging = self.root + b"/" + STAGING
        self._clear(_RELAYED_NAME)

    def relay_path(self, path: bytes) -> bytes:
        """Where a relayed file is built."""
        return b"%s/%s.relay" % (self._staging, blake3(path).hexdigest(16).encode())

    def stage_path(self, file: File) -> bytes:
        """Where `file` is built. The name depends on its content, so a later run can resume it."""
        return b"%s/%s.part" % (self._staging, blake3(file.path + b"\0" + file.chunks).hexdigest(16).encode())

    def open_staging(self) -> set[bytes]:
        """Create the staging folder, and return the paths that an earlier run left in it."""
        self.make_staging()
        return {self._staging + b"/" + name for name in os.listdir(self._staging)}

    def make_staging(self) -> None:
        self.make_folders([Folder(STAGING, 0)])

    def clear_staging(self, keep: frozenset[bytes] = frozenset()) -> None:
        self._clear(_OWN_NAME, keep)

    def _clear(self, names: re.Pattern[bytes], keep: frozenset[bytes] = frozenset()) -> None:
        with contextlib.suppress(OSError):
            if stat.S_ISDIR(os.lstat(self._staging).st_mode):
                for name in os.listdir(self._staging):
                    if names.fullmatch(name) and self._staging + b"/" + name not in keep:
                        os.unlink(self._staging + b"/" + name)
                os.rmdir(self._staging)

    def check_room(self, size: int) -> None:
        status = os.statvfs(self._descriptor)
        free = (status.f_bavail if os.geteuid() else status.f_bfree) * status.f_frsize
        if status.f_blocks and size > free:
            sizes = f"{size_text(size)} are needed and {size_text(free)} are free"
            raise JobError(f"the disk of '{shown(self.root)}' is too full: {sizes}")

    def check_case(self, paths: list[bytes]) -> None:
        """Refuse names that this disk would take for one, as the second would silently replace the first."""
        seen: dict[str, bytes] = {}
        for path in paths:
            other = seen.setdefault(unicodedata.normalize("NFC", os.fsdecode(path)).casefold(), path)
            if other != path and self._confuses(os.path.basename(other), os.path.basename(path)):
                raise JobError(
                    f"'{shown(other)}' and '{shown(path)}' are one name on this disk; "
                    "rename one on the station, or leave it out with --want"
                )

    def _confuses(self, name: bytes, other: bytes) -> bool:
        if name == other:
            return False  # Their folders are compared too.
        with self.explaining(STAGING), self._folder(STAGING), tempfile.TemporaryDirectory(dir=self._staging) as trial:
            os.mkdir(trial + b"/" + name)
            return os.path.lexists(trial + b"/" + other)

    def make_folders(self, folders: list[Folder]) -> None:
        for folder in folders:
            with self.explaining(folder.path), self._folder(folder.path):
                pass

    def keep_old(self, path: bytes) -> bytes:
        """Give a file that is about to be replaced a second name, as its chunks may still be needed."""
        spare = b"%s/%s.old" % (self._staging, os.urandom(16).hex().encode())
        with contextlib.suppress(OSError):  # Without hard links, those chunks are fetched instead.
            os.link(self.root + b"/" + path, spare, follow_symlinks=False)
        return spare

    def stamp(self, descriptor: int, file: File, mode: int | None = None) -> None:
        """Set the time and the executable bits. Other permissions stay, or come from `mode`."""
        status = os.fstat(descriptor)
        mode = stat.S_IMODE(status.st_mode) if mode is None else mode
        if file.executable != bool(mode & 0o100):
            mode = mode | (mode & 0o444) >> 2 if file.executable else mode & ~0o111
        if mode != stat.S_IMODE(status.st_mode):
            with contextlib.suppress(PermissionError):  # FAT has no such bits.
                os.fchmod(descriptor, mode)
        if status.st_mtime_ns != file.mtime_ns:
            os.utime(descriptor, ns=(status.st_atime_ns, file.mtime_ns))

    def stamp_in_place(self, file: File) -> None:
        parent, _, name = file.path.rpartition(b"/")
        with self.explaining(file.path), self._folder(parent) as folder:
            descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=folder)
            try:
                self.stamp(descriptor, file)
            finally:
                os.close(descriptor)

    def replaced_mode(self, path: bytes) -> int | None:
        """The permissions of the file at `path`, if any. Raises JobError if something else is there."""
        try:
            mode = os.lstat(self.root + b"/" + path).st_mode
        except FileNotFoundError:
            return None
        if not stat.S_ISREG(mode):
            raise self._in_the_way(path, "file")
        return mode & 0o777

    def place(self, stage: bytes, path: bytes) -> bytes:
        parent, _, name = path.rpartition(b"/")
        with self.explaining(path), self._folder(parent) as folder:
            os.rename(stage, name, dst_dir_fd=folder)
        return self.root + b"/" + path

    def finish(self, folders: list[Folder]) -> None:
        """Give the folders their times, now that nothing more moves into them, and flush their entries."""
        self.clear_staging()
        self.stamp_folders(folders)

    def stamp_folders(self, folders: list[Folder]) -> None:
        for folder in folders:
            with self.explaining(folder.path), self._folder(folder.path) as descriptor:
                os.utime(descriptor, ns=(folder.mtime_ns, folder.mtime_ns))
        self.flush([self.root, *(self.root + b"/" + folder.path for folder in folders)])

    def flush(self, paths: list[bytes]) -> None:
        with self.explaining(b""):
            if _linux and len(paths) > _SINGLE_FLUSHES_MAX:
                if _linux.syncfs(self._descriptor):
                    raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
                return
            for path in paths:
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def close(self) -> None:
        self._clear(_RELAYED_NAME)
        os.close(self._descriptor)

    @contextlib.contextmanager
    def explaining(self, path: bytes) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                advice = "make room and run again to resume"
                raise JobError(f"the disk of '{shown(self.root)}' is full; {advice}") from None
            raise JobError(f"cannot write '{shown(os.path.join(self.root, path))}': {error.strerror}") from None

    @contextlib.contextmanager
    def _folder(self, path: bytes) -> Iterator[int]:
        descriptor = os.dup(self._descriptor)
        try:
            parts = path.split(b"/") if path else []
            for depth, part in enumerate(parts):
                try:
                    child = os.open(part, _FOLDER_FLAGS, dir_fd=descriptor)
                except FileNotFoundError:
                    os.mkdir(part, 0o700 if part == STAGING else 0o777, dir_fd=descriptor)
                    child = os.open(part, _FOLDER_FLAGS, dir_fd=descriptor)
                except OSError as error:
                    if error.errno in (errno.ENOTDIR, errno.ELOOP):
                        raise self._in_the_way(b"/".join(parts[: depth + 1]), "folder") from None
                    raise
                os.close(descriptor)
                descriptor = child
            yield descriptor
        finally:
            os.close(descriptor)

    def _in_the_way(self, path: bytes, kind: str) -> JobError:
        return JobError(
            f"'{shown(self.root + b'/' + path)}' is not a plain {kind}, but the station has one "
            "of that name; move it away and run again"
        )


def write_behind(descriptor: int, done_size: int) -> None:
    """Have the disk work while the network does, and give back the memory of the file's first `done_size` bytes."""
    if _linux:
        _linux.sync_file_range(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)
        if done_size > 0:
            os.posix_fadvise(descriptor, 0, done_size, os.POSIX_FADV_DONTNEED)
