"""The station's signatures on its control messages, by Ed25519.

The shared key keeps strangers out, but every client has it. A signature shows that a message is the station's own. All
content is named by hashes in such messages, so datagrams need none.
"""

from ...base.errors import MalformedError
from ..wire import control
from ..wire.fragments import Joiner

UNSIGNED = (
    "the station is not the one that this key names, as it does not sign with that station's key; "
    "if it was set up anew, pair again with a new --code, or copy its key file"
)


class UnsignedError(MalformedError):
    """A message lacks the station's signature."""

    def __init__(self, text: str = UNSIGNED, *, is_bare_offer: bool) -> None:
        super().__init__(text)
        self.is_bare_offer = is_bare_offer
        """Whether it is an unsigned offer, as the true station sends after a restart until it is asked to sign."""


def public_key_of(secret: bytes) -> bytes:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    return Ed25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def _context(channel: str) -> bytes:
    return b"xorcast 2 control\0%s\0" % channel.encode()


class Signer:
    """Signs a station's control messages for one channel."""

    def __init__(self, secret: bytes, channel: str) -> None:
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        self._key, self._context = Ed25519PrivateKey.from_private_bytes(secret), _context(channel)

    def signed(self, message: control.Downlink) -> control.Downlink:
        if isinstance(message, control.Datagrams):
            return message
        body = control.encode(message)
        return control.Signed(message.client, body, self._key.sign(self._context + body))


def read_downlink(
    data: bytes, station: bytes | None = None, channel: str = "", joiner: Joiner | None = None
) -> control.Downlink | None:
    """Parse a message, from within its signature if it has one. With a `station`'s public key, it must have that.

    With a `joiner`, a fragment gives the message that it completes, or None.
    """
    message = control.parse_downlink(data)
    if joiner and isinstance(message, control.Fragment):
        return read_downlink(whole, station, channel) if (whole := joiner.add(message)) else None
    if station and not isinstance(message, control.Datagrams):
        from cryptography.exceptions import InvalidSignature
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

        if not isinstance(message, control.Signed):
            raise UnsignedError(is_bare_offer=isinstance(message, control.Offer))
        try:
            Ed25519PublicKey.from_public_bytes(station).verify(message.signature, _context(channel) + message.body)
        except (InvalidSignature, ValueError):
            raise UnsignedError(is_bare_offer=False) from None
    return control.parse_downlink(message.body) if isinstance(message, control.Signed) else message
