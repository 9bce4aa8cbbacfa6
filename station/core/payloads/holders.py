"""Who holds a payload already, and how long a payload is held back so that this can be used for coding."""

from collections import deque
from typing import NamedTuple

from ....base.ranges import Ranges
from ....transport.wire.control import digest_of
from ..members.member import Member

# This bounds one client's memory at the station. Ignoring what it holds beyond that only loses some coding.
_DIGESTS_MAX = 1 << 20


class HolderIndex:
    """The payloads that clients have said they hold, by digest."""

    def __init__(self) -> None:
        self._holders: dict[bytes, list[Member]] = {}
        self._digests: dict[Member, set[bytes]] = {}

    def of(self, digest: bytes) -> list[Member]:
        return self._holders.get(digest, [])

    def has(self, data: bytes) -> bool:
        return bool(self._holders) and digest_of(data) in self._holders

    def add(self, member: Member, digest: bytes) -> None:
        digests = self._digests.setdefault(member, set())
        if digest not in digests and len(digests) < _DIGESTS_MAX:
            digests.add(digest)
            self._holders.setdefault(digest, []).append(member)

    def remove(self, member: Member, digest: bytes) -> None:
        if digest in self._digests.get(member, ()):
            self._digests[member].remove(digest)
            self._unlist(member, digest)

    def forget(self, member: Member) -> None:
        for digest in self._digests.pop(member, ()):
            self._unlist(member, digest)

    def _unlist(self, member: Member, digest: bytes) -> None:
        self._holders[digest].remove(member)
        if not self._holders[digest]:
            del self._holders[digest]


class _Unconfirmed(NamedTuple):
    span: tuple[int, int]
    due_ns: int
    notices: list[tuple[Member, int]]


class HoldTimers:
    """A payload may wait for two things, each until a deadline.

    While it waits for confirmations it is not sent at all, as the station cannot yet count on its holders. While it
    waits for a partner it may be sent XORed with other packets, but not alone.
    """

    def __init__(self) -> None:
        self._unconfirmed: list[_Unconfirmed] = []
        self._unpartnered: deque[tuple[int, int]] = deque()

    def await_confirmations(self, span: tuple[int, int], notices: list[tuple[Member, int]], due_ns: int) -> None:
        """`notices` has each client that is waited for, with the number of the notice that it must confirm."""
        self._unconfirmed.append(_Unconfirmed(span, due_ns, notices))

    def await_partner(self, first: int, due_ns: int) -> None:
        self._unpartnered.append((first, due_ns))

    def unconfirmed(self, now_ns: int) -> tuple[Ranges, int | None]:
        """The packets whose holders have yet to learn their numbers, and when the first goes without them."""
        self._unconfirmed = [
            entry
            for entry in self._unconfirmed
            if entry.due_ns > now_ns and any(member.notices.confirmed <= number for member, number in entry.notices)
        ]
        if not self._unconfirmed:
            return Ranges(), None
        return Ranges.of_pairs(e.span for e in self._unconfirmed), min(e.due_ns for e in self._unconfirmed)

    def first_held(self, now_ns: int) -> tuple[int, int] | None:
        """The first packet that may still wait for a partner, and until when."""
        while self._unpartnered and self._unpartnered[0][1] <= now_ns:
            self._unpartnered.popleft()
        return self._unpartnered[0] if self._unpartnered else None
