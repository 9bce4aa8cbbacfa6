"""A client's life, as one table.

Losing the broker changes no phase. When the link is back, a client that `listens` announces itself again,
which also repeats its unconfirmed notes; any other says hello. An outcome is repeated until it is noted.
"""

from enum import Enum, auto
from typing import NamedTuple


class Phase(Enum):
    SEARCHING = auto()  # Says hello until an offer comes.
    JOINING = auto()  # Waits for its owner to join the group and call `handle_joined`.
    FETCHING = auto()  # Receives the manifest.
    PLANNING = auto()  # Waits for its owner to call `handle_store`.
    RECEIVING = auto()  # Receives content until its owner calls `finish`.
    FINISHING = auto()  # Repeats its success until the station has nothing more for it.
    STAYING = auto()  # Has all its files, and still takes payloads, until its owner calls `leave`.
    FAILING = auto()  # Repeats its error until the station notes it.
    ENDED = auto()

    @property
    def listens(self) -> bool:
        """Whether it decodes datagrams and reports on them."""
        return _TABLE[self].listens

    @property
    def is_joined(self) -> bool:
        """Whether it has announced its files, and so can send and take payloads."""
        return _TABLE[self].is_joined

    def leads_to(self, other: "Phase") -> bool:
        return other in _TABLE[self].successors


class _Row(NamedTuple):
    listens: bool
    is_joined: bool
    successors: set[Phase]


_INTERRUPTIONS = {Phase.JOINING, Phase.FAILING, Phase.ENDED}  # A new session, an error, and the end.
_TABLE = {
    Phase.SEARCHING: _Row(False, False, {Phase.JOINING, Phase.ENDED}),
    Phase.JOINING: _Row(False, False, {Phase.FETCHING, *_INTERRUPTIONS}),
    Phase.FETCHING: _Row(True, False, {Phase.PLANNING, *_INTERRUPTIONS}),
    Phase.PLANNING: _Row(True, False, {Phase.RECEIVING, *_INTERRUPTIONS}),
    Phase.RECEIVING: _Row(True, True, {Phase.RECEIVING, Phase.FINISHING, *_INTERRUPTIONS}),
    Phase.FINISHING: _Row(True, True, {Phase.STAYING, *_INTERRUPTIONS}),
    Phase.STAYING: _Row(True, True, {Phase.STAYING, *_INTERRUPTIONS}),
    Phase.FAILING: _Row(False, False, {Phase.ENDED}),
    Phase.ENDED: _Row(False, False, set()),
}
