"""The station's record of its clients: who is there, what each wants and holds, how each ended."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum

from ..codec.errors import printable
from ..codec.ranges import Ranges
from ..transport.control import Announcement, Report
from ..transport.pacing import SECOND_NS
from .rate import Path

CLIENTS_MAX = 4096
SILENCE_NS_MAX = 30 * SECOND_NS
_NAME_HOLD_NS = 3 * SECOND_NS

log = logging.getLogger("xorcast.station")


class State(StrEnum):
    JOINING = "joining"
    RECEIVING = "receiving"
    STALLED = "stalled"
    """It has stopped reporting progress. The others go on without it until it catches up."""
    ABSENT = "absent"
    """Its connection broke. It may come back, or its name may."""
    DONE = "done"
    FAILED = "failed"


@dataclass
class Member:
    name: str
    client: int
    heard_ns: int
    progress_ns: int
    seen: int
    state: State = State.JOINING
    error: str | None = None
    number: int = -1
    has_manifest: bool = False
    buffer_size: int = 0
    wants: Ranges = field(default_factory=Ranges)
    holds: Ranges = field(default_factory=Ranges)
    needed: Ranges = field(default_factory=Ranges)
    """All of the files' packets that it has ever wanted."""
    asked: Ranges = field(default_factory=Ranges)
    datagrams: int = 0
    lost: int = 0
    received: int | None = None
    contested_ns: int | None = None
    owed: float = 0.0
    """By how many packets it has fallen short of a minimal share of recent slots."""
    path: Path = field(default_factory=Path)

    @property
    def has_ended(self) -> bool:
        return self.state in (State.DONE, State.FAILED)

    @property
    def is_followed(self) -> bool:
        """Whether the station sends for it, and waits for its reports."""
        return self.state in (State.JOINING, State.RECEIVING) and bool(self.wants)

    @property
    def is_urgent(self) -> bool:
        """Whether its packets go first: it is starved, or can use nothing until it has the manifest."""
        return self.owed > 0 or not self.has_manifest

    def revive(self) -> None:
        self.state, self.error = State.RECEIVING if self.has_manifest else State.JOINING, None
        self.path.mark = None

    def announce(self, message: Announcement, sequence: int, now_ns: int) -> None:
        if not self.is_followed:  # What was sent until now was not meant for it.
            self.seen, self.received, self.progress_ns = sequence, None, now_ns
        if message.has_manifest:
            if not self.has_manifest:
                log.info("%s has joined", self.name)
            self.needed |= message.wants
            self.asked = message.asked
        self.number, self.has_manifest, self.buffer_size = message.number, message.has_manifest, message.buffer_size
        self.wants, self.holds = message.wants, message.holds
        if self.state is not State.STALLED:
            self.revive()

    def report(self, message: Report, share: float, now_ns: int) -> None:
        """Take the next report. `share` is the part of all slots below which it counts as starved."""
        self.number = message.number
        gained = 0
        if message.gained:
            self.wants -= message.gained
            self.holds |= message.gained
            gained = len(message.gained)
        if (datagrams := message.seen - self.seen) > 0:
            self.owed = min(max(self.owed + share * datagrams - gained, -datagrams), datagrams)
            if self.received is not None:
                self.datagrams += datagrams
                self.lost += datagrams - (message.received - self.received)
            self.seen, self.received, self.progress_ns = message.seen, message.received, now_ns

    def end(self, error: str | None) -> None:
        self.state, self.error = (State.DONE, None) if error is None else (State.FAILED, printable(error))
        self.holds = Ranges()
        if error is None:
            self.wants = Ranges()
            log.info("%s has all its files", self.name)
        else:
            log.warning("%s failed: %s", self.name, self.error)


class RefusedError(Exception):
    """A client cannot be admitted. The text says why."""


class Roster:
    def __init__(self) -> None:
        self._by_name: dict[str, Member] = {}
        self._by_client: dict[int, Member] = {}

    def __iter__(self) -> Iterator[Member]:
        return iter(self._by_name.values())

    def __len__(self) -> int:
        return len(self._by_name)

    def find(self, client: int) -> Member | None:
        return self._by_client.get(client)

    def admit(self, client: int, name: str, sequence: int, now_ns: int) -> Member | None:
        """Enrol a client, or return None while it is unclear whether its name's owner is alive."""
        if owner := self._by_name.get(name):
            if not owner.has_ended and owner.state is not State.ABSENT and now_ns - owner.heard_ns < _NAME_HOLD_NS:
                if owner.contested_ns is not None and owner.heard_ns > owner.contested_ns:
                    owner.contested_ns = None
                    raise RefusedError(f"the name '{name}' is already in use; choose another with --name")
                if owner.contested_ns is None:
                    owner.contested_ns = now_ns
                return None
            del self._by_client[owner.client]
        elif len(self._by_name) >= CLIENTS_MAX:
            raise RefusedError(f"the station already has its limit of {CLIENTS_MAX} clients")
        member = self._by_name[name] = self._by_client[client] = Member(name, client, now_ns, now_ns, sequence)
        if owner:
            member.needed = owner.needed
        return member
