"""One payload on its way, and the queue of those that one client has yet to confirm."""

from collections import deque

from ....base.errors import MalformedError
from ....base.ranges import Ranges
from ....transport.wire.control import PAYLOAD_COST, REASON_SIZE_MAX
from ..members.member import Member

# A client may decline the same payload any number of times, so its errors need a bound.
_ERRORS_MAX = 16


class Delivery:
    """A payload's packets, from `first` up to `stop`, and how its recipients have fared."""

    def __init__(
        self,
        span: tuple[int, int],
        size: int,
        sender: Member | None,
        ticket: int | None,
        holders: list[Member],
        extra_cost: int,
    ) -> None:
        self.first, self.stop = self.span = span
        self.size, self.sender = size, sender
        self.ticket = ticket
        """The program's number for it, or the number of the sender's note, if either awaits the result."""
        self.holders = holders
        """The clients that hold the same bytes and are not recipients."""
        self.cost = size + PAYLOAD_COST + extra_cost
        """What it counts towards the limits on memory."""
        self.pending: dict[Member, int] = {}
        """The recipients that have neither confirmed it nor gone, each with how many payloads it takes before this."""
        self.has_restarted = False
        """Whether a recipient failed by starting again."""
        self._errors: list[str] = []

    @property
    def error(self) -> str | None:
        return "; ".join(self._errors)[:REASON_SIZE_MAX] or None

    def add_recipient(self, member: Member, place: int) -> None:
        self.pending[member] = place

    def remove_recipient(self, member: Member) -> None:
        del self.pending[member]

    def note_error(self, error: str, *, has_restarted: bool = False) -> None:
        self._errors.append(error)
        self.has_restarted |= has_restarted

    def note_declined(self, error: str) -> None:
        """This goes first, so that it survives when the text is cut to length."""
        self._errors = [error, *self._errors[:_ERRORS_MAX]]


class DeliveryQueue:
    """The payloads for one client, oldest first. It confirms them in this order, by counting them in `taken`."""

    def __init__(self) -> None:
        self._entries: deque[tuple[Delivery, int]] = deque()
        """Each has the number of the notice that tells the client of it."""
        self._taken = self.cost = 0
        self._new_wants: list[tuple[int, int]] = []

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def deliveries(self) -> list[Delivery]:
        return [delivery for delivery, _ in self._entries]

    def packets(self, first_notice: int = 0) -> Ranges:
        """Those of the payloads whose notices are numbered from `first_notice`."""
        return Ranges.of_pairs(delivery.span for delivery, number in self._entries if number >= first_notice)

    def after(self, taken: int) -> Delivery | None:
        """The payload that the client takes after this many others, if it is still queued."""
        place = taken - self._taken
        return self._entries[place][0] if 0 <= place < len(self._entries) else None

    def append(self, delivery: Delivery, notice_number: int) -> int:
        """Return how many payloads the client takes before it."""
        self._entries.append((delivery, notice_number))
        self._new_wants.append(delivery.span)
        self.cost += delivery.cost
        return self._taken + len(self._entries) - 1

    def confirm(self, taken: int) -> list[Delivery]:
        """Remove and return those that the client's count newly covers."""
        if taken - self._taken > len(self._entries):
            raise MalformedError("a client confirms payloads that were never sent")
        confirmed = [self._entries.popleft()[0] for _ in range(taken - self._taken)]
        self._taken += len(confirmed)
        self.cost -= sum(delivery.cost for delivery in confirmed)
        return confirmed

    def poll_new_wants(self) -> list[tuple[int, int]]:
        """Where the payloads that were appended since the last call start and stop."""
        spans, self._new_wants = self._new_wants, []
        return spans
