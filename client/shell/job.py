"""What a client keeps from one session to the next."""

from collections.abc import Sequence
from pathlib import Path

import msgspec

from ...content.target.shortfall import Shortfall
from ...transport.network import Interface
from .files import Files
from .unread import Unread


class Job(msgspec.Struct, frozen=True):
    files: Files | None
    patterns: Sequence[str] | None
    prefetch: float
    interface: Interface | None
    unsent: dict[Path, list[str]]
    """The paths that are still to be relayed, with their recipients."""
    unread: Unread = msgspec.field(default_factory=Unread)
    undelivered: Shortfall = msgspec.field(default_factory=Shortfall)
    """What failed of the paths that it relayed."""

    @property
    def takes_drafts(self) -> bool:
        """Drafts come in the order of the files, which would spoil the coding among different wants."""
        wants_all = self.patterns is not None and not self.patterns
        return bool(self.files and self.files.takes_drafts and wants_all and not self.prefetch and not self.unsent)
