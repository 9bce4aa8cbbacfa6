"""Decides when a newcomer gets the offer: only after a look at the source that began when it had already asked."""

from collections import OrderedDict
from collections.abc import Callable, Set

import msgspec
from blake3 import blake3

from ....base.clock import SECOND_NS
from ....transport.wire.control import VERSION, Hello, Offer, Preparing
from ..sending.transmitter import Source
from .roster import CLIENTS_MAX

# Hellos that crossed the offer on its way need no look of their own.
_ADMISSION_NS = 2 * SECOND_NS
_HELLOS_MAX = 4 * CLIENTS_MAX


class Identity(msgspec.Struct, frozen=True):
    """One run of a station, and where its datagrams go. `session` and `salt` are random."""

    session: int
    salt: bytes
    address: str
    group: str
    port: int
    is_draft: bool = False
    release: str = ""
    source_marks: list[bytes] = []


class Admission:
    """The newcomers that wait for an offer. It outlives a session, so that they are offered the next."""

    def __init__(self) -> None:
        self.waiting: set[int] = set()
        self._hellos: OrderedDict[int, Hello] = OrderedDict()
        self._activity: Callable[[], tuple[str, int, int]] | None = None
        self._admitted_ns: dict[int, int] = {}

    def restrict(self, activity: Callable[[], tuple[str, int, int]]) -> None:
        """From now on newcomers wait for `admit`. `activity` gives the work that they wait for, and its progress."""
        self._activity = activity

    def lift(self) -> None:
        """Nobody looks at the source for newcomers any more, so they are admitted at once."""
        self._activity = None

    def note_hello(self, hello: Hello) -> None:
        """The latest is kept, as it says how the client is to be answered."""
        wants_signature = hello.wants_signature or self.hello_of(hello.client).wants_signature
        self._hellos[hello.client] = msgspec.structs.replace(hello, wants_signature=wants_signature)
        if len(self._hellos) > _HELLOS_MAX:
            self._hellos.popitem(last=False)

    def note_heard(self, client: int) -> None:
        if client in self._hellos:
            self._hellos.move_to_end(client)

    def hello_of(self, client: int) -> Hello:
        return self._hellos.get(client) or Hello(client)

    def request(self, client: int, now_ns: int) -> bool:
        """Return whether this newcomer may have the offer now. If not, it waits."""
        if not self._activity or now_ns < self._admitted_ns.get(client, -_ADMISSION_NS) + _ADMISSION_NS:
            return True
        if len(self.waiting) < CLIENTS_MAX:
            self.waiting.add(client)
        return False

    def preparing(self, client: int) -> Preparing:
        """What tells a newcomer whose request must wait that the station is alive."""
        assert self._activity
        return Preparing(client, *self._activity())

    def admit(self, clients: Set[int], now_ns: int) -> None:
        self.waiting -= clients
        recent = {client: at_ns for client, at_ns in self._admitted_ns.items() if now_ns < at_ns + _ADMISSION_NS}
        self._admitted_ns = recent | dict.fromkeys(clients, now_ns)


def offer_of(source: Source, identity: Identity, first_payload: int, channel: str) -> Offer:
    """The offer for client 0."""
    first, count, second = source.manifest, source.packet_count, None
    if source.legacy:
        first, count = source.legacy.manifest, count - -(-len(source.manifest) // source.packet_size)
        second = len(source.manifest), blake3(source.manifest).digest()
    return Offer(
        client=0,
        session=identity.session,
        source=identity.address,
        group=identity.group,
        port=identity.port,
        packet_size=source.packet_size,
        packet_count=count,
        manifest_size=len(first),
        manifest_digest=blake3(first).digest(),
        salt=identity.salt,
        second_manifest=second,
        first_payload=first_payload if first_payload > source.packet_count else 0,
        is_draft=identity.is_draft,
        channel=channel,
        release=identity.release,
        version=VERSION,
        source_marks=identity.source_marks,
    )
