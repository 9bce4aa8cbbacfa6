"""Files and folders that one client sends to another, as a stream of parts."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import msgspec

from ..codec.errors import InputError, JobError, MalformedError
from .destination import Destination
from .index import Tree, open_to_read, walk
from .manifest import File, Folder, Time, is_safe, shown

_VERSION = 1
_PART_SIZE = 256 << 10
Offset = Annotated[int, msgspec.Meta(ge=0, le=1 << 60)]


class _Part(msgspec.Struct, frozen=True, array_like=True):
    """`size` is None for a folder, which follows all that is in it."""

    version: int
    path: bytes
    mtime_ns: Time
    executable: bool
    size: Offset | None
    offset: Offset = 0
    data: bytes = b""


def check_sendable(path: Path) -> None:
    if not (path.is_file() or path.is_dir()) or not os.access(path, os.R_OK):
        cause = "it is not a readable file or folder" if path.exists() else "it does not exist"
        raise InputError(f"cannot send '{shown(path)}': {cause}")
    if not is_safe(os.fsencode(_base_name(path))):
        raise InputError(f"cannot send '{shown(path)}': it has no name to arrive under")


def _base_name(path: Path) -> str:
    return os.path.basename(os.path.abspath(path))


def parts_of(path: Path, skipped: dict[bytes, str]) -> Iterator[bytes]:
    """Read a file or a folder. What cannot travel, such as a link, is added to `skipped`."""
    tree = Tree(os.fsencode(path.resolve()), skipped=skipped)
    name = os.fsencode(_base_name(path))
    try:
        status = os.stat(tree.root)
        if not stat.S_ISDIR(status.st_mode):
            yield from _parts_of_file(tree.root, name)
            return
        for inner in sorted(inner for inner, _ in walk(tree)):
            yield from _parts_of_file(tree.root + b"/" + inner, name + b"/" + inner)
    except OSError as error:
        raise JobError(f"cannot send '{shown(error.filename or path)}': {error.strerror}") from None
    folders = [
        Folder(name, status.st_mtime_ns),
        *(Folder(name + b"/" + f.path, f.mtime_ns) for f in tree.manifest.folders),
    ]
    for folder in sorted(folders, key=lambda folder: folder.path, reverse=True):
        yield msgspec.msgpack.encode(_Part(_VERSION, folder.path, folder.mtime_ns, False, None))


def _parts_of_file(source: bytes, name: bytes) -> Iterator[bytes]:
    with open(open_to_read(source), "rb") as file:
        first = os.fstat(file.fileno())
        for offset in range(0, max(first.st_size, 1), _PART_SIZE):
            data, now = file.read(_PART_SIZE), os.fstat(file.fileno())
            if (now.st_size, now.st_mtime_ns) != (first.st_size, first.st_mtime_ns):
                raise JobError(f"'{shown(source)}' changed while it was sent")
            executable = bool(first.st_mode & 0o100)
            yield msgspec.msgpack.encode(
                _Part(_VERSION, name, first.st_mtime_ns, executable, first.st_size, offset, data)
            )


class Inbox:
    """Writes the parts that arrive into `SENDER/` in the destination. A file gets its name once it is whole."""

    def __init__(self, destination: Destination) -> None:
        self._destination = destination
        self._reached: dict[str, tuple[bytes, int]] = {}
        """Each sender's unfinished file, and how much of it is here."""
        self._placed: dict[bytes, bytes] = {}
        self.file_count = self.size = 0

    def write(self, parts: list[tuple[str, bytes]]) -> list[bytes]:
        """Take parts with their senders' names. Return the sent files and folders that are now whole and on disk."""
        destination = self._destination
        whole: dict[bytes, bytes] = {}
        folders: list[Folder] = []
        for sender, data in parts:
            part = _parse(sender, data)
            path = os.fsencode(sender) + b"/" + part.path
            if part.size is None:
                folders.append(Folder(path, part.mtime_ns))
                continue
            with destination.explaining(path):
                if self._write_part(sender, path, part, part.size):
                    whole[path] = destination.relay_path(path)
                else:
                    whole.pop(path, None)
        destination.flush(list(whole.values()))
        for path, stage in whole.items():
            lookalike = self._placed.setdefault(path.decode(errors="ignore").casefold().encode(), path)
            destination.check_case([lookalike, path])
            destination.place(stage, path)
        self.file_count += len(whole)
        parents = {destination.root + b"/" + path.rpartition(b"/")[0] for path in whole}
        destination.flush(list(parents))
        if folders:
            destination.stamp_folders(folders)
        return [path for path in (*whole, *(folder.path for folder in folders)) if path.count(b"/") == 1]

    def _write_part(self, sender: str, path: bytes, part: _Part, size: int) -> bool:
        destination, end = self._destination, part.offset + len(part.data)
        unfinished = self._reached.pop(sender, None)
        if end > size or (part.offset and unfinished != (path, part.offset)):
            raise MalformedError(f"'{shown(path)}' came in parts that do not fit together")
        if not part.offset:
            if unfinished:  # Its sender has restarted.
                os.unlink(destination.relay_path(unfinished[0]))
            destination.check_room(size)
            destination.make_staging()
        flags = os.O_WRONLY | os.O_NOFOLLOW | (0 if part.offset else os.O_CREAT | os.O_TRUNC)
        with open(os.open(destination.relay_path(path), flags, 0o666), "wb") as file:
            file.seek(part.offset)
            file.write(part.data)
            file.flush()
            if end == size:
                entry = File(path, part.mtime_ns, part.executable, b"")
                destination.stamp(file.fileno(), entry, destination.replaced_mode(path))
        self.size += len(part.data)
        if end < size:
            self._reached[sender] = path, end
        return end == size

    @property
    def unfinished(self) -> list[bytes]:
        return [path for path, _ in self._reached.values()]


def _parse(sender: str, data: bytes) -> _Part:
    try:
        part = msgspec.msgpack.decode(data, type=_Part)
    except (msgspec.DecodeError, RecursionError):
        raise MalformedError(f"a file from '{shown(os.fsencode(sender))}' is malformed") from None
    if part.version != _VERSION or "/" in sender or not is_safe(os.fsencode(sender) + b"/" + part.path):
        raise MalformedError(f"'{shown(os.fsencode(sender))}' sent the unsafe path '{shown(part.path[:200])}'")
    return part
