"""Payloads on their way through the station, from its program or from a client.

A payload gets the next packet numbers after the library's. Its recipients then want those packets, and
whoever has said that it holds the same bytes is told their numbers. From there on they are queued like
any others. A payload ends when each recipient has confirmed it or has gone: it is never sent to a
second run of a client, which could deliver it twice.
"""

from collections import deque
from dataclasses import dataclass, field

from ...base.errors import MalformedError
from ...base.ranges import Ranges
from ...codec.batch import MemoryPackets
from ...transport import control
from ...transport.control import PAYLOAD_COST, Coming, Declined, Held, Hold, Notes, Notices, Receipt, Settled, Upload
from ...transport.datagram import PACKET_COUNT_MAX
from ...transport.pacing import MILLISECOND_NS, SECOND_NS
from ...transport.payload_buffer import PayloadBuffer
from ...transport.stream import fresh
from .member import Member
from .roster import Roster

OWN_SIZE_MAX = 64 << 20
GRACE_NS = 5 * SECOND_NS
"""How long a payload waits for a recipient that has not joined."""
_CLIENT_SIZE_MAX, _TOTAL_SIZE_MAX = 32 << 20, 512 << 20
_HOLDS_MAX, _ERRORS_MAX = 1 << 20, 16
# Holders usually confirm the numbers within a round trip. Past this, a payload goes without their help.
_CONFIRM_NS = 50 * MILLISECOND_NS
# Clients that exchange files upload at uneven speeds. The one that is ahead waits this long for the others.
_FILE_HOLD_NS = SECOND_NS


@dataclass(eq=False)
class _Delivery:
    """A payload's packets, from `first` up to `stop`, and who is yet to confirm it."""

    first: int
    stop: int
    cost: int
    sender: Member | None
    ticket: int | None
    """The program's number for it, or the sender's note, if either awaits it."""
    pending: int
    holders: list[Member]
    errors: list[str]
    has_restarted: bool


@dataclass
class _Account:
    """What the router knows of one run of a client."""

    coming: deque[tuple[_Delivery, int]] = field(default_factory=deque)
    """The deliveries for it, each with the number of its notice."""
    taken: int = 0
    noted: int = 0
    told_noted: int = 0
    digests: set[bytes] = field(default_factory=set)
    size: int = 0
    new_wants: list[tuple[int, int]] = field(default_factory=list)
    file_runs: list[Member | None] = field(default_factory=list)
    """Who got the first part of the file or folder that it is sending."""
    stuck: Notes | None = None
    """Notes that wait for a recipient to join."""
    stuck_ns: int = 0


@dataclass(frozen=True)
class PayloadEnded:
    ticket: int
    error: str | None


def _weight(message: Notes) -> int:
    return sum(PAYLOAD_COST + (len(note.data) if isinstance(note, Upload) else 0) for note in message.notes)


class PayloadRouter:
    def __init__(self, roster: Roster, packet_size: int, first_packet: int, hold_ns: int) -> None:
        self._roster, self._packet_size, self._hold_ns = roster, packet_size, hold_ns
        self.buffer = PayloadBuffer()
        self.next_packet = first_packet
        self.all_packets = Ranges.span(first_packet, PACKET_COUNT_MAX)
        self.count = self.size = self.own_size = 0
        self._accounts: dict[Member, _Account] = {}
        self._holders: dict[bytes, list[Member]] = {}
        self._unconfirmed: deque[tuple[_Delivery, int, list[tuple[Member, int]]]] = deque()
        self._hold_timers: deque[tuple[int, int]] = deque()
        self._ended: list[int] = []
        self._events: list[PayloadEnded] = []
        self.touched: set[Member] = set()
        """The members that may have something to be told."""

    def _account(self, member: Member) -> _Account:
        return self._accounts.get(member) or self._accounts.setdefault(member, _Account())

    def why_unreachable(self, name: str) -> str | None:
        return self._roster.why_unreachable(name)

    def expects(self, member: Member) -> bool:
        return bool(self._account(member).coming)

    def pending_size(self, member: Member) -> int:
        account = self._accounts.get(member)
        return sum(delivery.cost - PAYLOAD_COST for delivery, _ in account.coming) if account else 0

    def submit(
        self,
        names: list[str],
        data: bytes,
        ticket: int | None,
        now_ns: int,
        sender: Member | None = None,
        upload: Upload | None = None,
        *,
        is_file: bool = False,
    ) -> None:
        """Queue a payload of the station's program, or a client's `upload`."""
        digest = control.digest_of(data)
        errors = {name: cause for name in names if (cause := self._roster.why_unreachable(name))}
        is_piped = is_file and not sender  # It would outrun its notices, and what a client cannot keep is sent again.
        restarted = self._restarted(sender, names, upload) if sender and upload and is_file else []
        errors |= {name: f"'{name}' missed the start: it restarted" for name in restarted}
        recipients = [member for name in names if name not in errors and (member := self._roster.named(name))]
        knowing = dict.fromkeys(self._holders.get(digest, ()) if data else ())
        if sender and data:
            knowing[sender] = None
        holders = [member for member in knowing if recipients and member not in recipients]
        first, self.next_packet = span = self.buffer.add(self.next_packet, MemoryPackets.of(data, self._packet_size))
        cost, pending = len(data) + PAYLOAD_COST, len(recipients) + 1
        delivery = _Delivery(*span, cost, sender, ticket, pending, holders, list(errors.values()), bool(restarted))
        self._charge(delivery, 1)

        notice = Coming(first, len(data), digest, sender.name if sender else None, is_file, len(recipients) > 1)
        awaited = [(member, member.notices.append(Held(first, digest))) for member in holders]
        for member in recipients:
            account = self._account(member)
            number = member.notices.append(notice)
            account.coming.append((delivery, number))
            account.new_wants.append(span)
            if member in knowing or is_piped:
                awaited.append((member, number))
        self.touched.update(recipients, holders)

        is_exchanged = is_file and sender and self._roster.is_exchanging(sender, recipients)
        hold_ns = max(self._hold_ns, _FILE_HOLD_NS if is_exchanged or is_piped else 0)
        if awaited:
            self._unconfirmed.append((delivery, now_ns + max(_CONFIRM_NS, hold_ns), awaited))
        if holders and hold_ns:
            self._hold_timers.append((first, now_ns + hold_ns))
        self._conclude(delivery, None)

    def _restarted(self, sender: Member, names: list[str], part: Upload) -> list[str]:
        """The recipients that are not the runs which got the first part."""
        account = self._account(sender)
        runs = [self._roster.named(name) for name in names]
        if not part.continues:
            account.file_runs = runs
        return [run.name for run in runs if run and run not in account.file_runs]

    def _charge(self, delivery: _Delivery, sign: int) -> None:
        self.count = self.count + sign
        self.size = self.size + sign * delivery.cost
        if not delivery.sender:
            self.own_size += sign * delivery.cost
        elif delivery.sender in self._accounts:
            self._accounts[delivery.sender].size += sign * delivery.cost

    def _conclude(self, delivery: _Delivery, error: str | None) -> None:
        """One recipient has the delivery, or never will."""
        delivery.pending -= 1
        if error:
            delivery.errors.append(error)
        if delivery.pending:
            return
        self._charge(delivery, -1)
        if delivery.stop > delivery.first:
            self._ended.append(delivery.first)
        for member in delivery.holders:
            member.notices.append(Settled(delivery.first))
        self.touched.update(delivery.holders)
        errors = "; ".join(delivery.errors)[: control.REASON_SIZE_MAX] or None
        if delivery.ticket is None:
            return
        if delivery.sender:
            delivery.sender.notices.append(Receipt(delivery.ticket, errors, delivery.has_restarted))
            self.touched.add(delivery.sender)
        else:
            self._events.append(PayloadEnded(delivery.ticket, errors))

    def handle_notes(self, member: Member, message: Notes, now_ns: int, *, has_started: bool) -> None:
        account = self._account(member)
        stuck = account.stuck
        if stuck and message.first == stuck.first + len(stuck.notes) and _weight(stuck) < _CLIENT_SIZE_MAX:
            message = Notes(member.client, message.session, stuck.first, stuck.notes + message.notes)
        self.touched.add(member)
        account.told_noted = -1
        for note in fresh(account.noted, message.first, message.notes):
            if isinstance(note, Hold):
                self._set_held(member, note)
            elif isinstance(note, Declined):
                if 0 <= (place := note.taken - account.taken) < len(account.coming):
                    errors = account.coming[place][0].errors
                    errors[:] = [f"'{member.name}' could not write {note.reason}", *errors[:_ERRORS_MAX]]
            else:
                if not has_started or not account.stuck:
                    account.stuck_ns = now_ns
                is_full = account.size > _CLIENT_SIZE_MAX or self.size > _TOTAL_SIZE_MAX
                if is_full or (
                    now_ns - account.stuck_ns < GRACE_NS and any(map(self.why_unreachable, note.recipients))
                ):
                    account.stuck = message
                    return
                self._relay(member, note, account.noted, now_ns)
            account.noted += 1
        if account.stuck and account.stuck.first + len(account.stuck.notes) <= account.noted:
            account.stuck = None

    def _relay(self, sender: Member, note: Upload, number: int, now_ns: int) -> None:
        names = list(dict.fromkeys(note.recipients))
        if any(run.profile.version < note.version for run in map(self._roster.named, names) if run):
            sender.notices.append(Receipt(number, "a recipient runs xorcast 0.1", needs_version_1=True))
        else:
            self.submit(names, note.data, number, now_ns, sender, note, is_file=note.is_file)

    def retry_stuck(self, now_ns: int, *, has_started: bool) -> None:
        for member, account in list(self._accounts.items()):
            if account.stuck:
                self.handle_notes(member, account.stuck, now_ns, has_started=has_started)

    def _set_held(self, member: Member, note: Hold) -> None:
        digests = self._account(member).digests
        if note.is_held and note.digest not in digests:
            if len(digests) >= _HOLDS_MAX:
                return  # It only loses some coding.
            digests.add(note.digest)
            self._holders.setdefault(note.digest, []).append(member)
        elif not note.is_held and note.digest in digests:
            digests.remove(note.digest)
            self._holders[note.digest].remove(member)
            if not self._holders[note.digest]:
                del self._holders[note.digest]

    def handle_taken(self, member: Member, taken: int) -> None:
        account = self._account(member)
        if taken - account.taken > len(account.coming):
            raise MalformedError("a client confirms payloads that were never sent")
        deliveries = [account.coming.popleft()[0] for _ in range(taken - account.taken)]
        account.taken += len(deliveries)
        for delivery in deliveries:
            self._conclude(delivery, None)
        if deliveries:
            member.inventory.remove_wants(Ranges.span(deliveries[0].first, deliveries[-1].stop))

    def handle_announced(self, member: Member, noticed: int) -> None:
        """An announcement covers only the payloads that the client knew of, and can want no others."""
        coming = self._account(member).coming
        addressed = Ranges.of_pairs((delivery.first, delivery.stop) for delivery, _ in coming)
        unknown = Ranges.of_pairs((delivery.first, delivery.stop) for delivery, number in coming if number >= noticed)
        member.inventory.remove_wants(self.all_packets - addressed)
        member.inventory.add_wants(unknown)
        self._account(member).new_wants.clear()
        member.notices.rewind()
        self.touched.add(member)

    def handle_gone(self, member: Member, cause: str, *, has_restarted: bool = False) -> None:
        for digest in list(self._account(member).digests):
            self._set_held(member, Hold(digest, False))
        for delivery, _ in self._accounts.pop(member).coming:
            delivery.has_restarted |= has_restarted
            self._conclude(delivery, f"'{member.name}' did not confirm it: {cause}")
        member.inventory.remove_wants(self.all_packets)

    def apply_wants(self) -> bool:
        """Add the new payloads to their recipients' wants, all at once. Return whether there were any."""
        has_any = False
        for member in self.touched:
            if (account := self._accounts.get(member)) and account.new_wants:
                member.inventory.add_wants(Ranges.of_pairs(account.new_wants))
                account.new_wants.clear()
                has_any = True
        return has_any

    def poll_notices(self, session: int, now_ns: int) -> list[Notices]:
        """Call `apply_wants` first."""
        touched, self.touched = self.touched, set()
        messages = []
        for member in sorted((member for member in touched if member.is_connected), key=lambda m: m.client):
            account = self._account(member)
            first, notices = member.notices.poll(now_ns)
            if notices:
                member.note_payload_traffic()
            while notices or account.told_noted != account.noted:
                messages.append(Notices(member.client, session, first, account.noted, notices))
                account.told_noted = account.noted
                first, notices = member.notices.poll(now_ns)
        return messages

    def empty_notices(self, member: Member, session: int) -> Notices:
        """What tells a client that has finished to go on waiting."""
        return Notices(member.client, session, 0, self._account(member).noted, [])

    def poll_events(self) -> list[PayloadEnded]:
        events, self._events = self._events, []
        return events

    def unconfirmed(self, now_ns: int) -> tuple[Ranges, int | None]:
        """The packets whose holders have yet to learn their numbers, and when the first goes without them."""
        self._unconfirmed = deque(
            (delivery, due_ns, awaited)
            for delivery, due_ns, awaited in self._unconfirmed
            if due_ns > now_ns and any(member.notices.confirmed <= number for member, number in awaited)
        )
        if not self._unconfirmed:
            return Ranges(), None
        packets = Ranges.of_pairs((delivery.first, delivery.stop) for delivery, _, _ in self._unconfirmed)
        return packets, min(due_ns for _, due_ns, _ in self._unconfirmed)

    def held_from(self, now_ns: int) -> tuple[int, int | None]:
        """The first packet that may still wait for a partner, and until when."""
        while self._hold_timers and self._hold_timers[0][1] <= now_ns:
            self._hold_timers.popleft()
        return self._hold_timers[0] if self._hold_timers else (self.next_packet, None)

    def sweep(self) -> None:
        """Free the payloads that have ended. Their packets must no longer be queued."""
        while self._ended:
            self.buffer.remove(self._ended.pop())
