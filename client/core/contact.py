"""A client's contact with the station: which messages it believes, which offer it takes, and when it last heard any.

An offer counts only if it repeats the nonce of the client's hello. That nonce changes with each session that the client
takes, so a recorded offer cannot lead it back to an old one.
"""

import msgspec
from blake3 import blake3

from ...base.clock import MILLISECOND_NS, SECOND_NS
from ...transport.crypto.sealing import Seal
from ...transport.crypto.signing import UnsignedError, read_downlink
from ...transport.mqtt.broker import Broker
from ...transport.wire import control
from ...transport.wire.control import Preparing
from ...transport.wire.fragments import Joiner

QUIET_NS = 2 * SECOND_NS
"""A station sends at least two datagrams a second, so this much silence means trouble."""
# Messages are seldom lost, and quick retries would only add to a busy station's load. It counts on hearing a client
# once a second.
_RETRY_NS_MIN, _HEARTBEAT_NS = 250 * MILLISECOND_NS, SECOND_NS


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


class RetryTimer:
    """The core's only timer. Its interval doubles each time it fires, until it is the heartbeat."""

    def __init__(self) -> None:
        self.due_ns = 0
        self._interval_ns = _RETRY_NS_MIN

    def restart(self, now_ns: int) -> None:
        """Fire at once, and then at short intervals again."""
        self.due_ns, self._interval_ns = now_ns, _RETRY_NS_MIN

    def fire_now(self, now_ns: int) -> None:
        self.due_ns = now_ns

    def defer_to_heartbeat(self, now_ns: int) -> None:
        self.due_ns = now_ns + _HEARTBEAT_NS

    def back_off(self, now_ns: int) -> None:
        self.due_ns = now_ns + self._interval_ns
        self._interval_ns = min(2 * self._interval_ns, _HEARTBEAT_NS)


class Liveness:
    """When the station was last heard by each way. Comparing them tells a dead station from blocked multicast."""

    def __init__(self) -> None:
        self.control_ns = 0
        """When its last control message came."""
        self._datagram_ns = 0
        """When its last new datagram came, by multicast or through the broker."""
        self._multicast_ns = 0
        """When multicast last worked, or was last given a new chance."""
        self.preparing: Preparing | None = None
        """What a station that has yet to make its offer is doing."""
        self._preparing_ns = 0
        self._is_closed = False
        self._key_mismatch: tuple[str, int] | None = None
        """The latest complaint about the key, and when the first came."""

    def note_session(self, now_ns: int) -> None:
        self.control_ns = self._datagram_ns = self._multicast_ns = now_ns
        self.preparing, self._is_closed = None, False

    def note_closed(self, now_ns: int) -> None:
        """The session is over, so the station counts as quiet without the usual wait."""
        self.control_ns = self._datagram_ns = now_ns - QUIET_NS
        self._is_closed = True

    def note_control(self, now_ns: int) -> None:
        self.control_ns = now_ns

    def note_datagram(self, now_ns: int) -> None:
        """The last ones of a session may be read after its end."""
        self._datagram_ns = self._datagram_ns if self._is_closed else now_ns

    def reset_multicast_timer(self, now_ns: int) -> None:
        self._multicast_ns = now_ns

    def note_preparing(self, message: Preparing, now_ns: int) -> None:
        self.preparing, self._preparing_ns = message, now_ns

    def note_key_mismatch(self, error: str, now_ns: int) -> None:
        self._key_mismatch = error, self._key_mismatch[1] if self._key_mismatch else now_ns

    def silent_ns(self, now_ns: int, *, counts_preparing: bool = False) -> int:
        """For how long nothing has come by either way."""
        if counts_preparing and self.preparing:
            return now_ns - max(self._heard_ns, self._preparing_ns)
        return now_ns - self._heard_ns

    def have_datagrams_stopped(self, now_ns: int) -> bool:
        return now_ns - self._datagram_ns >= QUIET_NS

    @property
    def has_multicast_stopped(self) -> bool:
        """Whether the station has been heard long after its multicast last was."""
        return self._heard_ns >= self._multicast_ns + QUIET_NS

    def key_error(self, now_ns: int, timeout_ns: int) -> str | None:
        """A complaint about the key counts only after a moment, as another station on the channel may accept it."""
        if self._key_mismatch and now_ns - self._key_mismatch[1] >= min(SECOND_NS, timeout_ns // 2):
            return self._key_mismatch[0]
        return None

    @property
    def _heard_ns(self) -> int:
        return max(self.control_ns, self._datagram_ns)
