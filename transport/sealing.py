"""The envelope of every control message, and the encryption of both planes. docs/security.md says what it gives.

Each control message has a key of its own, from a random salt. Each session has one for its datagrams,
whose sequence numbers are the nonces. So no nonce is used twice with a key, and nothing need be stored.
"""

import os
import struct

import numpy as np
from blake3 import blake3

from ..base.errors import MalformedError
from ..codec.batch import Slices
from .datagram import HEADER_SIZE, SEAL_SIZE, SEALED, VERSION

WRONG_KEY = "the station has another key; copy its key file to this machine"
MISSING_KEY = "the station needs a key; give its key file as --key-file"

_ENVELOPE = struct.Struct(">BBQ")  # Version, mode, client.
_OPEN, _SEALED, _HAS_NO_KEY, _HAS_A_KEY = range(4)
_SALT_SIZE = 16
_NONCE = bytes(12)


class WrongKeyError(MalformedError):
    """A message that this side's key, or its lack of one, cannot open."""

    def __init__(self, text: str, answer: bytes, client: int) -> None:
        super().__init__(text)
        self.answer, self.client = answer, client


class DatagramCipher:
    """The header stays readable, and is authenticated; packet numbers and payload are encrypted."""

    def __init__(self, key: bytes) -> None:
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        self._cipher = AESGCM(key)

    def seal(self, datagrams: Slices) -> Slices:
        datagrams.buffer[datagrams.offsets + 3] |= SEALED
        data = datagrams.buffer.data
        encrypt = self._cipher.encrypt
        parts = list[bytes | memoryview]()
        for start, stop in zip(datagrams.offsets.tolist(), (datagrams.offsets + datagrams.sizes).tolist(), strict=True):
            header = data[start : start + HEADER_SIZE]
            parts += (header, encrypt(header[2:14], data[start + HEADER_SIZE : stop], header))
        sizes = datagrams.sizes + SEAL_SIZE
        return Slices(np.frombuffer(bytearray().join(parts), np.uint8), sizes.cumsum() - sizes, sizes)

    def open(self, datagrams: Slices) -> tuple[Slices, int]:
        """Return the datagrams as they were before sealing, and how many were not genuine."""
        from cryptography.exceptions import InvalidTag

        data = datagrams.buffer.data
        decrypt = self._cipher.decrypt
        parts = list[bytes | memoryview]()
        sizes = []
        for start, stop in zip(datagrams.offsets.tolist(), (datagrams.offsets + datagrams.sizes).tolist(), strict=True):
            if stop - start >= HEADER_SIZE + SEAL_SIZE:
                header = data[start : start + HEADER_SIZE]
                try:
                    parts += (header, decrypt(header[2:14], data[start + HEADER_SIZE : stop], header))
                except InvalidTag:
                    continue
                sizes.append(stop - start - SEAL_SIZE)
        lengths = np.array(sizes, np.int64)
        opened = Slices(np.frombuffer(bytearray().join(parts), np.uint8), lengths.cumsum() - lengths, lengths)
        opened.buffer[opened.offsets + 3] ^= SEALED
        return opened, len(datagrams) - len(opened)


class Seal:
    """One side's key. Without one, messages pass unchanged inside their envelopes."""

    def __init__(self, key: bytes | None = None) -> None:
        self._key = key

    def __bool__(self) -> bool:
        return self._key is not None

    def _derive(self, purpose: str, salt: bytes) -> bytes:
        return blake3((self._key or b"") + salt, derive_key_context=f"xorcast 1 {purpose}").digest()

    @property
    def broker_password(self) -> str | None:
        return self._derive("broker", b"").hex() if self else None

    def for_datagrams(self, salt: bytes) -> DatagramCipher | None:
        return DatagramCipher(self._derive("data", salt)) if self else None

    def seal_uplink(self, client: int, message: bytes) -> bytes:
        return self._seal("up", client, message)

    def seal_downlink(self, client: int, message: bytes) -> bytes:
        return self._seal("down", client, message)

    def open_uplink(self, data: bytes) -> bytes:
        return self._open("up", data)

    def open_downlink(self, data: bytes) -> bytes:
        return self._open("down", data)

    def mismatch(self, data: bytes) -> str | None:
        """Read a station's unauthenticated answer to a message that it could not open."""
        if len(data) != _ENVELOPE.size or data[0] != VERSION:
            return None
        if data[1] == _HAS_NO_KEY and self:
            return "the station has no key, and a client with one never accepts that; give both the key, or both --open"
        if data[1] == _HAS_A_KEY:
            return WRONG_KEY if self else MISSING_KEY
        return None

    def _seal(self, direction: str, client: int, message: bytes) -> bytes:
        envelope = _ENVELOPE.pack(VERSION, _SEALED if self else _OPEN, client)
        if not self:
            return envelope + message
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        salt = os.urandom(_SALT_SIZE)
        return envelope + salt + AESGCM(self._derive(direction, salt)).encrypt(_NONCE, message, envelope)

    def _open(self, direction: str, data: bytes) -> bytes:
        if data[:1] != bytes([VERSION]) or len(data) <= _ENVELOPE.size or data[1] not in (_OPEN, _SEALED):
            raise MalformedError(f"a control message is not of wire version {VERSION}")
        _, mode, client = _ENVELOPE.unpack_from(data)
        envelope = data[: _ENVELOPE.size]
        body = memoryview(data)[_ENVELOPE.size :]
        if mode == _OPEN and not self:
            return bytes(body)
        if mode == _SEALED and self:
            from cryptography.exceptions import InvalidTag
            from cryptography.hazmat.primitives.ciphers.aead import AESGCM

            try:
                key = self._derive(direction, bytes(body[:_SALT_SIZE]))
                return AESGCM(key).decrypt(_NONCE, body[_SALT_SIZE:], envelope)
            except InvalidTag:
                pass
        cause = "a key, and this side has none" if not self else "no key" if mode == _OPEN else "another key"
        answer = _ENVELOPE.pack(VERSION, _HAS_A_KEY if self else _HAS_NO_KEY, client)
        raise WrongKeyError(f"a peer has {cause}", answer, client)
