"""What a client keeps from one session to the next."""

import os
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import msgspec
from blake3 import blake3

from ...base.platform.interfaces import Interface
from ...content.target.relay_rules import RelayRules
from ...content.target.shortfall import Shortfall
from ..core.events import Payload
from .files import Files
from .hook import Hook, Journal

_UNREAD_SIZE_MAX, _UNREAD_COUNT_MAX = 64 << 20, 1 << 16


class Unread:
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
    files: Files | None
    patterns: Sequence[str] | None
    prefetch: float
    interface: Interface | None
    unsent: dict[Path, list[str]]
    """The paths that are still to be relayed, with their recipients."""
    hook: Hook | None
    journal: Journal | None
    relay_rules: RelayRules
    is_named: bool
    """Whether its name was given, and is not only its host's."""
    unread: Unread = msgspec.field(default_factory=Unread)
    undelivered: Shortfall = msgspec.field(default_factory=Shortfall)
    """What failed of the paths that it relayed."""

    def machine(self, interface: Interface) -> bytes:
        """What tells it from a clone, and from another client on the same host, in every run."""
        if self.is_named:
            return b""
        card = interface.hardware if interface.hardware.strip("0:") else interface.address
        target = os.path.abspath(self.files.target.path) if self.files else str(os.getpid())
        return blake3(card.encode()).digest(4) + blake3(os.fsencode(target)).digest(4)

    @property
    def takes_drafts(self) -> bool:
        """Drafts come in the order of the files, which would spoil the coding among different wants."""
        wants_all = self.patterns is not None and not self.patterns
        return bool(self.files and self.files.takes_drafts and wants_all and not self.prefetch and not self.unsent)
