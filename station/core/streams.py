"""The station's ends of the two numbered streams that it shares with each client: notes in, and notices out."""

from collections.abc import Sequence

import msgspec

from ...base.ranges import Ranges
from ...transport.control import PAYLOAD_COST, Note, Notes, Notice, Notices, Upload
from ...transport.stream import fresh
from .deliveries import DeliveryQueue
from .member import Member


class NoteReader:
    """Reads one client's notes, each once and in order. An upload that must wait blocks all notes behind it."""

    def __init__(self) -> None:
        self.count = 0
        """How many have been read."""
        self.blocked: Notes | None = None
        """The message that has the waiting upload."""
        self._wait_since_ns = 0
        self._owes_count = False
        self._file_recipients: list[Member | None] = []
        """The runs that got the first part of the file or folder that the client is sending."""

    def extend_blocked(self, message: Notes, size_max: int) -> Notes:
        """The message, with the blocked notes before it if it follows them directly and they are not too large."""
        blocked = self.blocked
        if blocked and message.first == blocked.first + len(blocked.notes) and _cost(blocked) < size_max:
            return Notes(message.client, message.session, blocked.first, blocked.notes + message.notes)
        return message

    def receive(self, message: Notes) -> Sequence[Note]:
        """Return its unread notes. Even if it has none, the client is told the count, which it may have missed."""
        self._owes_count = True
        return fresh(self.count, message.first, message.notes)

    def advance(self) -> None:
        self.count += 1

    def block(self, message: Notes) -> None:
        self.blocked = message

    def unblock_if_read(self) -> None:
        if self.blocked and self.blocked.first + len(self.blocked.notes) <= self.count:
            self.blocked = None

    def waited_ns(self, now_ns: int, *, has_started: bool) -> int:
        """For how long the notes have been blocked. Time before the session has started does not count."""
        if not has_started or not self.blocked:
            self._wait_since_ns = now_ns
        return now_ns - self._wait_since_ns

    def restarted(self, part: Upload, recipients: list[Member | None]) -> list[str]:
        """Take the next part of a file. Return the recipients that are not the runs which got its first part."""
        if not part.continues:
            self._file_recipients = recipients
        return [member.name for member in recipients if member and member not in self._file_recipients]

    def poll_owes_count(self) -> bool:
        owes_count, self._owes_count = self._owes_count, False
        return owes_count


def _cost(message: Notes) -> int:
    return sum(PAYLOAD_COST + (len(note.data) if isinstance(note, Upload) else 0) for note in message.notes)


class ClientStreams(msgspec.Struct, frozen=True):
    """The payload state of one run of a client. It is dropped when the client goes."""

    notes: NoteReader = msgspec.field(default_factory=NoteReader)
    queue: DeliveryQueue = msgspec.field(default_factory=DeliveryQueue)


class StreamTable:
    """Holds each client's streams, and remembers which have something to send, so that a poll visits only those."""

    def __init__(self, session: int) -> None:
        self._session = session
        self._streams: dict[Member, ClientStreams] = {}
        self._dirty: set[Member] = set()

    def of(self, member: Member) -> ClientStreams:
        return self._streams.get(member) or self._streams.setdefault(member, ClientStreams())

    def find(self, member: Member) -> ClientStreams | None:
        return self._streams.get(member)

    def remove(self, member: Member) -> ClientStreams | None:
        return self._streams.pop(member, None)

    def blocked(self) -> list[tuple[Member, Notes]]:
        return [(member, streams.notes.blocked) for member, streams in self._streams.items() if streams.notes.blocked]

    def mark_dirty(self, member: Member) -> None:
        self._dirty.add(member)

    def notify(self, member: Member, notice: Notice) -> int:
        """Queue a notice, and return its number."""
        self._dirty.add(member)
        return member.notices.append(notice)

    def apply_wants(self) -> bool:
        """Add the new payloads to their recipients' wants, all at once. Return whether there were any."""
        has_any = False
        for member in self._dirty:
            if (streams := self._streams.get(member)) and (spans := streams.queue.poll_new_wants()):
                member.inventory.add_wants(Ranges.of_pairs(spans))
                has_any = True
        return has_any

    def poll_notices(self, now_ns: int) -> list[Notices]:
        """Call `apply_wants` first."""
        dirty, self._dirty = self._dirty, set()
        messages = []
        for member in sorted((member for member in dirty if member.is_connected), key=lambda m: m.client):
            notes = self.of(member).notes
            first, notices = member.notices.poll(now_ns)
            if notices:
                member.note_payload_traffic()
            while notes.poll_owes_count() or notices:
                messages.append(Notices(member.client, self._session, first, notes.count, notices))
                first, notices = member.notices.poll(now_ns)
        return messages

    def empty_notices(self, member: Member) -> Notices:
        """What tells a client that has finished to go on waiting."""
        return Notices(member.client, self._session, 0, self.of(member).notes.count, [])
