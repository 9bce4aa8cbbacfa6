"""What Linux can say or do about files beyond POSIX. Elsewhere each function gives a cautious answer."""

import contextlib
import ctypes
import errno
import fcntl
import functools
import os
import re
import signal
import struct
import sys
from pathlib import Path

libc = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None

_SYNC_FILE_RANGE_WRITE = 2
_RENAME_NOREPLACE = 1
_AT_FDCWD, _AT_SYMLINK_NOFOLLOW = -100, 0x100
_STATX_MNT_ID, _STATX_MNT_ID_UNIQUE = 0x1000, 0x4000
_OPENAT2 = 437  # On all processors but Alpha and MIPS.
_OPEN_HOW, _RESOLVE_BENEATH_NO_SYMLINKS, _PATH_MAX = struct.Struct("=3Q"), 0x0C, 4096
# With O_PATH, a folder can be passed through by one who may not list it.
_PASSING = getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY | os.O_NOFOLLOW
_STATX = struct.Struct("=I140xQ104x")  # The mask of the fields that were filled, and the mount's number.


def mount_number(path: bytes, folder: int = _AT_FDCWD) -> tuple[int, bool]:
    """The number of the mount that a path is on, or 0; and whether no later mount can get the same."""
    result = ctypes.create_string_buffer(_STATX.size)
    statx = getattr(libc, "statx", None)
    if not statx or statx(folder, path, _AT_SYMLINK_NOFOLLOW, _STATX_MNT_ID | _STATX_MNT_ID_UNIQUE, result):
        return 0, False
    mask, number = _STATX.unpack(result.raw)
    return number if mask & (_STATX_MNT_ID | _STATX_MNT_ID_UNIQUE) else 0, bool(mask & _STATX_MNT_ID_UNIQUE)


def mount_of_folder(descriptor: int) -> int:
    """The number of an open folder's mount, or 0. Before Linux 5.8, only /proc tells it."""
    if number := mount_number(b".", descriptor)[0]:
        return number
    match = re.search(rb"^mnt_id:\s*(\d+)", _read(f"/proc/self/fdinfo/{descriptor}"), re.MULTILINE)
    return int(match[1]) if match else 0


def _open_beneath(folder: int, path: bytes, flags: int, mode: int) -> int:
    assert libc
    how = _OPEN_HOW.pack(flags | os.O_CLOEXEC, mode if flags & os.O_CREAT else 0, _RESOLVE_BENEATH_NO_SYMLINKS)
    arguments = ctypes.c_long(_OPENAT2), ctypes.c_long(folder), path, how, ctypes.c_size_t(len(how))
    while (descriptor := libc.syscall(*arguments)) < 0:
        if (number := ctypes.get_errno()) != errno.EINTR:
            raise OSError(number, os.strerror(number))
    return int(descriptor)


@functools.cache
def _has_openat2() -> bool:
    try:
        if libc and not os.uname().machine.startswith(("alpha", "mips")):
            os.close(_open_beneath(_AT_FDCWD, b".", _PASSING, 0))
            return True
    except OSError:
        pass
    return False


def open_beneath(folder: int, path: bytes, flags: int = _PASSING, mode: int = 0o600) -> int:
    """Open a path from a folder without following any link. By default it is a folder, to find other paths from."""
    if _has_openat2() and len(path) < _PATH_MAX:
        return _open_beneath(folder, path or b".", flags | os.O_NOFOLLOW, mode)
    *parents, name = (path or b".").split(b"/")
    descriptor = os.dup(folder)
    try:
        for parent in parents:
            descriptor, passed = os.open(parent, _PASSING, dir_fd=descriptor), descriptor
            os.close(passed)
        return os.open(name, flags | os.O_NOFOLLOW, mode, dir_fd=descriptor)
    finally:
        os.close(descriptor)


def rename_if_absent(folder: int, name: bytes, new_folder: int, new_name: bytes) -> bool:
    """Return False if the new name is taken, or the rename fails or cannot be made so."""
    renameat2 = getattr(libc, "renameat2", None)
    return renameat2 is not None and not renameat2(folder, name, new_folder, new_name, _RENAME_NOREPLACE)


def boot_id() -> bytes:
    return _read("/proc/sys/kernel/random/boot_id") or os.urandom(16)


def read_only_devices() -> set[int]:
    """The file systems that are read-only as a whole, not just through one of their mounts."""
    mounts = [line.split() for line in _read("/proc/self/mountinfo").splitlines()]
    return {os.makedev(*map(int, fields[2].split(b":"))) for fields in mounts if fields[-1].startswith(b"ro")}


def device_activity(device: int) -> bytes:
    """Changes whenever a block device is written to, is resized, or gets another medium."""
    folder = f"/sys/dev/block/{os.major(device)}:{os.minor(device)}"
    counters = _read(f"{folder}/stat").split()
    written_and_discarded = counters[6:7] + counters[13:14]
    return b" ".join([*written_and_discarded, _read(f"{folder}/size"), _read(f"{folder}/diskseq")])


def _read(path: str) -> bytes:
    with contextlib.suppress(OSError):
        return Path(path).read_bytes()
    return b""


def has_writer(descriptor: int) -> bool:
    """Whether any process has this file open for writing. Only its owner and root can find out."""
    if sys.platform != "linux":
        return False
    try:
        # A writer that came during the lease would cause SIGIO, which ends a process. SIGURG is ignored.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN and not _is_remote(descriptor)
    return False


def _is_remote(descriptor: int) -> bool:
    """NFS and SMB refuse a lease that their server has not delegated, with the same error as for a writer."""
    device = os.fstat(descriptor).st_dev
    name = b"%d:%d" % (os.major(device), os.minor(device))
    mounts = [line.split() for line in _read("/proc/self/mountinfo").splitlines()]
    return any(f[2] == name and f[f.index(b"-") + 1].startswith((b"nfs", b"cifs", b"smb")) for f in mounts)


def flush_reports_errors() -> bool:
    """Whether `flush_file_system` fails when data could not be written. Before Linux 5.8 it does not."""
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return libc is not None and version >= (5, 8)


def flush_file_system(descriptor: int) -> None:
    if libc and libc.syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def write_behind(descriptor: int, done_size: int) -> None:
    """Have the disk work while the network does, and give back the memory of the file's first `done_size` bytes."""
    if libc:
        libc.sync_file_range(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)
        if done_size > 0:
            os.posix_fadvise(descriptor, 0, done_size, os.POSIX_FADV_DONTNEED)


def read_xattrs(path: bytes) -> dict[bytes, bytes]:
    """A path's extended attributes, which include its ACLs. A link is not followed."""
    if sys.platform != "linux":
        return {}
    try:
        names = os.listxattr(path, follow_symlinks=False)
    except OSError as error:
        if error.errno in (errno.ENOTSUP, errno.ENOSYS):
            return {}
        raise
    return {os.fsencode(name): os.getxattr(path, name, follow_symlinks=False) for name in sorted(names)}
