"""Puts the TCP segments of xorcast's control connections in order, and counts what is not in the capture.

A segment that is missing may yet come: as a retransmission, or from another part of the capture. So those after it
wait. The wait ends soon after the peer has acknowledged it, when too much waits, or with the capture.
"""

import heapq
import struct
from collections import Counter
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from .publications import LOGIN, START, Publications

_HEADER = struct.Struct(">4xIIBB")
_SYN, _ACK = 0x02, 0x10
_STREAMS_MAX = 16384
_EARLY_SIZE_MAX, _EARLY_MAX = 4 << 20, 4096
_BUFFERED_SIZE_MAX = 256 << 20
_HEAD_SIZE = 128
# In segments of any connection. It allows for a capture whose records are slightly out of order.
_PATIENCE = 32


class Control(NamedTuple):
    data: bytes
    is_uplink: bool
    stream: bytes
    """Its connection's addresses and ports."""

    @property
    def is_sealed(self) -> bool:
        return self.data[1:2] == b"\x01"


class Flaw(Enum):
    HOLE = "hole"
    CUT = "cut"
    LATE_START = "late start"


class _Stream:
    """One direction of a connection. Places count its bytes from the first that was seen."""

    def __init__(self, key: bytes, origin: int, *, has_start: bool) -> None:
        self.key, self._origin, self.has_start = key, origin, has_start
        self.is_ours = has_start
        self.flaws = Counter[Flaw]()
        self.reader = Publications(is_in_step=has_start)
        self.expected = self.acknowledged = self.early_size = 0
        self._early: list[tuple[int, int, bytes]] = []
        self._head = b""

    def place_of(self, sequence: int) -> int:
        return self.expected + (sequence - self._origin - self.expected + (1 << 31)) % (1 << 32) - (1 << 31)

    def contradicts(self, place: int, data: bytes) -> bool:
        """Whether this is of another connection. All of a station's recordings have the same ports and numbers."""
        return 0 <= place < len(self._head) and not data.startswith(self._head[place : place + len(data)])

    @property
    def is_stalled(self) -> bool:
        return bool(self._early) and self.acknowledged > self.expected

    def add(self, place: int, data: bytes, size: int) -> Iterator[Control]:
        """`size` is what the segment had on the wire."""
        heapq.heappush(self._early, (place, size, data))
        self.early_size += len(data)
        yield from self._advance()
        while self.early_size > _EARLY_SIZE_MAX or len(self._early) > _EARLY_MAX:
            yield from self.skip_hole()

    def _advance(self) -> Iterator[Control]:
        while self._early and self._early[0][0] <= self.expected:
            place, size, data = heapq.heappop(self._early)
            self.early_size -= len(data)
            if new := data[self.expected - place :]:
                if self.expected == len(self._head) < _HEAD_SIZE:
                    self._head += new[:_HEAD_SIZE]
                self.expected += len(new)
                yield from self._controls(self.reader.add(new))
            if place + size > self.expected:
                yield from self._skip(place + size, Flaw.CUT)

    def skip_hole(self) -> Iterator[Control]:
        yield from self._skip(self._early[0][0], Flaw.HOLE)
        yield from self._advance()

    def _skip(self, place: int, flaw: Flaw) -> Iterator[Control]:
        self.flaws[flaw] += 1
        self.expected = place
        return self._controls(self.reader.skip())

    def finish(self) -> Iterator[Control]:
        while self._early:
            yield from self.skip_hole()
        # A FIN takes a number too.
        self.flaws[Flaw.HOLE] += self.acknowledged > self.expected + 1 or self.reader.is_inside_packet
        yield from self._controls(self.reader.skip())
        self.flaws[Flaw.HOLE] += self.reader.fault_count
        self.flaws[Flaw.LATE_START] += not self.has_start

    def _controls(self, publications: Iterator[tuple[bytes, bytes]]) -> Iterator[Control]:
        for topic, message in publications:
            self.is_ours = True
            yield Control(message, topic.endswith(b"/up"), self.key)


class Connections:
    def __init__(self) -> None:
        self._streams: dict[bytes, _Stream] = {}
        self._stalled: dict[_Stream, tuple[int, int]] = {}
        """Where each is stalled, and until which segment it may wait there."""
        self.segment_count = 0
        self.flaws = Counter[Flaw]()
        """Of the connections that are finished."""

    def add(self, source: bytes, destination: bytes, segment: bytes, size: int) -> Iterator[Control]:
        """A stream is taken up at a login, or else at a publication. `size` is the segment's on the wire."""
        self.segment_count += 1
        if len(segment) < _HEADER.size:
            return
        sequence, acknowledged, words, flags = _HEADER.unpack_from(segment)
        data, size = segment[(words >> 4) * 4 :], size - (words >> 4) * 4
        key, back = source + destination + segment[:4], destination + source + segment[2:4] + segment[:2]
        if stream := self._streams.get(key):
            place = stream.place_of(sequence)
            if place != -1 if flags & _SYN else stream.contradicts(place, data):
                yield from self._finish(key)
                is_rerun, stream = stream.has_start and not flags & _SYN, None
                if is_rerun:
                    stream = self._streams[key] = _Stream(key, sequence, has_start=True)
        if not stream and b"xorcast" in data and (LOGIN.match(data) or START.search(data)):
            stream = self._streams[key] = _Stream(key, sequence, has_start=bool(LOGIN.match(data)))
            if stream.has_start and flags & _ACK and back not in self._streams:
                self._streams[back] = _Stream(back, acknowledged, has_start=True)
        if flags & _ACK and (peer := self._streams.get(back)):
            peer.acknowledged = max(peer.acknowledged, peer.place_of(acknowledged))
            self._watch(peer)
        if stream and size > 0:
            yield from stream.add(stream.place_of(sequence), data, size)
            self._watch(stream)
        if self._stalled:
            yield from self._end_waits()
        if self.segment_count % 1024 == 0:
            yield from self._forget_some()

    def _watch(self, stream: _Stream) -> None:
        if stream.is_stalled:
            self._stalled.setdefault(stream, (stream.expected, self.segment_count + _PATIENCE))

    def _end_waits(self) -> Iterator[Control]:
        for stream, (place, due) in list(self._stalled.items()):
            if stream.expected == place and stream.is_stalled:
                if due > self.segment_count:
                    continue
                yield from stream.skip_hole()
            del self._stalled[stream]
            self._watch(stream)

    def _forget_some(self) -> Iterator[Control]:
        size = sum(len(stream.reader.data) + stream.early_size for stream in self._streams.values())
        while len(self._streams) > _STREAMS_MAX or size > _BUFFERED_SIZE_MAX:
            oldest = next(iter(self._streams.values()))
            size -= len(oldest.reader.data) + oldest.early_size
            yield from self._finish(oldest.key)

    def _finish(self, key: bytes) -> Iterator[Control]:
        stream = self._streams.pop(key)
        yield from stream.finish()
        if stream.is_ours:
            self.flaws += stream.flaws

    def finish(self) -> Iterator[Control]:
        for key in list(self._streams):
            yield from self._finish(key)
