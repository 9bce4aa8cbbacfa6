"""Turns a short code into a station's key, by SPAKE2. These are the messages, and one exchange as each end sees it.

    client                     station
    Start(SPAKE2 A)      -->
                         <--   Reply(SPAKE2 B)
    Proof(of the code)   -->
                         <--   Grant(the keys, encrypted), or Denial

The client proves the code first. So nobody learns whether a guess was right without the station counting it, and a
recording holds nothing to guess against. A false station gets one guess for each run of a client.

The arithmetic is not constant-time, so each end holds back what follows it until a fixed time has passed.
"""

import hmac
import math
import re
import secrets
from typing import Annotated, Any

import msgspec
from blake3 import blake3

from ...base.errors import InputError, MalformedError
from ...base.text import printable
from ..wire.header import VERSION
from .keys import Key
from .sealing import ENVELOPE, PAIRING

MESSAGE_SIZE_MAX = 512
WRONG_CODE = "the code is wrong; read it again from the station"
NOT_PAIRING = "the station is not pairing now; start it with --pair"
_NONCE = bytes(12)
# The arithmetic of one step takes some 15 ms.
_STEP_S = 0.1

_Short = Annotated[bytes, msgspec.Meta(max_length=128)]


class _Message(msgspec.Struct, frozen=True, array_like=True):
    """A pairing message, which travels as a MessagePack array."""


class Start(_Message, frozen=True, tag=1):
    """The client's SPAKE2 message."""

    element: _Short


class Reply(_Message, frozen=True, tag=2):
    """The station's SPAKE2 message."""

    element: _Short


class Proof(_Message, frozen=True, tag=3):
    """Shows that the client knows the code."""

    proof: _Short


class Grant(_Message, frozen=True, tag=4):
    """The station's keys, encrypted with the secret that the exchange has given."""

    sealed: _Short


class Denial(_Message, frozen=True, tag=5):
    """The station refuses: the code is wrong, or pairing is closed."""

    reason: str
    is_closed: bool = False


Message = Start | Reply | Proof | Grant | Denial


def new_code() -> str:
    """A random code, of digits so that any keyboard can type it. The first two are public, to tell rooms apart."""
    return f"{10 + secrets.randbelow(90)}-{secrets.randbelow(10_000):04}-{secrets.randbelow(10_000):04}"


def checked_code(text: str) -> str:
    digits = re.sub(r"[\s\-\u2010-\u2015._]", "", text)
    if not re.fullmatch(r"[0-9]{10}", digits):
        raise InputError(f"'{printable(text[:40])}' is not a pairing code, which has 10 digits, as in 42-1234-5678")
    return f"{digits[:2]}-{digits[2:6]}-{digits[6:]}"


def room_of(code: str) -> str:
    return code[:2]


def pause_after(elapsed_s: float) -> float:
    """How long to wait after arithmetic that took this long. A slow machine takes a whole number of steps."""
    return (math.floor(elapsed_s / _STEP_S) + 1) * _STEP_S - elapsed_s


def is_pairing(data: bytes) -> bool:
    return data[:2] == bytes([VERSION, PAIRING]) and ENVELOPE.size < len(data) <= MESSAGE_SIZE_MAX


def encode(client: int, message: Message) -> bytes:
    return ENVELOPE.pack(VERSION, PAIRING, client) + msgspec.msgpack.encode(message)


def parse(data: bytes) -> tuple[int, Message]:
    """Return the client's number and the message."""
    try:
        if is_pairing(data):
            return ENVELOPE.unpack_from(data)[2], msgspec.msgpack.decode(data[ENVELOPE.size :], type=Message)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        pass
    raise MalformedError("a pairing message is malformed")


class Exchange:
    """One end's arithmetic in one try at pairing."""

    def __init__(self, code: str, channel: str, *, is_station: bool) -> None:
        from spake2 import SPAKE2_A, SPAKE2_B

        side: Any = SPAKE2_B if is_station else SPAKE2_A
        self._spake = side(code.encode(), idA=b"xorcast client", idB=b"xorcast station " + channel.encode())
        self.element: bytes = self._spake.start()

    def finish(self, other_element: bytes) -> None:
        try:
            self._shared: bytes = self._spake.finish(other_element)
        except Exception:  # spake2 raises many kinds, some of them plain, for what is no point of its curve.
            raise MalformedError("a pairing message is malformed") from None

    def _derive(self, purpose: str) -> bytes:
        return blake3(self._shared, derive_key_context=f"xorcast 2 pairing {purpose}").digest()

    @property
    def proof(self) -> Proof:
        return Proof(self._derive("proof"))

    def accepts(self, proof: Proof) -> bool:
        return hmac.compare_digest(proof.proof, self.proof.proof)

    def grant(self, key: Key) -> Grant:
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        assert key.station
        return Grant(AESGCM(self._derive("grant")).encrypt(_NONCE, key.secret + key.station, None))

    def open(self, grant: Grant) -> Key:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        try:
            keys = AESGCM(self._derive("grant")).decrypt(_NONCE, grant.sealed, None)
        except InvalidTag:
            keys = b""
        if len(keys) != 64:
            raise MalformedError("a station that does not know the code has offered a key")
        return Key(keys[:32], keys[32:])
