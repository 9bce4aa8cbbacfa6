"""The station's record of its clients: who is there, what each wants and holds, how each ended."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum

from ...base.ranges import Ranges
from ...base.text import printable
from ...transport.control import Announcement, Notice, Report, Uplink
from ...transport.pacing import SECOND_NS, Allowance
from ...transport.stream import Outgoing
from .rate import PathState

CLIENTS_MAX = 4096
_NAME_HOLD_NS = 3 * SECOND_NS
_IN_TRANSIT_NS = SECOND_NS // 4
_RETIRED_MAX, _CONTESTS_MAX = 1 << 16, 256
_RECENT_DATAGRAMS = 200

log = logging.getLogger("xorcast.station")


class State(StrEnum):
    JOINING = "joining"
    RECEIVING = "receiving"
    STALLED = "stalled"
    """It has stopped reporting progress. The others go on without it until it catches up."""
    ABSENT = "absent"
    """Its connection broke. It may come back, or its name may."""
    GONE = "gone"
    """It has left or failed, or has been silent for too long."""


@dataclass(eq=False)
class Member:
    """One run of a client, as the station knows it."""

    name: str
    client: int
    heard_ns: int
    progress_ns: int
    seen: int = 0
    state: State = State.JOINING
    is_done: bool = False
    is_expelled: bool = False
    has_had_payloads: bool = False
    error: str | None = None
    number: int = -1
    version: int = 1
    is_visitor: bool = False
    wants_files: bool = False
    shortfall: str | None = None
    """Why it has not got all its files, though it has come to the end."""
    failures: dict[bytes, str] = field(default_factory=dict)
    has_manifest: bool = False
    is_prefetching: bool = False
    needs_unicast: bool = False
    is_slow: bool = False
    """Its path cannot keep up with the others', so its files are served after theirs."""
    buffer_size: int = 0
    wants: Ranges = field(default_factory=Ranges)
    holds: Ranges = field(default_factory=Ranges)
    lacks: Ranges = field(default_factory=Ranges)
    """Its wants, less what it overheard before it knew that it wanted them."""
    needed: Ranges = field(default_factory=Ranges)
    """All of the files' packets that it has needed."""
    deferred: Ranges = field(default_factory=Ranges)
    """Those of them that it will want only when it has room."""
    asked: Ranges = field(default_factory=Ranges)
    sends_to: frozenset[str] = frozenset()
    has_finished: bool = False
    """It has said that it has its files, and waits only for what others send it."""
    notices: Outgoing[Notice] = field(default_factory=Outgoing)
    datagrams: int = 0
    lost: int = 0
    recent_loss: float = 0.0
    received: int | None = None
    contests: dict[int, int] = field(default_factory=dict)
    """When each other client first asked for its name."""
    owed: float = 0.0
    """By how many packets it has fallen short of a minimal share of recent slots."""
    excused_ns: int = 0
    """Silence until this time is not held against it."""
    gained_ns: int = 0
    """When it last gained something, or was last not being served."""
    announcements: Allowance = field(default_factory=lambda: Allowance(20, 200))
    messages: Allowance = field(default_factory=lambda: Allowance(5000, 50_000))
    path: PathState = field(default_factory=PathState)

    @property
    def has_ended(self) -> bool:
        return self.is_done or self.state is State.GONE

    @property
    def outcome(self) -> str:
        if self.has_ended:
            return "done" if self.is_done and not self.shortfall else "failed"
        return "slow" if self.is_slow and self.state is State.RECEIVING else self.state.value

    @property
    def is_listening(self) -> bool:
        return self.state in (State.JOINING, State.RECEIVING)

    @property
    def is_connected(self) -> bool:
        return self.state not in (State.ABSENT, State.GONE)

    @property
    def may_return(self) -> bool:
        """Payloads that were given up on cannot be taken up again, but files can."""
        return self.state is not State.GONE or not (self.is_expelled or self.has_had_payloads or len(self.notices))

    def may_send(self, message: Uplink, now_ns: int) -> bool:
        allowance = self.announcements if isinstance(message, Announcement) else self.messages
        return allowance.permits(now_ns)

    def vanish(self) -> None:
        self.state = State.ABSENT
        if not self.is_done and not self.is_visitor:
            log.warning("%s has lost its connection", self.name)

    def revive(self) -> None:
        self.state = State.RECEIVING if self.has_manifest else State.JOINING
        self.error = None
        self.path.mark = None

    def update(self, wants: Ranges, holds: Ranges) -> None:
        self.wants, self.holds, self.lacks = wants, holds, wants - holds

    def announce(self, message: Announcement, library: Ranges, now_ns: int) -> None:
        self.heard_ns = now_ns
        self.gained_ns = self.gained_ns or now_ns
        self.notices.confirm(message.noticed, now_ns)
        if message.has_manifest:
            if not self.has_manifest:
                self.deferred = message.asked & library
            self.deferred -= message.wants | message.holds
            self.needed |= (message.wants & library) | self.deferred
            self.asked = message.asked
        if message.needs_unicast and not self.needs_unicast:
            log.warning("Multicast does not reach %s, so it gets its own copy by unicast", self.name)
        self.number, self.has_manifest, self.buffer_size = message.number, message.has_manifest, message.buffer_size
        self.is_prefetching, self.needs_unicast = message.is_prefetching, message.needs_unicast
        self.version, self.is_visitor = message.version, message.is_visitor
        self.wants_files = message.patterns is not None
        self.sends_to = frozenset(() if self.has_finished else message.sends_to)
        self.update(message.wants, message.holds)
        if self.state is not State.STALLED or self.needs_unicast:
            self.revive()

    def report(self, message: Report, share: float, now_ns: int) -> None:
        """Take the next report. `share` is the part of all slots below which it counts as starved."""
        self.number = message.number
        self.notices.confirm(message.noticed, now_ns)
        if message.gained & self.wants:
            self.gained_ns = now_ns
        if message.gained or message.overheard or message.dropped:
            self.update(
                self.wants - message.gained, (self.holds | (message.gained | message.overheard)) - message.dropped
            )
        if (datagrams := message.seen - self.seen) > 0:
            self.owed = min(max(self.owed + share * datagrams - len(message.gained), -datagrams), datagrams)
            if self.received is not None:
                lost = min(datagrams - (message.received - self.received), datagrams)
                self.datagrams = self.datagrams + datagrams
                self.lost = self.lost + lost
                self.recent_loss += (max(lost, 0) - self.recent_loss * datagrams) / (datagrams + _RECENT_DATAGRAMS)
            self.seen, self.received, self.progress_ns = message.seen, message.received, now_ns

    def succeed(self) -> None:
        self.is_done = True
        if self.shortfall:
            log.warning("%s has ended, but %s", self.name, self.shortfall)
        elif not self.is_visitor:
            log.info("%s has all its files", self.name)

    def go(self, cause: str) -> None:
        self.state = State.GONE
        self.update(self.wants, Ranges())
        if not self.is_done and not self.is_visitor:
            self.error = printable(cause)
            log.warning("%s failed: %s", self.name, self.error)


class RefusedError(Exception):
    """A client cannot be admitted. The text says why."""


class Roster:
    def __init__(self) -> None:
        self._by_name: dict[str, Member] = {}
        self._by_client: dict[int, Member] = {}
        self._retired: dict[int, None] = {}

    def __iter__(self) -> Iterator[Member]:
        return iter(self._by_name.values())

    @property
    def clients(self) -> list[Member]:
        """All but the visitors."""
        return [member for member in self if not member.is_visitor]

    def find(self, client: int) -> Member | None:
        return self._by_client.get(client)

    def named(self, name: str) -> Member | None:
        return self._by_name.get(name)

    def admit(self, client: int, name: str, now_ns: int) -> Member | None:
        """Enrol a client, or return None while it is unclear whether its name's owner is alive."""
        if client in self._retired:
            raise RefusedError(f"another client has taken the name '{name}'")
        if owner := self._by_name.get(name):
            if owner.is_connected and now_ns - owner.heard_ns < _NAME_HOLD_NS:
                if len(owner.contests) >= _CONTESTS_MAX:
                    del owner.contests[next(iter(owner.contests))]
                if owner.heard_ns > owner.contests.setdefault(client, now_ns) + _IN_TRANSIT_NS:
                    raise RefusedError(f"the name '{name}' is already in use; choose another with --name")
                return None
            self._retire(owner)
        elif len(self._by_name) >= CLIENTS_MAX:
            if not (oldest := next((member for member in self if member.state is State.GONE), None)):
                raise RefusedError(f"the station already has its limit of {CLIENTS_MAX} clients")
            self._retire(self._by_name.pop(oldest.name))
        member = self._by_name[name] = self._by_client[client] = Member(name, client, now_ns, now_ns)
        if owner and not owner.is_done:
            member.needed = owner.needed
        return member

    def _retire(self, member: Member) -> None:
        del self._by_client[member.client]
        self._retired[member.client] = None
        if len(self._retired) > _RETIRED_MAX:
            del self._retired[next(iter(self._retired))]
