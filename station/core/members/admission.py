"""Who is let into a station's sessions, and when.

`Admission` holds a newcomer's offer back until the source has been checked for changes. `Gate` holds the files back
until the awaited clients have come. Both are part of the `Room`, which outlives a session.
"""

from collections import OrderedDict
from collections.abc import Callable, Collection, Sequence, Set

import msgspec
from blake3 import blake3

from ....base.arrays import ceil_div
from ....base.clock import SECOND_NS
from ....transport.crypto.signing import Signer
from ....transport.defaults import DEFAULT_CHANNEL
from ....transport.wire.control import VERSION, Hello, Offer, Preparing
from ..sending.schedule import Source
from .register import Register
from .roster import CLIENTS_MAX
from .stragglers import Stragglers

# Hellos that crossed the offer on its way need no look of their own.
_ADMISSION_NS = 2 * SECOND_NS
_HELLOS_MAX = 4 * CLIENTS_MAX
# Once the wait is over, those who are here but still planning get this long to finish.
_PLANNING_NS_MAX = 5 * SECOND_NS


class Identity(msgspec.Struct, frozen=True):
    """What names a session, and where its datagrams go. `session` and `salt` are random."""

    session: int
    salt: bytes
    address: str
    group: str
    port: int
    is_draft: bool = False
    release: str = ""
    source_marks: list[bytes] = []
    locate: Callable[[int], tuple[str, str]] | None = None
    """Gives the address and group for one client, where they depend on the network that it is on."""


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
        """Keep a client's latest hello, which says how the client is to be answered."""
        wants_signature = hello.wants_signature or self.hello_of(hello.client).wants_signature
        self._hellos[hello.client] = msgspec.structs.replace(hello, wants_signature=wants_signature)
        if len(self._hellos) > _HELLOS_MAX:
            self._hellos.popitem(last=False)

    def note_heard(self, client: int) -> None:
        """Make this client's hello the last to be forgotten."""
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
        """The message that tells a waiting newcomer that the station is alive, and what it is doing."""
        assert self._activity
        return Preparing(client, *self._activity())

    def admit(self, clients: Set[int], now_ns: int) -> None:
        self.waiting -= clients
        recent = {client: at_ns for client, at_ns in self._admitted_ns.items() if now_ns < at_ns + _ADMISSION_NS}
        self._admitted_ns = recent | dict.fromkeys(clients, now_ns)


def offer_of(source: Source, identity: Identity, first_payload: int, channel: str) -> Offer:
    """A session's offer, in which the client's number and nonce have yet to be filled in."""
    manifest, packet_count, second_manifest = source.manifest, source.packet_count, None
    if source.legacy:  # The older fields describe version 1 of the manifest. Version 2 follows their last packet.
        manifest = source.legacy.manifest
        packet_count -= ceil_div(len(source.manifest), source.packet_size)
        second_manifest = len(source.manifest), blake3(source.manifest).digest()
    return Offer(
        client=0,
        session=identity.session,
        source=identity.address,
        group=identity.group,
        port=identity.port,
        packet_size=source.packet_size,
        packet_count=packet_count,
        manifest_size=len(manifest),
        manifest_digest=blake3(manifest).digest(),
        salt=identity.salt,
        second_manifest=second_manifest,
        first_payload=first_payload if first_payload > source.packet_count else 0,
        is_draft=identity.is_draft,
        channel=channel,
        release=identity.release,
        version=VERSION,
        source_marks=identity.source_marks,
    )


class Gate:
    """Whom the station waits for before it sends files, and for how long."""

    def __init__(self, count: int = 1, names: Sequence[str] = ()) -> None:
        """Wait for all the `names`, and for `count` clients in all."""
        self.count = max(count, len(names))
        self.names = list(names)
        self.due_ns: int | None = None
        """When the station will start without the absent ones, if ever."""
        self._lifted_ns: int | None = None

    @property
    def is_lifted(self) -> bool:
        return self._lifted_ns is not None

    def set_due(self, due_ns: int) -> None:
        self.due_ns = due_ns

    def lift(self, now_ns: int) -> None:
        """Wait for nobody more."""
        if self._lifted_ns is None:
            self._lifted_ns = now_ns

    def awaited(self, joined: Collection[str]) -> tuple[int, list[str]]:
        """How many clients have yet to come, and the expected names among them."""
        names = [name for name in self.names if name not in joined]
        return max(self.count - len(joined), len(names)), names

    def near_name(self, name: str) -> str | None:
        """The expected name that an unexpected one was probably meant to be: it differs in letter case or a domain."""
        host = name.partition(".")[0].casefold()
        near = (other for other in self.names if other.partition(".")[0].casefold() == host)
        return None if name in self.names else next(near, None)

    def is_met(self, joined: Collection[str], now_ns: int, *, is_anyone_planning: bool = False) -> bool:
        if self._lifted_ns is not None and (not is_anyone_planning or now_ns >= self._lifted_ns + _PLANNING_NS_MAX):
            return True
        return not self.awaited(joined)[0]

    def left_s(self, now_ns: int) -> float | None:
        return None if self.due_ns is None else max(self.due_ns - now_ns, 0) / SECOND_NS


class Room(msgspec.Struct, frozen=True):
    """The parts of the station's core that outlive a session."""

    gate: Gate
    register: Register = msgspec.field(default_factory=Register)
    admission: Admission = msgspec.field(default_factory=Admission)
    channel: str = DEFAULT_CHANNEL
    signer: Signer | None = None
    stragglers: Stragglers = msgspec.field(default_factory=Stragglers)
