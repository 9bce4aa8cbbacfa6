"""What a client keeps from one session to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...content.target.shortfall import Shortfall
from ...transport.network import Interface
from .files import Files
from .unread import Unread


@dataclass(frozen=True)
class Job:
    files: Files | None
    patterns: Sequence[str] | None
    prefetch: float
    interface: Interface | None
    unsent: dict[Path, list[str]]
    """The paths that are still to be relayed, with their recipients."""
    unread: Unread = field(default_factory=Unread)
    undelivered: Shortfall = field(default_factory=Shortfall)
    """What failed of the paths that it relayed."""
