"""Content that travels in order, as payloads: a pipe from the station, or files from one client to another."""

from typing import Annotated

import msgspec

from ...base.errors import MalformedError
from . import legacy
from .chunks import FILE_SIZE_MAX, HOLE_SIZE_MIN
from .compression import LEVEL_USUAL, MAGIC, compress, inflate
from .entries import Entry, is_safe, shown
from .runs import Run, split_zeros

VERSION = 2
_INFLATED_SIZE_MAX = 16 << 20
# A larger part is compressed only if some samples of it shrink.
_SAMPLE_STEP = 64 << 10
_SAMPLE_SIZE = 4 << 10
# Compression must leave less than this share, or it is not worth undoing.
_SHARE_MAX = 0.97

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
        data = inflated(data)
        try:
            if data[1:2] != bytes([legacy.VERSION]):
                part = msgspec.msgpack.decode(data, type=Part)
            else:
                old = msgspec.msgpack.decode(data, type=legacy.Part)
                end = old.offset + len(old.data)
                if end > (old.size or 0):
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


def shrunk(part: bytes, level: int = LEVEL_USUAL) -> bytes:
    """An encoded part, compressed if that pays."""
    if len(part) > _SAMPLE_STEP:
        sample = b"".join(part[at : at + _SAMPLE_SIZE] for at in range(0, len(part), _SAMPLE_STEP))
        if len(compress(sample, 1)) >= _SHARE_MAX * len(sample):
            return part
    packed = compress(part, level)
    return packed if len(packed) < _SHARE_MAX * len(part) else part


def inflated(data: bytes) -> bytes:
    """The encoded part, whether or not it was compressed."""
    try:
        return inflate(data, _INFLATED_SIZE_MAX) if data.startswith(MAGIC) else data
    except MalformedError as error:
        raise MalformedError(f"a compressed part of a file is refused: {error}") from None


def sparse_runs(data: bytes) -> list[Run]:
    """Split data into runs, in which only zeros enough for a hole are left out."""
    return [bytes(run) if isinstance(run, int) and run < HOLE_SIZE_MIN else run for run in split_zeros(data)]
