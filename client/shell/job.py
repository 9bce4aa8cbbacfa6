"""What a client keeps from one session to the next."""

import os
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import msgspec
from blake3 import blake3

from ...base.platform.interfaces import Interface
from ...content.target.inbox import RelayRules
from ...content.target.shortfall import Shortfall
from ..core.events import Payload
from .files import Files
from .hook import Hook, Journal

_UNREAD_SIZE_MAX = 64 << 20
_UNREAD_COUNT_MAX = 1 << 16


class Unread:
    """The payloads that a program has yet to read. While there is no room, no more are confirmed to the station."""

    def __init__(self) -> None:
        self._payloads: deque[Payload] = deque()
        self._size = 0

    def __len__(self) -> int:
        return len(self._payloads)

    @property
    def has_room(self) -> bool:
        return self._size < _UNREAD_SIZE_MAX and len(self) < _UNREAD_COUNT_MAX

    def extend(self, payloads: list[Payload]) -> None:
        self._payloads += payloads
        self._size += sum(len(payload.data) for payload in payloads)

    def pop(self) -> Payload:
        payload = self._payloads.popleft()
        self._size -= len(payload.data)
        return payload


class Job(msgspec.Struct, frozen=True):
    """What the user has asked for, and what is left of it."""

    files: Files | None
    patterns: Sequence[str] | None
    prefetch: float
    unsent: dict[Path, list[str]]
    """The paths that are still to be relayed, with their recipients."""
    hook: Hook | None
    journal: Journal | None
    relay_rules: RelayRules
    is_named: bool
    """Whether the user has named the client. Otherwise it goes by its host's name."""
    unread: Unread = msgspec.field(default_factory=Unread)
    undelivered: Shortfall = msgspec.field(default_factory=Shortfall)
    """The paths that the client has failed to relay."""

    def machine(self, interface: Interface) -> bytes:
        """An identity that lasts from run to run, and tells this client from a clone or another on the same host."""
        if self.is_named:
            return b""
        card = interface.hardware if interface.hardware.strip("0:") else interface.address
        target = os.path.abspath(self.files.target.path) if self.files else str(os.getpid())
        return blake3(card.encode()).digest(4) + blake3(os.fsencode(target)).digest(4)

    @property
    def takes_drafts(self) -> bool:
        """Only a client that wants everything does. Drafts come in file order, which spoils coding among others."""
        wants_all = self.patterns is not None and not self.patterns
        return bool(self.files and self.files.takes_drafts and wants_all and not self.prefetch and not self.unsent)
