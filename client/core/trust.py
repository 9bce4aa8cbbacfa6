"""Which messages a client believes."""

import msgspec
from blake3 import blake3

from ...transport.crypto.sealing import Seal
from ...transport.crypto.signing import UnsignedError, read_downlink
from ...transport.mqtt.broker import Broker
from ...transport.wire import control
from ...transport.wire.fragments import Joiner


class Trust(msgspec.Struct, frozen=True):
    seal: Seal
    station_key: bytes | None = None
    """If it is given, only what the station has signed counts."""
    channel: str = Broker.channel
    entropy: bytes = b""
    """Random bytes, which keep even those who have the key from knowing the next nonce."""
    joiner: Joiner = msgspec.field(default_factory=Joiner)

    @property
    def is_pinned(self) -> bool:
        return self.station_key is not None

    def read(self, data: bytes) -> control.Downlink | None:
        """Return None for a fragment that is not a message's last."""
        try:
            return read_downlink(self.seal.open_downlink(data), self.station_key, self.channel, self.joiner)
        except UnsignedError as error:
            raise UnsignedError(self.seal.refusal(str(error)), is_bare_offer=error.is_bare_offer) from None

    def nonce(self, session_count: int) -> bytes:
        return blake3(self.entropy + session_count.to_bytes(8)).digest(8)

    def accepts(self, offer: control.Offer, session_count: int) -> bool:
        """Whether the offer was made for this client since it took its last. Those of version 1 do not say."""
        if offer.second_manifest is None:
            return self.station_key is None
        return offer.nonce == self.nonce(session_count) and offer.channel == self.channel
