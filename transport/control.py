"""The control messages and their encoding. docs/wire-format.md says when each is sent."""

from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np

from ..codec.errors import InputError, MalformedError, printable
from ..codec.ranges import Ranges
from .datagram import PACKET_COUNT_MAX, VERSION

MESSAGE_SIZE_MAX = 16 << 20
NAME_SIZE_MAX = 64
REASON_SIZE_MAX = 1000
MANIFEST_SIZE_MAX = 512 << 20

Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]
Session = Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]
Address = Annotated[str, msgspec.Meta(max_length=45)]
Reason = Annotated[str, msgspec.Meta(max_length=REASON_SIZE_MAX)]


class _Message(msgspec.Struct, frozen=True, array_like=True):
    """`client` is the random number by which one run of a client is known."""

    client: Count


class Hello(_Message, frozen=True, tag=1):
    """Asks for an offer."""


class Announcement(_Message, frozen=True, tag=2):
    """All that a client wants and holds. It replaces whatever the station knew."""

    session: Session
    number: Count
    name: Annotated[str, msgspec.Meta(min_length=1, max_length=NAME_SIZE_MAX)]
    buffer_size: Count
    has_manifest: bool
    asked: Ranges
    wants: Ranges
    holds: Ranges


class Report(_Message, frozen=True, tag=3):
    """How far a client has read, and the packets that it gained since its last numbered message."""

    session: Session
    number: Count
    seen: Count
    received: Count
    arrival_ns: Count
    gained: Ranges


class Outcome(_Message, frozen=True, tag=4):
    """The client is done: with all its files if `error` is None."""

    session: Session
    error: Reason | None


class Vanished(_Message, frozen=True, tag=5):
    """The client's last will, which the broker publishes when its connection breaks."""


class Offer(_Message, frozen=True, tag=16):
    """Describes the session, and asks for an announcement."""

    session: Session
    source: Address
    group: Address
    port: Annotated[int, msgspec.Meta(ge=1, le=65535)]
    packet_size: Annotated[int, msgspec.Meta(ge=1, le=9000)]
    packet_count: Annotated[int, msgspec.Meta(ge=1, le=PACKET_COUNT_MAX)]
    manifest_size: Annotated[int, msgspec.Meta(ge=1, le=MANIFEST_SIZE_MAX)]
    manifest_digest: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]


class Refusal(_Message, frozen=True, tag=17):
    """The station will not serve this client."""

    session: Session
    reason: Reason


class Farewell(_Message, frozen=True, tag=18):
    """The station has noted the outcome."""

    session: Session


Uplink = Hello | Announcement | Report | Outcome | Vanished
Downlink = Offer | Refusal | Farewell


def check_name(name: str) -> None:
    if not 0 < len(name) <= NAME_SIZE_MAX or not name.isprintable() or "/" in name or name in (".", ".."):
        raise InputError(
            f"'{printable(name[: 2 * NAME_SIZE_MAX])}' cannot be a client's name: "
            f"use 1 to {NAME_SIZE_MAX} printable characters, without '/'"
        )


def _pack_ranges(ranges: Ranges) -> list[int]:
    steps = ranges.edges.copy()
    steps[1:] -= ranges.edges[:-1]
    packed: list[int] = steps.tolist()
    return packed


def _unpack_ranges(_: type, packed: Any) -> Ranges:
    steps = np.array(msgspec.convert(packed, list[Annotated[int, msgspec.Meta(ge=0, le=PACKET_COUNT_MAX)]]), np.int64)
    if len(steps) % 2 or not steps[1:].all() or steps.sum(dtype=float) > PACKET_COUNT_MAX:
        raise ValueError("not a list of rising ranges")
    return Ranges(steps.cumsum())


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_pack_ranges)
_UPLINK: msgspec.msgpack.Decoder[Uplink] = msgspec.msgpack.Decoder(Uplink, dec_hook=_unpack_ranges)
_DOWNLINK: msgspec.msgpack.Decoder[Downlink] = msgspec.msgpack.Decoder(Downlink, dec_hook=_unpack_ranges)
_T = TypeVar("_T")


def encode(message: Uplink | Downlink) -> bytes:
    return bytes([VERSION]) + _ENCODER.encode(message)


def parse_uplink(data: bytes) -> Uplink:
    return _parse(_UPLINK, data)


def parse_downlink(data: bytes) -> Downlink:
    return _parse(_DOWNLINK, data)


def _parse(decoder: msgspec.msgpack.Decoder[_T], data: bytes) -> _T:
    if not 0 < len(data) <= MESSAGE_SIZE_MAX:
        raise MalformedError(f"a control message has {len(data)} bytes")
    if data[0] != VERSION:
        raise MalformedError(f"a control message has wire version {data[0]}, and this xorcast speaks {VERSION}")
    try:
        return decoder.decode(memoryview(data)[1:])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise MalformedError(f"a control message is malformed: {printable(str(error)[:200])}") from None
