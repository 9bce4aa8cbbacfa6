"""Content that travels in order, as payloads: a pipe from the station, or files from one client to another."""

import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

import msgspec

from ..base.errors import InputError, MalformedError
from . import legacy
from .chunks import FILE_SIZE_MAX, HOLE_SIZE_MIN
from .entries import Entry, ancestors_of, is_safe, joined, shown
from .holes import Run, read_runs, split_zeros, zeros_of
from .index import version_of
from .meter import Meter
from .walk import Describer, Listing, open_to_read, own_name, unreadable

VERSION = 2
_RELAYED_SIZE = 256 << 10

_Size = Annotated[int, msgspec.Meta(ge=0, le=FILE_SIZE_MAX)]


class Part(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True):
    """One entry, or the next piece of a file. A folder has a part before all that is in it, and a last one after."""

    version: int
    entry: Entry
    is_last: bool = True
    offset: _Size = 0
    runs: list[bytes | _Size] = []
    same_as: bytes | None = None
    """The earlier path to which this one is a hard link."""
    failure: str | None = None
    """Why the sender has left this entry out. Any earlier parts of it are void."""

    def __bytes__(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @staticmethod
    def parse(data: bytes) -> "Part":
        """Raises MalformedError unless this is a well-formed part, of any version, with a safe path."""
        try:
            if data[1:2] != bytes([legacy.VERSION]):
                part = msgspec.msgpack.decode(data, type=Part)
            else:
                old = msgspec.msgpack.decode(data, type=legacy.Part)
                if (end := old.offset + len(old.data)) > (old.size or 0):
                    raise MalformedError(f"the parts of '{shown(old.path[:200])}' do not fit together")
                part = Part(VERSION, old.entry, end == (old.size or 0), old.offset, [old.data])
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise MalformedError("a part of a file is malformed") from None
        if part.version != VERSION or not part.entry.is_well_formed or part.offset + part.size > FILE_SIZE_MAX:
            raise MalformedError("a part of a file is malformed, or of an unknown version")
        if not is_safe(part.entry.path) or not (part.same_as is None or is_safe(part.same_as)):
            raise MalformedError(f"a part of a file has the unsafe path '{shown(part.entry.path[:200])}'")
        return part

    @property
    def size(self) -> int:
        return sum(run if isinstance(run, int) else len(run) for run in self.runs)


def sparse_runs(data: bytes) -> list[Run]:
    return [bytes(run) if isinstance(run, int) and run < HOLE_SIZE_MIN else run for run in split_zeros(data)]


def check_sendable(path: Path) -> None:
    if not (path.is_file() or path.is_dir()) or not os.access(path, os.R_OK):
        cause = "it is not a readable file or folder" if path.exists() else "it does not exist"
        raise InputError(f"cannot send '{shown(path)}': {cause}")
    own_name(path)


class Outbox:
    """Reads a file or a folder as parts. What cannot be read is named in `failures`, and the rest goes on."""

    def __init__(self, path: Path, *, is_legacy: bool = False) -> None:
        self._root, self._name = os.fsencode(path.resolve()), own_name(path)
        self._is_legacy = is_legacy
        self.failures: dict[bytes, str] = {}
        """By the path within the folder."""

    def __iter__(self) -> Iterator[bytes]:
        try:
            found, unlisted = {b"": os.stat(self._root)}, {}
        except OSError as error:
            yield from self._fail(b"", unreadable(error))
            return
        if stat.S_ISDIR(found[b""].st_mode):
            listing = Listing(self._root, Meter())
            found, unlisted = found | listing.found, listing.unreadable
        for path, reason in unlisted.items():
            yield from self._fail(path.rstrip(b"/"), reason)
        describer, first_names, folders = Describer(found), dict[int, bytes](), []
        for path, status in found.items():
            if self.failures and any(other in self.failures for other in (b"", path, *ancestors_of(path))):
                continue
            try:
                entry = describer.describe(joined(self._name, path), joined(self._root, path), status)
                yield from self._parts_of(path, entry, status, first_names.get(entry.inode))
            except OSError as error:
                yield from self._fail(path, unreadable(error))
                continue
            if entry.kind == stat.S_IFDIR:
                folders.append(entry)
            elif entry.inode and path not in self.failures:
                first_names.setdefault(entry.inode, entry.path)
        for entry in reversed(folders):
            old = legacy.Part(legacy.VERSION, entry.path, entry.mtime_ns, False, None)
            yield msgspec.msgpack.encode(old if self._is_legacy else Part(VERSION, entry))

    def _parts_of(self, path: bytes, entry: Entry, status: os.stat_result, same_as: bytes | None) -> Iterator[bytes]:
        if entry.kind == stat.S_IFREG and (self._is_legacy or not same_as):
            yield from self._parts_of_file(path, entry, status)
        elif not self._is_legacy:
            yield bytes(Part(VERSION, entry, entry.kind != stat.S_IFDIR, same_as=same_as))
        elif entry.kind == stat.S_IFLNK:
            self.failures[path] = "it is a symbolic link, which xorcast 0.1 cannot relay or receive"

    def _parts_of_file(self, path: bytes, entry: Entry, status: os.stat_result) -> Iterator[bytes]:
        descriptor, offset = open_to_read(joined(self._root, path)), 0
        try:
            for runs in self._batches(read_runs(descriptor, 0, status.st_size)):
                if version_of(os.fstat(descriptor)) != version_of(status):
                    break
                part = Part(VERSION, entry, False, offset, runs)
                offset += part.size
                yield self._encode(msgspec.structs.replace(part, is_last=offset == status.st_size), status.st_size)
            if offset < status.st_size:
                yield from self._fail(path, "it changed while it was sent")
            elif not offset:
                yield self._encode(Part(VERSION, entry), 0)
        finally:
            os.close(descriptor)

    def _batches(self, runs: Iterable[Run]) -> Iterator[list[Run]]:
        for run in runs:
            if isinstance(run, int) and not self._is_legacy:
                yield [run]
                continue
            for data in zeros_of(run) if isinstance(run, int) else [run]:
                for start in range(0, len(data), _RELAYED_SIZE):
                    piece = data[start : start + _RELAYED_SIZE]
                    yield [piece] if self._is_legacy else sparse_runs(piece)

    def _encode(self, part: Part, size: int) -> bytes:
        if not self._is_legacy:
            return bytes(part)
        entry, data = part.entry, b"".join(run for run in part.runs if isinstance(run, bytes))
        executable = bool(entry.mode & 0o100)
        return msgspec.msgpack.encode(
            legacy.Part(legacy.VERSION, entry.path, entry.mtime_ns, executable, size, part.offset, data)
        )

    def _fail(self, path: bytes, reason: str) -> Iterator[bytes]:
        self.failures[path] = reason
        if not self._is_legacy and is_safe(name := joined(self._name, path)):
            yield bytes(Part(VERSION, Entry(name, stat.S_IFREG, 0), failure=reason))
