"""A client's contact with the station: which messages it believes, which offer it takes, and when it last heard any.

An offer counts only if it repeats the nonce of the client's hello. That nonce changes with each session that the client
takes, so a recorded offer cannot lead it back to an old one.
"""

from collections import Counter

import msgspec
from blake3 import blake3

from ...base.clock import SECOND_NS
from ...base.errors import MalformedError
from ...transport.crypto.sealing import Seal
from ...transport.crypto.signing import UnsignedError, read_downlink
from ...transport.defaults import DEFAULT_CHANNEL
from ...transport.wire import control
from ...transport.wire.control import Fragment, Offer, Preparing, Signed
from ...transport.wire.fragments import Joiner

QUIET_NS = 2 * SECOND_NS
"""A station sends at least two datagrams a second, so this much silence means trouble."""


class Trust(msgspec.Struct, frozen=True):
    """The keys by which a client opens and checks the station's messages."""

    seal: Seal
    station_key: bytes | None = None
    """The station's public signing key. If it is given, only messages that the station has signed count."""
    channel: str = DEFAULT_CHANNEL
    entropy: bytes = b""
    """Random bytes, which keep even those who have the key from knowing the next nonce."""
    joiner: Joiner = msgspec.field(default_factory=Joiner)

    @property
    def is_pinned(self) -> bool:
        return self.station_key is not None

    def read(self, data: bytes) -> control.Downlink | None:
        """Open, check and parse a message. Return None for a fragment that is not a message's last."""
        try:
            return read_downlink(self.seal.open_downlink(data), self.station_key, self.channel, self.joiner)
        except UnsignedError as error:
            raise UnsignedError(self.seal.refusal(str(error)), is_bare_offer=error.is_bare_offer) from None


class Liveness:
    """When the station was last heard by each way. Comparing them tells a dead station from blocked multicast."""

    def __init__(self) -> None:
        self.control_ns = 0
        """When the station's last control message came."""
        self._datagram_ns = 0
        """When its last new datagram came, by multicast or through the broker."""
        self._multicast_ns = 0
        """When multicast last worked, or was last given a new chance."""
        self.preparing: Preparing | None = None
        """What a station that has yet to make its offer is doing."""
        self._preparing_ns = 0
        self._is_closed = False

    def note_session(self, now_ns: int) -> None:
        self.control_ns = self._datagram_ns = self._multicast_ns = now_ns
        self.preparing = None
        self._is_closed = False

    def note_closed(self, now_ns: int) -> None:
        """The session is over, so the station counts as quiet without the usual wait."""
        self.control_ns = self._datagram_ns = now_ns - QUIET_NS
        self._is_closed = True

    def note_control(self, now_ns: int) -> None:
        self.control_ns = now_ns

    def note_datagram(self, now_ns: int) -> None:
        if not self._is_closed:  # A session's last datagrams may be read after its end.
            self._datagram_ns = now_ns

    def reset_multicast_timer(self, now_ns: int) -> None:
        self._multicast_ns = now_ns

    def note_preparing(self, message: Preparing, now_ns: int) -> None:
        self.preparing, self._preparing_ns = message, now_ns

    def silent_ns(self, now_ns: int, *, counts_preparing: bool = False) -> int:
        """For how long neither a control message nor a datagram has come."""
        if counts_preparing and self.preparing:
            return now_ns - max(self._heard_ns, self._preparing_ns)
        return now_ns - self._heard_ns

    def have_datagrams_stopped(self, now_ns: int) -> bool:
        return now_ns - self._datagram_ns >= QUIET_NS

    @property
    def has_multicast_stopped(self) -> bool:
        """Whether the station has been heard long after its multicast last was."""
        return self._heard_ns >= self._multicast_ns + QUIET_NS

    @property
    def _heard_ns(self) -> int:
        return max(self.control_ns, self._datagram_ns)


class Contact:
    """Sorts the control messages that arrive, and passes on only those of the session that the client follows.

    The client follows one session at a time. It takes another only when its own has gone quiet, and never returns to
    an earlier one.
    """

    def __init__(self, client: int, seal: Seal, drops: Counter[str]) -> None:
        self._client = client
        self._drops = drops
        self.trust = Trust(seal)
        self.liveness = Liveness()
        self.takes_drafts = False
        self._session: int | None = None
        self._sessions_taken: set[int] = set()
        self._key_error: str | None = None
        self._first_key_error_ns = 0

    def start(self, now_ns: int, *, takes_drafts: bool) -> None:
        self.takes_drafts = takes_drafts
        self.liveness.note_control(now_ns)

    def use_trust(self, trust: Trust) -> None:
        self.trust = trust

    @property
    def nonce(self) -> bytes:
        """What the next offer must repeat."""
        return blake3(self.trust.entropy + len(self._sessions_taken).to_bytes(8)).digest(8)

    def hello(self) -> control.Hello:
        return control.Hello(self._client, control.VERSION, self.takes_drafts, self.nonce, self.trust.is_pinned)

    def read(self, data: bytes, now_ns: int) -> control.Downlink | None:
        """Return a message of the current session, or an offer of a new one to take. Raises MalformedError."""
        message = self._open(data, now_ns)
        if message is None or message.client != self._client:
            return None
        if isinstance(message, Preparing):
            self.liveness.note_preparing(message, now_ns)
            return None
        if isinstance(message, Signed | Fragment):
            raise MalformedError("a message is wrapped twice")
        if message.session == self._session:
            self.liveness.note_control(now_ns)
            return message
        return message if isinstance(message, Offer) and self._may_take(message, now_ns) else None

    def _open(self, data: bytes, now_ns: int) -> control.Downlink | None:
        if mismatch := self.trust.seal.mismatch(data):
            self._note_key_error(mismatch, now_ns)
            return None
        try:
            return self.trust.read(data)
        except UnsignedError as error:
            self._note_key_error(str(error), now_ns)
            if not error.is_bare_offer:
                self._drops["not signed by the station"] += 1
            return None

    def _may_take(self, offer: Offer, now_ns: int) -> bool:
        if self._session is not None and self.liveness.silent_ns(now_ns) < QUIET_NS:
            return False  # Another station on the same channel must not take over while ours is alive.
        if offer.second_manifest is None:  # Version 1 has no nonces, and no signatures.
            if self.trust.is_pinned:
                return False
        elif offer.nonce != self.nonce or offer.channel != self.trust.channel:
            return False
        if offer.is_draft and not self.takes_drafts:
            raise MalformedError("a draft is offered to a client that takes none")
        if offer.session in self._sessions_taken:
            return False  # A recording, played back.
        if offer.manifest_size > offer.packet_count * offer.packet_size:
            raise MalformedError("an offer's manifest is larger than its packets")
        return True

    def follow(self, session: int, now_ns: int) -> None:
        """The client has taken the offer of this session."""
        self._session = session
        self._sessions_taken.add(session)
        self.liveness.note_session(now_ns)

    def _note_key_error(self, error: str, now_ns: int) -> None:
        if self._key_error is None:
            self._first_key_error_ns = now_ns
        self._key_error = error

    def key_error(self, now_ns: int, timeout_ns: int) -> str | None:
        """A station's complaint about the key. It counts only after a moment, as another station may accept the key."""
        has_waited = now_ns - self._first_key_error_ns >= min(SECOND_NS, timeout_ns // 2)
        return self._key_error if has_waited else None
