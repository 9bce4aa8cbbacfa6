"""Puts the TCP segments of control connections in order, finds the MQTT publications in them, and counts the holes.

A segment that is missing may yet come: as a retransmission, or from another part of the capture. So those after it
wait. The wait ends soon after the peer has acknowledged it, when too much waits, or with the capture.
"""

import heapq
import re
import struct
from collections import Counter
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from ..base.errors import MalformedError
from ..transport.mqtt.packets import Kind, measure
from ..transport.wire.control import MESSAGE_SIZE_MAX

_HEADER = struct.Struct(">4xIIBB")
_SYN = 0x02
_ACK = 0x10
_STREAMS_MAX = 16384
# The bytes and the segments of one stream that may wait behind a hole.
_EARLY_SIZE_MAX = 4 << 20
_EARLY_MAX = 4096
_BUFFERED_SIZE_MAX = 256 << 20
_HEAD_SIZE = 128
# How many segments of any connection a hole may outlast its acknowledgement by, as records can be out of order.
_PATIENCE = 32
_LENGTH = rb"[\x80-\xff]{0,3}[\x00-\x7f]"
_LOGIN = re.compile(rb"\x10%s\x00\x04MQTT.{6}xorcast" % _LENGTH, re.DOTALL)
# With QoS 0, and up to the envelope's mode. A login's will has the same topic, but a length after it.
_START = re.compile(rb"\x30%s\x00.xorcast/[^/]{1,200}/(?:up|down/[0-9a-f]{1,16})\x01[\x00-\x04]" % _LENGTH, re.DOTALL)
_START_SIZE_MAX = 256
_OTHER_STARTS = b"\x10\x20\x40\x50\x62\x70\x82\x90\xa2\xb0\xc0\xd0\xe0"
_OTHER_SIZE_MAX = 4096
_NEXT = re.compile(rb"\Z|[\xc0\xd0\xe0]\x00|\x30(?:%s\x00.xorcast/|.{0,13}\Z)" % _LENGTH, re.DOTALL)


class Control(NamedTuple):
    """One control message as it was published, still in its envelope."""

    data: bytes
    is_uplink: bool
    stream: bytes
    """The connection's addresses and ports."""

    @property
    def is_sealed(self) -> bool:
        return self.data[1:2] == b"\x01"


class Flaw(Enum):
    """Why some of a connection's bytes are not in the capture."""

    HOLE = "hole"
    CUT = "cut"
    LATE_START = "late start"


class _Stream:
    """One direction of a connection. Places count its bytes from the first that was seen."""

    def __init__(self, key: bytes, origin: int, *, has_start: bool) -> None:
        self.key, self._origin, self.has_start = key, origin, has_start
        self.is_ours = has_start
        self.flaws = Counter[Flaw]()
        self.reader = _Publications(is_in_step=has_start)
        self.expected = self.acknowledged = self.early_size = 0
        self._early: list[tuple[int, int, bytes]] = []
        self._head = b""

    def place_of(self, sequence: int) -> int:
        """The place of a TCP sequence number. Those wrap round, so it is the one nearest to the expected place."""
        return self.expected + (sequence - self._origin - self.expected + (1 << 31)) % (1 << 32) - (1 << 31)

    def contradicts(self, place: int, data: bytes) -> bool:
        """Whether a segment differs from the stream's first bytes, and so is of another connection.

        Nothing else tells them apart, as all of a station's recordings have the same ports and numbers.
        """
        return 0 <= place < len(self._head) and not data.startswith(self._head[place : place + len(data)])

    @property
    def is_stalled(self) -> bool:
        return bool(self._early) and self.acknowledged > self.expected

    def add(self, place: int, data: bytes, size: int) -> Iterator[Control]:
        """Take a segment, and yield the messages that it completes. `size` is what it had on the wire."""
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
        if self.acknowledged > self.expected + 1 or self.reader.is_inside_packet:
            self.flaws[Flaw.HOLE] += 1
        yield from self._controls(self.reader.skip())
        self.flaws[Flaw.HOLE] += self.reader.fault_count
        if not self.has_start:
            self.flaws[Flaw.LATE_START] += 1

    def _controls(self, publications: Iterator[tuple[bytes, bytes]]) -> Iterator[Control]:
        for topic, message in publications:
            self.is_ours = True
            yield Control(message, topic.endswith(b"/up"), self.key)


class Connections:
    """Follows all of xorcast's TCP connections in a capture, and yields their control messages."""

    def __init__(self) -> None:
        self._streams: dict[bytes, _Stream] = {}
        self._stalled: dict[_Stream, tuple[int, int]] = {}
        """Where each is stalled, and until which segment it may wait there."""
        self.segment_count = 0
        self.flaws = Counter[Flaw]()
        """The flaws of the connections that are finished."""

    def add(self, source: bytes, destination: bytes, segment: bytes, size: int) -> Iterator[Control]:
        """Take a segment, and yield the messages that it completes. `size` is what it had on the wire.

        A stream is followed from its login, or else from the first publication that is seen.
        """
        self.segment_count += 1
        if len(segment) < _HEADER.size:
            return
        sequence, acknowledged, words, flags = _HEADER.unpack_from(segment)
        header_size = (words >> 4) * 4
        data = segment[header_size:]
        size -= header_size
        key = source + destination + segment[:4]
        back = destination + source + segment[2:4] + segment[:2]
        if stream := self._streams.get(key):
            place = stream.place_of(sequence)
            is_new_connection = place != -1 if flags & _SYN else stream.contradicts(place, data)
            if is_new_connection:
                yield from self._finish(key)
                is_rerun = stream.has_start and not flags & _SYN
                stream = None
                if is_rerun:
                    stream = self._streams[key] = _Stream(key, sequence, has_start=True)
        if not stream and b"xorcast" in data and (_LOGIN.match(data) or _START.search(data)):
            stream = self._streams[key] = _Stream(key, sequence, has_start=bool(_LOGIN.match(data)))
            if stream.has_start and flags & _ACK and back not in self._streams:
                self._streams[back] = _Stream(back, acknowledged, has_start=True)
        if flags & _ACK and (peer := self._streams.get(back)):
            peer.acknowledged = max(peer.acknowledged, peer.place_of(acknowledged))
            self._note_if_stalled(peer)
        if stream and size > 0:
            yield from stream.add(stream.place_of(sequence), data, size)
            self._note_if_stalled(stream)
        if self._stalled:
            yield from self._end_waits()
        if self.segment_count % 1024 == 0:
            yield from self._forget_some()

    def _note_if_stalled(self, stream: _Stream) -> None:
        if stream.is_stalled:
            self._stalled.setdefault(stream, (stream.expected, self.segment_count + _PATIENCE))

    def _end_waits(self) -> Iterator[Control]:
        for stream, (place, due) in list(self._stalled.items()):
            if stream.expected == place and stream.is_stalled:
                if due > self.segment_count:
                    continue
                yield from stream.skip_hole()
            del self._stalled[stream]
            self._note_if_stalled(stream)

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


class _Publications:
    """Finds xorcast's MQTT publications in the bytes of one direction of a connection, which may have holes.

    While the reader is in step, each packet's length leads to the next. After a hole, or a packet that makes no sense,
    it searches for the start of a publication. What it finds may be mere content, such as a relayed capture. So it
    believes a start only if another packet, or the end of a segment, follows at the claimed length. Until then it
    discards nothing, and a false start hides no later message.
    """

    def __init__(self, *, is_in_step: bool) -> None:
        self.data = bytearray()
        self._is_in_step = is_in_step
        self.fault_count = 0
        """How often the bytes made no sense, though none was known to be missing."""

    def add(self, segment: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yield each topic and message that this completes."""
        if not self._is_in_step and _START.match(segment):  # No start is likelier than a segment's.
            yield from self.skip()
        self.data += segment
        yield from self._read(is_last=False)

    def skip(self) -> Iterator[tuple[bytes, bytes]]:
        """Note a hole: yield what can still be read before it, and search for a start after it."""
        if not self._is_in_step:
            yield from self._read(is_last=True)
        self.data.clear()
        self._is_in_step = False

    @property
    def is_inside_packet(self) -> bool:
        return self._is_in_step and bool(self.data)

    def _read(self, *, is_last: bool) -> Iterator[tuple[bytes, bytes]]:
        data = self.data
        while data:
            if not self._is_in_step:
                if not (match := _START.search(data)):
                    del data[:-_START_SIZE_MAX]
                    return
                del data[: match.start()]
            try:
                body = _body_of(data)
            except MalformedError:
                if self._is_in_step:
                    self.fault_count += 1
                body = None
            else:
                if not body and not is_last:
                    return
            if not body or not (self._is_in_step or _NEXT.match(data, body[1])):
                self._is_in_step = False
                del data[:1]
                continue
            self._is_in_step = True
            first, packet = data[0], bytes(data[body[0] : body[1]])
            del data[: body[1]]
            if first >> 4 == Kind.PUBLISH:
                end = 2 + int.from_bytes(packet[:2])
                message = packet[end + 2 :] if first & 6 else packet[end:]  # With a QoS, an identifier comes first.
                if message:
                    yield packet[2:end], message


def _body_of(data: bytearray) -> tuple[int, int] | None:
    """Where the first packet's body starts and stops, once it is all there."""
    if not (body := measure(data, 0)):
        return None
    start, stop = body
    if data[0] >> 4 == Kind.PUBLISH:
        is_sound = stop <= MESSAGE_SIZE_MAX + _OTHER_SIZE_MAX and b"xorcast/".startswith(data[start + 2 : start + 10])
    else:
        is_sound = stop <= _OTHER_SIZE_MAX and data[0] in _OTHER_STARTS
    if not is_sound:
        raise MalformedError("no packet of xorcast's starts here")
    return body if stop <= len(data) else None
