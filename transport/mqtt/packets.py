"""Reads and writes the packets of MQTT 3.1.1 that the embedded broker needs."""

from enum import IntEnum
from typing import NamedTuple

from ...base.errors import MalformedError


class Kind(IntEnum):
    """The types of packet."""

    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBREL = 6
    PUBCOMP = 7
    SUBSCRIBE = 8
    SUBACK = 9
    UNSUBSCRIBE = 10
    UNSUBACK = 11
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


class Answer(IntEnum):
    """The broker's answer to a login."""

    ACCEPTED = 0
    WRONG_VERSION = 1
    UNAVAILABLE = 3
    NOT_AUTHORISED = 5


class Fields:
    """Takes a packet's fields one after another."""

    def __init__(self, body: bytes) -> None:
        self._body, self._at = body, 0

    def __bool__(self) -> bool:
        return self._at < len(self._body)

    def take(self, size: int) -> bytes:
        if (stop := self._at + size) > len(self._body):
            raise MalformedError("an MQTT packet is cut short")
        field, self._at = self._body[self._at : stop], stop
        return field

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def string(self) -> bytes:
        return self.take(self.number(2))

    def rest(self) -> bytes:
        return self.take(len(self._body) - self._at)


class Login(NamedTuple):
    """What a CONNECT packet says. A will is a topic and a payload."""

    identifier: bytes
    keepalive_s: int
    will: tuple[bytes, bytes] | None
    password: bytes

    @staticmethod
    def parse(fields: Fields) -> "Login | None":
        """Return None for another version than 3.1.1 or 3.1."""
        if (fields.string(), fields.number(1)) not in ((b"MQTT", 4), (b"MQIsdp", 3)):
            return None
        flags, keepalive_s, identifier = fields.number(1), fields.number(2), fields.string()
        will = (fields.string(), fields.string()) if flags & 0x04 else None
        if flags & 0x80:
            fields.string()  # The user's name.
        return Login(identifier, keepalive_s, will, fields.string() if flags & 0x40 else b"")


def measure(buffer: bytearray, at: int) -> tuple[int, int] | None:
    """Where the body of the packet at `at` starts and stops, once its header is there."""
    size = 0
    for place, byte in enumerate(buffer[at + 1 : at + 5]):
        size |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return at + place + 2, at + place + 2 + size
    if len(buffer) >= at + 5:
        raise MalformedError("an MQTT packet has an impossible size")
    return None


def encode(kind: Kind, *fields: bytes) -> bytes:
    header, size = bytearray([kind << 4]), sum(map(len, fields))
    while size >= 0x80:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    return b"".join([header, bytes([size]), *fields])


def matches(pattern: bytes, topic: bytes) -> bool:
    """In a pattern, `+` stands for one level, and a last `#` for any number."""
    wanted, levels = pattern.split(b"/"), topic.split(b"/")
    if wanted[-1] == b"#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(one in (b"+", other) for one, other in zip(wanted, levels, strict=True))
