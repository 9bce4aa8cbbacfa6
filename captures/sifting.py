"""Picks xorcast's datagrams and control messages out of IP packets, on any port."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..base.errors import MalformedError
from ..transport import control
from ..transport.datagram import HEADER_SIZE, SEAL_SIZE, SEALED, TERM_SIZE, VERSION
from ..transport.recording import TCP, UDP
from ..transport.sealing import Seal, WrongKeyError
from ..transport.signing import read_downlink
from .layers import Fragments, IpPacket

_START = b"XC" + bytes([VERSION])
_PUBLISH = re.compile(rb"[\x30-\x3f][\x80-\xff]{0,3}[\x00-\x7f]\x00.xorcast/", re.DOTALL)
# A login's will holds our topic too, and the client id before it can pass for the start of a publication.
_LOGIN = re.compile(rb"\x10[\x80-\xff]{0,3}[\x00-\x7f]\x00\x04MQTT")
_STREAMS_MAX = 16384
_EARLY_SIZE_MAX = 4 << 20
_BUFFERED_SIZE_MAX = 256 << 20


class Datagram(NamedTuple):
    data: bytes
    packet: IpPacket
    port: int
    is_whole: bool


class Control(NamedTuple):
    data: bytes
    is_uplink: bool

    @property
    def is_sealed(self) -> bool:
        return self.data[1:2] == b"\x01"

    def read(self, seal: Seal) -> control.Uplink | control.Downlink | None:
        """Return None if it is malformed. Raises WrongKeyError if it needs a key that `seal` is not."""
        seal = seal if self.is_sealed else Seal()
        try:
            if self.is_uplink:
                return control.parse_uplink(seal.open_uplink(self.data))
            return read_downlink(seal.open_downlink(self.data))
        except WrongKeyError:
            raise
        except MalformedError:
            return None


@dataclass
class _Stream:
    expected: int
    data: bytearray = field(default_factory=bytearray)
    early: dict[int, bytes] = field(default_factory=dict)
    early_size: int = 0


class Sifter:
    def __init__(self) -> None:
        self._fragments = Fragments()
        self._streams: dict[bytes, _Stream] = {}
        self._segments = 0

    def sift(self, packet: IpPacket) -> Iterator[Datagram | Control]:
        if packet.protocol not in (TCP, UDP) or not (payload := self._fragments.payload(packet)):
            return
        if packet.protocol == TCP and len(payload) > 20:
            yield from self._from_segment(packet.source + packet.destination + payload[:4], payload)
        elif payload.startswith(_START, 8) and len(payload) >= 8 + HEADER_SIZE:
            is_whole = len(packet.data) == packet.size
            port = payload[2] << 8 | payload[3]
            size = _segment_size(payload)
            for start in range(8, len(payload), size):
                if _is_plausible(data := payload[start : start + size], is_whole):
                    yield Datagram(data, packet, port, is_whole or start + size <= len(payload) != 8 + size)

    def _from_segment(self, key: bytes, segment: bytes) -> Iterator[Control]:
        """A stream is taken up at a login or publication that names one of our topics, and again after a gap."""
        sequence = int.from_bytes(segment[4:8])
        data = segment[(segment[12] >> 4) * 4 :]
        stream = self._streams.get(key)
        if not data:
            return
        ahead = (sequence - stream.expected + (1 << 31)) % (1 << 32) - (1 << 31) if stream else 0
        if (
            not stream
            or abs(ahead) > _EARLY_SIZE_MAX
            or stream.early_size > _EARLY_SIZE_MAX
            or len(stream.early) > 4096
        ):
            self._streams.pop(key, None)
            if b"xorcast/" not in data or not (match := _LOGIN.match(data) or _PUBLISH.search(data)):
                return
            stream = self._streams[key] = _Stream(sequence + match.start())
            ahead = -match.start()
        self._segments += 1
        if self._segments % 1024 == 0:
            self._forget_some()
        if ahead > 0:
            stream.early[stream.expected + ahead] = data
            stream.early_size += len(data)
            return
        stream.data += data[-ahead:]
        stream.expected += len(data[-ahead:])
        while stream.early and (first := min(stream.early)) <= stream.expected:
            stream.early_size -= len(data := stream.early.pop(first))
            stream.data += (data := data[stream.expected - first :])
            stream.expected += len(data)
        yield from _publications(stream.data)

    def _forget_some(self) -> None:
        streams = self._streams
        while len(streams) > _STREAMS_MAX:
            del streams[next(iter(streams))]
        if sum(len(stream.data) + stream.early_size for stream in streams.values()) > _BUFFERED_SIZE_MAX:
            streams.clear()


def _publications(data: bytearray) -> Iterator[Control]:
    while len(data) > 1:
        size = start = 0
        while start == 0 or (data[start] & 0x80 and start < 4):
            start += 1
            if start == len(data):
                return
            size |= (data[start] & 0x7F) << 7 * (start - 1)
        if size > control.MESSAGE_SIZE_MAX + 1024:
            data.clear()
        if len(data) < start + 1 + size:
            return
        first, body = data[0], bytes(data[start + 1 : start + 1 + size])
        del data[: start + 1 + size]
        end = 2 + int.from_bytes(body[:2])
        if first >> 4 == 3 and body.startswith(b"xorcast/", 2) and (message := body[end + 2 * bool(first & 6) :]):
            yield Control(message, body[:end].endswith(b"/up"))


def _segment_size(udp: bytes) -> int:
    """A batch that was sent or received at once shows as one packet. Its second header tells where to cut."""
    following = udp[12:16] + ((int.from_bytes(udp[16:22]) + 1) % (1 << 48)).to_bytes(6)
    at = udp.find(following, 8 + HEADER_SIZE + 4)
    return at - 12 if at > 0 and udp.startswith(_START, at - 4) else len(udp) - 8


def _is_plausible(data: bytes, is_whole: bool) -> bool:
    if len(data) < HEADER_SIZE or not data.startswith(_START):
        return False
    kind, count = data[3] & ~SEALED, data[15]
    rest = len(data) - HEADER_SIZE - TERM_SIZE * count - (SEAL_SIZE if data[3] & SEALED else 0)
    return kind == min(count, 3) and (not is_whole or (rest > 0 if count else rest == 0))
