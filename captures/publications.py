"""Finds xorcast's MQTT publications in the bytes of one direction of a connection, which may have holes.

While the reader is in step, each packet's length leads to the next. After a hole, or a packet that makes no sense, it
searches for the start of a publication. What it finds may be mere content, such as a relayed capture. So it believes a
start only if another packet, or the end of a segment, follows at the claimed length. Until then it discards nothing,
and a false start hides no later message.
"""

import re
from collections.abc import Iterator

from ..base.errors import MalformedError
from ..transport.mqtt.packets import Kind, measure
from ..transport.wire.control import MESSAGE_SIZE_MAX

_LENGTH = rb"[\x80-\xff]{0,3}[\x00-\x7f]"
LOGIN = re.compile(rb"\x10%s\x00\x04MQTT.{6}xorcast" % _LENGTH, re.DOTALL)
# With QoS 0, and up to the envelope's mode. A login's will has the same topic, but a length after it.
START = re.compile(rb"\x30%s\x00.xorcast/[^/]{1,200}/(?:up|down/[0-9a-f]{1,16})\x01[\x00-\x04]" % _LENGTH, re.DOTALL)
_START_SIZE_MAX = 256
_OTHER_STARTS = b"\x10\x20\x40\x50\x62\x70\x82\x90\xa2\xb0\xc0\xd0\xe0"
_OTHER_SIZE_MAX = 4096
_NEXT = re.compile(rb"\Z|[\xc0\xd0\xe0]\x00|\x30(?:%s\x00.xorcast/|.{0,13}\Z)" % _LENGTH, re.DOTALL)


class Publications:
    def __init__(self, *, is_in_step: bool) -> None:
        self.data = bytearray()
        self._is_in_step = is_in_step
        self.fault_count = 0
        """How often the bytes made no sense, though none was known to be missing."""

    def add(self, segment: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yield each topic and message that this completes."""
        if not self._is_in_step and START.match(segment):  # No start is likelier than a segment's.
            yield from self.skip()
        self.data += segment
        yield from self._read(is_last=False)

    def skip(self) -> Iterator[tuple[bytes, bytes]]:
        """What comes next does not go on from what came."""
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
                if not (match := START.search(data)):
                    del data[:-_START_SIZE_MAX]
                    return
                del data[: match.start()]
            try:
                body = _body_of(data)
            except MalformedError:
                self.fault_count += self._is_in_step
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
            end = 2 + int.from_bytes(packet[:2])
            if first >> 4 == Kind.PUBLISH and (message := packet[end + 2 * bool(first & 6) :]):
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
