"""The list of what a station serves. Paths are bytes, relative, with '/' between their parts."""

import os
import zlib
from typing import Annotated

import msgspec
import numpy as np

from ..codec.errors import MalformedError
from ..codec.text import printable
from .chunks import CHUNK, CHUNK_SIZE_MAX

VERSION = 1
STAGING = b".xorcast-partial"
"""The folder in which a client builds files. It is never served, indexed or delivered."""

INFLATED_SIZE_MAX = 512 << 20
_PATH_SIZE_MAX = 4096
_UNSAFE_PARTS = frozenset([b"", b".", b"..", STAGING])

Time = Annotated[int, msgspec.Meta(ge=-(1 << 63), le=(1 << 63) - 1)]


class Folder(msgspec.Struct, frozen=True, array_like=True, gc=False):
    path: bytes
    mtime_ns: Time


class File(msgspec.Struct, frozen=True, array_like=True, gc=False):
    path: bytes
    mtime_ns: Time
    executable: bool
    chunks: bytes
    """The `CHUNK` records, end to end."""


class Manifest(msgspec.Struct, frozen=True, array_like=True):
    folders: list[Folder]
    files: list[File]

    def __bytes__(self) -> bytes:
        return bytes([VERSION]) + zlib.compress(msgspec.msgpack.encode(self), 1)

    @staticmethod
    def parse(data: bytes) -> "Manifest":
        """Raises MalformedError unless this is a well-formed tree that stays below its root."""
        if data[:1] != bytes([VERSION]):
            raise MalformedError("the station's manifest has an unknown version; upgrade xorcast")
        try:
            inflater = zlib.decompressobj()
            packed = inflater.decompress(data[1:], INFLATED_SIZE_MAX)
            if not inflater.eof:
                raise MalformedError("the station's manifest is cut off, or is larger than 512 MiB")
            manifest = msgspec.msgpack.decode(packed, type=Manifest)
        except (zlib.error, msgspec.DecodeError, RecursionError) as error:
            raise MalformedError(f"the station's manifest is malformed: {printable(str(error))}") from None
        manifest._check()
        return manifest

    def _check(self) -> None:
        folders = {b"", *(folder.path for folder in self.folders)}
        seen = set()
        entries: list[Folder | File] = [*self.folders, *self.files]
        for entry in entries:
            if not is_safe(entry.path) or entry.path.rpartition(b"/")[0] not in folders or entry.path in seen:
                raise MalformedError(f"the station's manifest has the unsafe path '{shown(entry.path[:200])}'")
            seen.add(entry.path)
        if any(len(file.chunks) % CHUNK.itemsize for file in self.files):
            raise MalformedError("the station's manifest has a broken list of chunks")
        sizes = np.frombuffer(b"".join(file.chunks for file in self.files), CHUNK)["size"]
        if ((sizes == 0) | (sizes > CHUNK_SIZE_MAX)).any():
            raise MalformedError("the station's manifest has a chunk of an impossible size")


def is_safe(path: bytes) -> bool:
    """Whether a path stays below its root, and out of the staging folder, also on a case-blind disk."""
    return len(path) <= _PATH_SIZE_MAX and b"\0" not in path and _UNSAFE_PARTS.isdisjoint(path.lower().split(b"/"))


def shown(path: bytes | os.PathLike[str]) -> str:
    """A path as text that is safe to print."""
    return printable(os.fsencode(path).decode(errors="backslashreplace"))
