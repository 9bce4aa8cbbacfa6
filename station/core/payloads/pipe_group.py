"""Who gets a station's pipe. It cannot be read twice, so it goes to the clients that have joined when it begins."""

from ....base.clock import SECOND_NS
from ..members.member import Member, State
from .router import PayloadRouter

# How far the pipe may be ahead of its slowest reader. Clients keep more than this of what they have decoded, so
# that one coded repair can serve several.
_AHEAD_SIZE_MAX = 16 << 20
_AHEAD_COUNT_MAX = 256
# Clients that were started together need not finish joining in the same instant.
_JOINING_NS_MAX = 5 * SECOND_NS

TOO_LATE = "the station's pipe began before this client joined; start again, with a --wait that counts every client"


class PipeGroup:
    """The clients that get the pipe, and how much of it has been sent to them."""

    def __init__(self, payloads: PayloadRouter) -> None:
        self._payloads = payloads
        self._due_ns: int | None = None
        self.members: list[Member] = []
        self.size = 0
        """The bytes of the pipe that have been submitted."""
        self.saved_size = 0
        """By how much compression has shrunk them."""

    @property
    def has_begun(self) -> bool:
        return bool(self.members)

    def form(self, present: list[Member], now_ns: int) -> list[Member]:
        """Call this once the awaited clients have come. If the pipe begins now, return those who are too late."""
        readers = [member for member in present if member.profile.wants_files and not member.profile.is_visitor]
        ready = [member for member in readers if member.profile.has_manifest]
        if self.has_begun or not ready:
            return []
        self._due_ns = self._due_ns or now_ns + _JOINING_NS_MAX
        late = [member for member in readers if not member.profile.has_manifest]
        if late and now_ns < self._due_ns:
            return []
        self.members = ready
        return late

    @property
    def remaining(self) -> list[Member]:
        return [member for member in self.members if member.state is not State.GONE]

    @property
    def has_room(self) -> bool:
        return self._payloads.own_size < _AHEAD_SIZE_MAX and self._payloads.count < _AHEAD_COUNT_MAX

    def submit(self, part: bytes, size: int, saved_size: int, now_ns: int) -> None:
        """Send the pipe's next part. `size` is how much of the pipe has been read, up to this part's end."""
        self.size = size
        self.saved_size += saved_size
        self._payloads.submit([member.name for member in self.remaining], part, None, now_ns, is_file=True)

    def sizes(self) -> dict[Member, tuple[int, int]]:
        """For each member, the bytes submitted, and roughly those of them that it has yet to take."""
        return {member: (self.size, min(self._payloads.size_for(member), self.size)) for member in self.members}
