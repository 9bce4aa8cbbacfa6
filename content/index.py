"""Lists a folder tree with the chunks of each file, and remembers those of unchanged files."""

import contextlib
import errno
import os
import stat
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
from blake3 import blake3

from ..codec.errors import InputError, JobError
from .chunks import cut, size_of
from .manifest import STAGING, File, Folder, Manifest, shown

_MEMO_VERSION = 1
# A file changed this recently could change again without a new time stamp.
_SETTLED_NS = 2_000_000_000

_Stamp = tuple[int, int, int, int]
_Memo = dict[bytes, tuple[_Stamp, bytes]]


@dataclass
class Tree:
    root: bytes
    manifest: Manifest = field(default_factory=lambda: Manifest([], []))
    skipped: dict[bytes, str] = field(default_factory=dict)
    """Why each path that is not in the manifest was left out."""
    fingerprint: int = 0
    """Changes, within one process, whenever a path's name, size or times do."""


@dataclass
class Indexer:
    """Indexes trees, in any one thread. Other threads may watch `done_size` and set `stop`."""

    memo_folder: Path | None = None
    total_size: int = 0
    done_size: int = 0
    stop: threading.Event = field(default_factory=threading.Event)

    def index(self, root: Path) -> Tree:
        check_folder(root)
        tree = Tree(os.fsencode(root.resolve()))
        memo_path = self.memo_folder and self.memo_folder / blake3(tree.root).hexdigest(16)
        remembered = _load_memo(memo_path)
        memo: _Memo = {}
        settled_ns = time.time_ns() - _SETTLED_NS
        found = sorted(walk(tree, self._check_stop), key=lambda entry: entry[0])
        self.total_size += sum(status.st_size for _, status in found)
        for path, status in found:
            stamp = (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
            old_stamp, chunks = remembered.get(path, (None, b""))
            if old_stamp == stamp:
                self.done_size += status.st_size
            else:
                try:
                    chunks = self._cut(tree.root + b"/" + path, status.st_size)
                except OSError as error:
                    tree.skipped[path] = f"unreadable ({error.strerror})"
                    continue
            if status.st_ctime_ns < settled_ns:
                memo[path] = stamp, chunks
            tree.manifest.files.append(File(path, status.st_mtime_ns, bool(status.st_mode & 0o100), chunks))
        tree.manifest.folders.sort(key=lambda folder: folder.path)
        if memo_path and memo != remembered:
            _save_memo(memo_path, memo)
        return tree

    def _cut(self, path: bytes, size: int) -> bytes:
        records = []
        with open(open_to_read(path), "rb", buffering=0) as file:
            for record in cut(file, size):
                self._check_stop()
                records.append(record)
                self.done_size += size_of(record)
        return b"".join(records)

    def _check_stop(self) -> None:
        if self.stop.is_set():
            raise JobError("indexing was stopped")


def walk(tree: Tree, check_stop: Callable[[], None] = lambda: None) -> Iterator[tuple[bytes, os.stat_result]]:
    """Yield each plain file, and add the folders and all else to `tree`."""
    prefixes = [b""]
    while prefixes:
        check_stop()
        prefix = prefixes.pop()
        try:
            entries = list(os.scandir(tree.root + b"/" + prefix))
        except OSError as error:
            tree.skipped[prefix] = f"unreadable ({error.strerror})"
            continue
        for entry in entries:
            path = prefix + entry.name
            if entry.name == STAGING:
                continue
            try:
                status = entry.stat(follow_symlinks=False)
            except OSError as error:
                tree.skipped[path] = f"unreadable ({error.strerror})"
                continue
            tree.fingerprint ^= hash((path, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
            if stat.S_ISREG(status.st_mode):
                yield path, status
            elif stat.S_ISDIR(status.st_mode):
                tree.manifest.folders.append(Folder(path, status.st_mtime_ns))
                prefixes.append(path + b"/")
            else:
                tree.skipped[path] = "a symbolic link" if entry.is_symlink() else "a special file"


def open_to_read(path: bytes) -> int:
    """Open a file by its resolved path, never through a link that has since taken its or a folder's place."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        real = os.readlink(b"/proc/self/fd/%d" % descriptor)
    except OSError:
        real = os.path.realpath(path)
    if real != os.path.normpath(path).replace(b"//", b"/"):
        os.close(descriptor)
        raise OSError(errno.ELOOP, "a link leads elsewhere")
    return descriptor


def check_folder(path: Path) -> None:
    try:
        os.scandir(path).close()
    except FileNotFoundError:
        raise InputError(f"the folder '{shown(path)}' does not exist") from None
    except NotADirectoryError:
        raise InputError(f"'{shown(path)}' is not a folder; name the folder that holds it") from None
    except OSError as error:
        raise InputError(f"cannot read the folder '{shown(path)}': {error.strerror}") from None


def user_cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "xorcast"


def user_memo_folder() -> Path:
    return user_cache_folder() / "index"


def _load_memo(path: Path | None) -> _Memo:
    """The memo only saves time, so one that is missing, damaged or of another version is ignored."""
    with contextlib.suppress(OSError, msgspec.DecodeError):
        data = path.read_bytes() if path else b""
        if data[:33] == bytes([_MEMO_VERSION]) + blake3(data[33:]).digest():
            return msgspec.msgpack.decode(data[33:], type=_Memo)
    return {}


def _save_memo(path: Path, memo: _Memo) -> None:
    body = msgspec.msgpack.encode(memo)
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        path.write_bytes(bytes([_MEMO_VERSION]) + blake3(body).digest() + body)
