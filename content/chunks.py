"""Cuts files into content-defined chunks, so that equal data gets equal names wherever it lies."""

import io
import struct
from collections.abc import Iterator

import numpy as np
from blake3 import blake3
from pyfastcdc import FastCDC

# These are part of the wire format: a client that cuts elsewhere finds none of its side information.
CHUNK_SIZE_MIN = 32 << 10
_CHUNK_SIZE_TARGET = 64 << 10
CHUNK_SIZE_MAX = 256 << 10

CHUNK = np.dtype([("size", ">u4"), ("digest", "V32")])
"""One record of a file's list of chunks."""

_RECORD = struct.Struct(">I32s")


def record_of(data: bytes | memoryview) -> bytes:
    return _RECORD.pack(len(data), blake3(data).digest())


def size_of(records: bytes) -> int:
    return sum(size for size, _ in _RECORD.iter_unpack(records))


def cut(file: io.RawIOBase | io.BytesIO, size: int) -> Iterator[bytes]:
    """Yield the record of each chunk of a file that is expected to have `size` bytes."""
    if size <= CHUNK_SIZE_MIN:
        data = file.read(CHUNK_SIZE_MIN + 1) or b""
        if len(data) <= CHUNK_SIZE_MIN:
            yield from [record_of(data)] if data else []
            return
        file.seek(0)
    chunker = FastCDC(_CHUNK_SIZE_TARGET, min_size=CHUNK_SIZE_MIN, max_size=CHUNK_SIZE_MAX)
    for chunk in chunker.cut_stream(file):
        yield record_of(chunk.data)
