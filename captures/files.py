"""Reads a capture's records from pcap and pcapng files, which may be compressed or come down a pipe.

scapy's readers cut long frames, and end a cut-off file without a word, so the formats are read here.
"""

import contextlib
import gzip
import heapq
import io
import itertools
import logging
import os
import struct
import sys
import zlib
from collections.abc import Generator, Iterator
from typing import BinaryIO, NamedTuple, cast

import lz4.frame

from ..base.errors import InputError
from ..base.text import printable
from ..content.formats.compression import MAGIC, ZstdError, open_compressed

log = logging.getLogger("xorcast.captures")
RECORD_SIZE_MAX = 1 << 20
_BLOCK_SIZE_MAX = 16 << 20
_INTERFACES_MAX = 65536
_SECTION = b"\x0a\x0d\x0d\x0a"
# The types of pcapng's blocks.
_INTERFACE = 1
_OLD_PACKET = 2
_SIMPLE_PACKET = 3
_PACKET = 6
_OPENERS = {
    b"\x1f\x8b": gzip.open,
    MAGIC: open_compressed,
    b"\x50\x2a\x4d\x18": open_compressed,  # pzstd begins with a skippable frame.
    b"\x04\x22\x4d\x18": lz4.frame.open,
}
# For each magic number: the byte order, the nanoseconds in a tick, and the extra bytes of a record's header.
_PCAP = {
    magic.to_bytes(4, name): (order, tick_ns, extra)  # type: ignore[arg-type]
    for magic, tick_ns, extra in ((0xA1B2C3D4, 1000, 0), (0xA1B23C4D, 1, 0), (0xA1B2CD34, 1000, 8))
    for name, order in (("little", "<"), ("big", ">"))
}


class Record(NamedTuple):
    """One captured frame."""

    time_ns: int | None
    link_type: int
    data: bytes


class _CutOffError(Exception):
    """The file ends inside a record or a header."""


def looks_like_capture(start: bytes) -> bool:
    return start.startswith((*_PCAP, _SECTION, *_OPENERS))


class _CaptureFile:
    """One file of a capture. If it is cut off, it yields what is whole, and leaves a `warning`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path
        self.name = "standard input" if path == "-" else printable(os.fspath(path))
        self.is_pipe = path == "-" or not os.path.isfile(path)
        self.warning: str | None = None

    def records(self) -> Generator[Record, None, None]:
        self._count = self._position = 0
        try:
            with contextlib.ExitStack() as stack:
                self._file: BinaryIO = (
                    sys.stdin.buffer if self._path == "-" else stack.enter_context(open(self._path, "rb", 1 << 20))
                )
                start = cast(io.BufferedReader, self._file).peek(4)
                if opener := _OPENERS.get(start[:4]) or _OPENERS.get(start[:2]):
                    self._file = stack.enter_context(opener(self._file))
                start = self._file.read(4)
                if start not in _PCAP and start != _SECTION:
                    raise InputError(f"{self.name} is not a capture: it is neither pcap nor pcapng")
                if start == _SECTION:
                    yield from self._pcapng()
                while start[:4] in _PCAP:
                    start = yield from self._pcap(start)
        except (_CutOffError, EOFError):
            if not self._position:
                raise InputError(f"{self.name} is cut off inside its header") from None
            self.warning = (
                f"{self.name} is cut off: its last whole record is number "
                f"{self._count:,}, which ends at byte {self._position:,}"
            )
        except (OSError, zlib.error, ZstdError, RuntimeError) as error:  # The last is lz4's.
            raise InputError(f"cannot read {self.name}: {getattr(error, 'strerror', None) or error}") from None

    def _read(self, size: int) -> bytes:
        if len(data := self._file.read(size)) < size:
            raise _CutOffError
        return data

    def _damage(self, claim: str) -> InputError:
        return InputError(f"{self.name} is damaged: at byte {self._position:,}, after {self._count:,} records, {claim}")

    def _pcap(self, start: bytes) -> Generator[Record, None, bytes]:
        """Yield a pcap file's records. Return the start of the next file's header, if `cat` has joined several."""
        order, tick_ns, extra = _PCAP[start[:4]]
        link_type = struct.unpack(f"{order}20xI", start + self._read(24 - len(start)))[0] & 0xFFFF
        header = struct.Struct(f"{order}III{4 + extra}x")
        self._position += 24
        while start := self._file.read(header.size):
            if len(start) < header.size:
                raise _CutOffError
            seconds, ticks, size = header.unpack(start)
            if not size and start[:4] in _PCAP:
                break
            if size > RECORD_SIZE_MAX:
                raise self._damage(f"a record claims {size:,} bytes")
            data = self._read(size)
            self._count += 1
            self._position += header.size + size
            yield Record(seconds * 1_000_000_000 + ticks * tick_ns, link_type, data)
        return start

    def _pcapng(self) -> Iterator[Record]:
        order, interfaces = "<", list[tuple[int, int, int, int]]()
        start = _SECTION + self._read(8)
        while start:
            if len(start) < 12:
                raise _CutOffError
            if start[:4] == _SECTION:
                if start[8:] not in (b"\x4d\x3c\x2b\x1a", b"\x1a\x2b\x3c\x4d"):
                    raise self._damage("a section has no byte order")
                order, interfaces = "<" if start[8] == 0x4D else ">", []
            kind, size = struct.unpack_from(f"{order}II", start)
            if not 12 <= size <= _BLOCK_SIZE_MAX or size % 4:
                raise self._damage(f"a block claims {size:,} bytes")
            block = start + self._read(size - 12)
            if block[-4:] != start[4:8] or len(interfaces) > _INTERFACES_MAX:
                raise self._damage("a block's two lengths differ")
            try:
                record = _read_block(kind, block, order, interfaces)
            except (struct.error, IndexError):
                raise self._damage("a block does not hold what it claims") from None
            self._position += size
            if record:
                self._count += 1
                yield record
            start = self._file.read(12)


def _read_block(kind: int, block: bytes, order: str, interfaces: list[tuple[int, int, int, int]]) -> Record | None:
    """Return the record in a pcapng block, if it has one. A block that describes an interface adds to `interfaces`."""
    if kind in (_PACKET, _OLD_PACKET):
        interface, high, low, size = struct.unpack_from(order + ("IIII" if kind == _PACKET else "H2xIII"), block, 8)
        if size > len(block) - 32:
            raise IndexError
        link_type, _, ticks_a_second, offset_ns = interfaces[interface]
        return Record(
            (high << 32 | low) * 1_000_000_000 // ticks_a_second + offset_ns, link_type, block[28 : 28 + size]
        )
    if kind == _SIMPLE_PACKET:
        link_type, snap_size, *_ = interfaces[0]
        size = min(struct.unpack_from(f"{order}I", block, 8)[0], snap_size or len(block), len(block) - 16)
        return Record(None, link_type, block[12 : 12 + size])
    if kind == _INTERFACE:
        link_type, snap_size = struct.unpack_from(f"{order}H2xI", block, 8)
        ticks_a_second, offset_ns, at = 1_000_000, 0, 16
        while at + 4 <= len(block) - 4:
            code, size = struct.unpack_from(f"{order}HH", block, at)
            if code == 9:  # if_tsresol
                ticks_a_second = (2 if block[at + 4] & 0x80 else 10) ** (block[at + 4] & 0x7F)
            elif code == 14:  # if_tsoffset
                offset_ns = struct.unpack_from(f"{order}q", block, at + 4)[0] * 1_000_000_000
            at += 4 + size + -size % 4
        interfaces.append((link_type, snap_size, ticks_a_second, offset_ns))
    return None


class Capture:
    """The records of one file or of several, and the warnings about what they lack.

    Iterate over it once. The files may be given in any order, and may overlap in time.
    """

    def __init__(self, *paths: str | os.PathLike[str]) -> None:
        if paths.count("-") > 1:
            raise InputError("standard input can be read only once")
        self._parts = [_CaptureFile(path) for path in paths]
        self.name = self._parts[0].name if len(paths) == 1 else "the capture"
        self._warnings: list[str] = []

    @property
    def warning(self) -> str | None:
        """All warnings, a line each."""
        return "\n".join(self._warnings) or None

    def warn(self, text: str) -> None:
        self._warnings.append(text)
        log.warning("%s", text)

    def __iter__(self) -> Iterator[Record]:
        yield from self._parts[0].records() if len(self._parts) == 1 else _merged(self._parts)
        for part in self._parts:
            if part.warning:
                self.warn(part.warning)


def _merged(parts: list[_CaptureFile]) -> Iterator[Record]:
    """The records of all parts, in the order of time.

    A file is open only while its records are due, as there may be thousands.
    """
    heap: list[tuple[int, int, Record, Iterator[Record]]] = []
    for place, part in enumerate(parts):
        records = part.records()
        if first := next(records, None):
            if not part.is_pipe:
                records.close()
            rest: Iterator[Record] = records if part.is_pipe else itertools.islice(part.records(), 1, None)
            heapq.heappush(heap, (first.time_ns or 0, place, first, rest))
    while heap:
        time_ns, place, record, rest = heap[0]
        yield record
        if following := next(rest, None):
            heapq.heapreplace(heap, (following.time_ns or time_ns, place, following, rest))
        else:
            heapq.heappop(heap)
