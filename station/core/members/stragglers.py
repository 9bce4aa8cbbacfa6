"""The members of earlier sessions that have yet to join the current one.

A straggler keeps its name, so a newcomer cannot take that between two sessions.

A straggler is *finishing* if it had all its packets when its session ended, but had given no outcome. It may be writing
the end of a stream, or running its --exec command, and the offer of a new session would cut that short. So it gets no
offer until it has given its outcome, or turns out to need more. Nobody else waits for it, and clients of any version
bear this, as one that misses no packet does not time out.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from ....base.clock import SECOND_NS
from ....base.text import printable
from ....transport.wire.control import Announcement, Left, Outcome, Report, Uplink, Vanished
from ..log import log
from .member import Member
from .register import Register
from .roster import CLIENTS_MAX

# After its outcome, a client that does not stay has this long to leave before it is offered the next session.
_LEAVING_NS = SECOND_NS


@dataclass
class _Straggler:
    """A member of the ended session with the number `session`."""

    member: Member
    session: int
    is_finishing: bool
    is_awaited: bool = True
    """Whether the client may still be running: it has neither ended nor been silent for too long."""
    offer_due_ns: int = 0

    def handle_timer(self, now_ns: int) -> None:
        if self.member.liveness.is_silent(now_ns):
            self.is_awaited = False

    def handle_message(self, message: Uplink, register: Register, now_ns: int) -> None:
        member = self.member
        if isinstance(message, Vanished):
            member.mark_disconnected()
            return
        member.liveness.note_report(now_ns)
        member.resume()
        self.is_awaited = True
        if not self.is_finishing or not isinstance(message, Announcement | Report | Outcome):
            return
        if message.session != self.session:
            self.is_finishing = False
        elif isinstance(message, Outcome):
            error = None if message.error is None else printable(message.error)
            register.note_late_outcome(member.name, error, now_ns)
            if error is None:
                log.info("%s has finished the delivery that it was busy with", member.name)
            else:
                log.warning("%s failed: %s", member.name, error)
            self.is_finishing = False
            self.offer_due_ns = now_ns + _LEAVING_NS
        elif message.number > member.number:
            self.is_finishing = not _may_need_more(message, member)
            member.note_number(message.number)


class Stragglers:
    """Follows the clients of ended sessions until they join again, or end."""

    def __init__(self) -> None:
        self._by_name: dict[str, _Straggler] = {}
        self._by_client: dict[int, _Straggler] = {}

    def add(self, members: Iterable[Member], session: int, *, may_finish: bool) -> None:
        """Take the members of a session that ends. `may_finish` says whether its packets were a whole delivery."""
        for member in members:
            self.remove(member.name)
            straggler = _Straggler(member, session, may_finish and member.is_finishing)
            self._by_name[member.name] = self._by_client[member.client] = straggler
        while len(self._by_name) > CLIENTS_MAX:
            self.remove(next(iter(self._by_name)))

    def remove(self, name: str) -> None:
        if straggler := self._by_name.pop(name, None):
            self._by_client.pop(straggler.member.client, None)

    def named(self, name: str) -> Member | None:
        return self._by_name[name].member if name in self._by_name else None

    def name_of(self, client: int) -> str | None:
        return self._by_client[client].member.name if client in self._by_client else None

    @property
    def is_any_awaited(self) -> bool:
        return any(straggler.is_awaited for straggler in self._by_name.values())

    @property
    def finishing_names(self) -> set[str]:
        return {name for name, straggler in self._by_name.items() if straggler.is_awaited and straggler.is_finishing}

    def handle_timer(self, now_ns: int) -> None:
        for straggler in self._by_name.values():
            straggler.handle_timer(now_ns)

    def handle_message(self, message: Uplink, register: Register, now_ns: int) -> None:
        """Take a message from any client that is no member of the current session."""
        if not (straggler := self._by_client.get(message.client)):
            return
        if isinstance(message, Left):
            self.remove(straggler.member.name)
        else:
            straggler.handle_message(message, register, now_ns)

    def withholds_offer(self, client: int, now_ns: int) -> bool:
        straggler = self._by_client.get(client)
        return straggler is not None and (straggler.is_finishing or now_ns < straggler.offer_due_ns)


def _may_need_more(message: Announcement | Report, member: Member) -> bool:
    """Whether a client wants packets again, or may have said so in a message that was lost."""
    if isinstance(message, Announcement):
        return bool(message.wants)
    return bool(message.wanted) or message.number > member.number + 1
