"""Decides when a newcomer gets the offer: only after a look at the source that began when it had already asked."""

from collections.abc import Callable, Set
from dataclasses import dataclass

from blake3 import blake3

from ...transport.control import VERSION, Offer, Preparing
from ...transport.pacing import SECOND_NS
from .roster import CLIENTS_MAX
from .transmitter import Source

# Hellos that crossed the offer on its way need no look of their own.
_ADMISSION_NS = 2 * SECOND_NS


@dataclass(frozen=True)
class Identity:
    """One run of a station, and where its datagrams go. `session` and `salt` are random."""

    session: int
    salt: bytes
    address: str
    group: str
    port: int


class Admission:
    """It outlives a session, so that those who wait are offered the next."""

    def __init__(self) -> None:
        self.is_guarded = False
        """Whether anyone looks at the source for newcomers. If not, they are let in at once."""
        self.waiting: set[int] = set()
        self.activity: Callable[[], tuple[str, int, int]] = lambda: ("", 0, 0)
        self._admitted_ns: dict[int, int] = {}

    def lets_in(self, client: int, now_ns: int) -> bool:
        if not self.is_guarded or now_ns < self._admitted_ns.get(client, -_ADMISSION_NS) + _ADMISSION_NS:
            return True
        if len(self.waiting) < CLIENTS_MAX:
            self.waiting.add(client)
        return False

    def excuse(self, client: int, version: int) -> list[Preparing]:
        return [Preparing(client, *self.activity())] if version >= VERSION else []

    def admit(self, clients: Set[int], now_ns: int) -> None:
        self.waiting -= clients
        recent = {client: at_ns for client, at_ns in self._admitted_ns.items() if now_ns < at_ns + _ADMISSION_NS}
        self._admitted_ns = recent | dict.fromkeys(clients, now_ns)


def offer_of(source: Source, identity: Identity) -> Offer:
    """The offer for client 0."""
    first, count, second = source.manifest, source.packet_count, None
    if source.legacy:
        first, count = source.legacy.manifest, count - -(-len(source.manifest) // source.packet_size)
        second = len(source.manifest), blake3(source.manifest).digest()
    where = identity.address, identity.group, identity.port
    return Offer(
        0,
        identity.session,
        *where,
        source.packet_size,
        count,
        len(first),
        blake3(first).digest(),
        identity.salt,
        second,
    )
