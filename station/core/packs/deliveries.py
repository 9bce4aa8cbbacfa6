"""The packs that are on their way: who gets each, who rebuilds it as side information, and when it may be sent.

A client is told of a pack, and answers in a report that it wants or holds the pack's packets. From then on they are
queued, coded and repaired like any others. The client goes on wanting the plain packets until it has unpacked them, and
that is how the station learns that the delivery has ended.

Packs are released to the transmitter in convoys. A convoy waits until all its packs are made and everyone has
answered, or until a deadline. Most have one pack. Packs that can be XORed together share one, or the first would
leave alone before its partners were there.

Telling is safe to repeat, so nothing depends on any one message: a recipient that has neither asked for a pack nor
unpacked it is told again, and one that wants a pack which is no longer on its way is told to forget it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

import msgspec

from ....base.clock import MILLISECOND_NS, SECOND_NS
from ....base.ranges import Ranges
from ....transport.wire import control
from ..members.member import Member
from .cache import Pack

_ANSWER_NS = SECOND_NS
# Notices gather for this long for each client that is told, so that a large room does not flood the broker.
_GATHER_NS_EACH = 4 * MILLISECOND_NS
_GATHER_SIZE_MAX = 4 << 20
# A client that fails to rebuild this many convoys in a row has another zstd, or no time to spare.
_MISSES_MAX = 2


class Convoy:
    """Packs that are released to the transmitter together."""

    def __init__(self, job_count: int, exchangers: list[Member] | None = None) -> None:
        self.exchangers = exchangers or []
        """The clients that may be asked to rebuild its packs."""
        self.job_count = job_count
        """How many of its packs are yet to be made."""
        self.packets = Ranges()
        self.awaited: set[tuple[Member, Pack]] = set()
        self.due_ns = self._cpu_ns = 0

    def expect(self) -> "Convoy":
        """Count one more pack that is to be made."""
        self.job_count += 1
        return self

    def add(self, packets: Ranges, awaited: Iterable[tuple[Member, Pack]]) -> None:
        self.packets |= packets
        self.awaited.update(awaited)

    def end_job(self, cpu_ns: int, now_ns: int) -> None:
        """Holders take as long to rebuild the packs as the station took to make them, or longer."""
        self.job_count -= 1
        self._cpu_ns += cpu_ns
        self.due_ns = now_ns + _ANSWER_NS + (3 * self._cpu_ns if self.exchangers else 0)

    def is_ready(self, now_ns: int) -> bool:
        return not self.job_count and (not self.awaited or now_ns >= self.due_ns)


class _Account(msgspec.Struct):
    """What one client has been told about the packs on their way."""

    told_ns: dict[Pack, int] = {}
    """The packs that the client is to receive, each with when it was last told."""
    rebuilt: set[Pack] = set()
    """The packs on their way to others that it was asked to rebuild."""
    unsent: list[control.Pack] = []
    covered: Ranges = msgspec.field(default_factory=Ranges)
    progress_ns: int = 0

    def take_unsent(self) -> list[control.Pack]:
        """Take as many notices as one message holds."""
        taken, self.unsent = self.unsent[: control.LIST_SIZE_MAX], self.unsent[control.LIST_SIZE_MAX :]
        return taken

    def tell(self, pack: Pack, now_ns: int) -> None:
        if not self.told_ns:
            self.progress_ns = now_ns
        self.told_ns[pack] = now_ns
        self.covered |= pack.plain
        self.unsent.append(control.Pack(pack.first, pack.size, pack.recipe.chunks, pack.recipe.bases))

    def end(self, pack: Pack) -> None:
        del self.told_ns[pack]
        self.covered -= pack.plain

    def note_progress(self, now_ns: int) -> None:
        self.progress_ns = now_ns


class PackDeliveries:
    """Tells clients of their packs, and follows each pack until its recipients have unpacked it."""

    def __init__(self, session: int, numbers: Ranges) -> None:
        self._session, self._numbers = session, numbers
        self._accounts: dict[Member, _Account] = defaultdict(_Account)
        self._recipients: dict[Pack, set[Member]] = {}
        self._convoys: list[Convoy] = []
        self._misses = Counter[Member]()
        self._unopened: set[Pack] = set()
        """The packs on their way that no recipient has unpacked yet."""
        self._strays: dict[Member, Ranges] = {}
        self._unsent_size = self._flush_ns = 0
        self.sendable = Ranges()
        self.saved_size = 0

    @property
    def packs(self) -> list[Pack]:
        return list(self._recipients)

    def recipients(self, pack: Pack) -> set[Member]:
        return self._recipients.get(pack, set())

    def covered(self, member: Member) -> Ranges:
        """The plain packets that the member will get in packs."""
        return self._accounts[member].covered

    def load(self, member: Member) -> int:
        """The memory that the packs on their way take at a client."""
        account = self._accounts[member]
        return sum(pack.cost for pack in (*account.told_ns, *account.rebuilt))

    def progress_ns(self, member: Member) -> int:
        """When the member last received or unpacked any of a pack, or was given its first."""
        return self._accounts[member].progress_ns

    def can_rebuild(self, member: Member) -> bool:
        return self._misses[member] < _MISSES_MAX

    def begin(self, pack: Pack, recipients: list[Member], holders: list[Member], convoy: Convoy, now_ns: int) -> None:
        if pack not in self._recipients:
            self._recipients[pack] = set()
            self._unopened.add(pack)
        self._recipients[pack].update(recipients)
        for member in recipients:
            self._accounts[member].tell(pack, now_ns)
        holders = [member for member in holders if pack not in self._accounts[member].rebuilt]
        for member in holders:
            self._accounts[member].rebuilt.add(pack)
            self._accounts[member].unsent.append(control.Pack(pack.first, pack.size, *pack.recipe, pack.digest))
        self._unsent_size += pack.size
        unaware = [m for m in (*recipients, *holders) if pack.packets - m.inventory.holds]
        convoy.add(pack.packets, ((member, pack) for member in unaware))
        if convoy not in self._convoys:
            self._convoys.append(convoy)

    def note_answers(self, member: Member, packets: Ranges, now_ns: int) -> None:
        """The member has come to want or hold these."""
        if packets & self.sendable:
            self._accounts[member].note_progress(now_ns)
        for convoy in self._convoys:
            if convoy.packets & packets:
                answered = [entry for entry in convoy.awaited if entry[0] is member and entry[1].packets & packets]
                convoy.awaited.difference_update(answered)
                if any(pack in self._accounts[member].rebuilt for _, pack in answered):
                    del self._misses[member]

    def end_unwanted(self, member: Member, among: Ranges, now_ns: int) -> bool:
        """End the deliveries whose chunks it has ceased to want, `among` these plain packets. Return whether any."""
        account, wants = self._accounts[member], member.inventory.wants
        ended = [pack for pack in account.told_ns if pack.plain & among and not pack.plain & wants]
        for pack in ended:
            if pack in self._unopened and pack.plain & member.inventory.holds:
                self._unopened.remove(pack)
                self.saved_size += pack.saved_size
            account.note_progress(now_ns)
            self._end(member, pack)
        return bool(ended)

    def note_refused(self, member: Member, first: int) -> Pack | None:
        """Return the pack, if the member was to receive it."""
        account = self._accounts[member]
        if pack := next((pack for pack in account.told_ns if pack.first == first), None):
            self._end(member, pack)
        elif any(other.first == first for other in account.rebuilt):
            for convoy in self._convoys:
                self._give_up_on(member, convoy)
        return pack

    def _give_up_on(self, member: Member, convoy: Convoy) -> None:
        rebuilt = self._accounts[member].rebuilt
        if missed := [entry for entry in convoy.awaited if entry[0] is member and entry[1] in rebuilt]:
            convoy.awaited.difference_update(missed)
            self._misses[member] += 1

    def _end(self, member: Member, pack: Pack) -> None:
        self._accounts[member].end(pack)
        self._recipients[pack].remove(member)
        for convoy in self._convoys:
            convoy.awaited.discard((member, pack))
        if not self._recipients[pack]:
            del self._recipients[pack]
            self._unopened.discard(pack)
            self.sendable -= pack.packets
            for account in self._accounts.values():
                account.rebuilt.discard(pack)

    def cancel(self, pack: Pack) -> None:
        for member in list(self.recipients(pack)):
            self._end(member, pack)

    def keep_only(self, members: Iterable[Member]) -> None:
        """Forget all other members."""
        for member in self._accounts.keys() - set(members):
            for pack in list(self._accounts[member].told_ns):
                self._end(member, pack)
            for convoy in self._convoys:
                self._give_up_on(member, convoy)
            del self._accounts[member], self._misses[member]

    def release(self, now_ns: int) -> bool:
        """Let the convoys go that are ready. Return whether there were any."""
        ready = [convoy for convoy in self._convoys if convoy.is_ready(now_ns)]
        for convoy in ready:
            self._convoys.remove(convoy)
            for member in convoy.exchangers:
                if convoy.awaited and member in self._accounts:
                    self._give_up_on(member, convoy)
            self.sendable |= convoy.packets & self._all_packets()
        return bool(ready)

    def is_waiting(self, convoy: Convoy) -> bool:
        return bool(convoy.job_count) or convoy in self._convoys

    def _all_packets(self) -> Ranges:
        return Ranges.of_pairs((pack.first, pack.packets.stop) for pack in self._recipients)

    def repeat_lost_messages(self, members: Iterable[Member], now_ns: int) -> None:
        """Tell again whoever has not asked for its pack, and whoever wants one that is no longer on its way."""
        unknown = self._numbers - self._all_packets()
        for member in members:
            wants = member.inventory.wants
            for pack, told_ns in list(self._accounts[member].told_ns.items()):
                if now_ns - told_ns >= 2 * _ANSWER_NS and not pack.packets & wants:
                    self._accounts[member].tell(pack, now_ns)
                    self._unsent_size += 1
            if strays := wants & unknown:
                self._strays[member] = strays
                self._unsent_size += 1

    def poll_messages(self, now_ns: int) -> list[control.Packs]:
        if not self._unsent_size or (now_ns < self._flush_ns and self._unsent_size < _GATHER_SIZE_MAX):
            return []
        messages = []
        for member, account in self._accounts.items():
            strays = self._strays.pop(member, Ranges())
            while account.unsent or strays:
                messages.append(control.Packs(member.client, self._session, account.take_unsent(), strays))
                strays = Ranges()
        self._unsent_size, self._flush_ns = 0, now_ns + len(messages) * _GATHER_NS_EACH
        return messages

    def poll_deadlines_ns(self) -> list[int]:
        deadlines = [convoy.due_ns if convoy.awaited else 0 for convoy in self._convoys if not convoy.job_count]
        return [*deadlines, self._flush_ns] if self._unsent_size else deadlines
