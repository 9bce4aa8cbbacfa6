"""Chooses a station's keys from its arguments."""

import os
from pathlib import Path

import msgspec

from ...base.errors import InputError
from ...transport.crypto import keys
from ...transport.crypto.keys import Key
from ...transport.crypto.signing import public_key_of


class Credentials(msgspec.Struct, frozen=True):
    key: Key | None = None
    """As pairing hands it out."""
    path: Path | None = None
    signing_key: bytes | None = None

    def __repr__(self) -> str:
        return f"Credentials({self.key!r})"

    @staticmethod
    def choose(
        key_file: str | os.PathLike[str] | None, *, is_open: bool, is_pairing: bool, is_local: bool
    ) -> "Credentials":
        """Only a station that nobody beyond this machine can reach goes without a key unasked."""
        if is_open and is_pairing:
            raise InputError("give either --pair or --open, not both: pairing hands out a key")
        key, path = keys.given_key(key_file, is_open=is_open), None if key_file is None else Path(key_file)
        if key is None and not is_open and (is_pairing or not is_local):
            key, path = keys.stored_key(), keys.stored_key_path()
        if key is None:
            return Credentials()
        secret = keys.signing_key(key, path, is_pairing=is_pairing)
        return Credentials(Key(key.secret, secret and public_key_of(secret)), path, secret)
