"""Lets a latecomer join the transfer where it stands, and get the start afterwards.

If a latecomer's first packets were sent at once, the others would wait while it caught up. So what it alone lacks
becomes a **lap**, and is postponed. Meanwhile it takes what is on the air, at the full rate. Laps are sent in the order
in which they were made, so the station goes round the content, and each client ends one round after its own start.

A lap is postponed only for its own client and for those that came later: an earlier one still gets its repairs. The
first lap opens as soon as any client that waits for it has almost nothing else left. So nobody ever idles for a lap,
and a client that wants other files than the rest is served at once.
"""

from collections.abc import Callable
from typing import NamedTuple

from ....base.ranges import Ranges
from ..members.member import Member

# A latecomer that holds more than this share of what others lack can be coded with them, which is better than waiting.
_HELD_SHARE_MAX = 0.02


class _Lap(NamedTuple):
    rank: int
    packets: Ranges


class Laps:
    """The postponed packets, oldest first. It keeps each member's `inventory.postponed` up to date."""

    def __init__(self, library: Ranges) -> None:
        self._library = library
        self._laps: list[_Lap] = []
        self._ranks: dict[Member, int] = {}
        """The members that want files, in their order of coming. Those that came together share a rank."""
        self._rank = 0
        self._leftovers: dict[Member, Ranges] = {}

    def __bool__(self) -> bool:
        return bool(self._laps)

    def serve(self, served: list[Member], begun: Callable[[], Ranges]) -> None:
        """Take the members that are served now. `begun` gives the packets that are too far on their way to share."""
        members = [m for m in served if m.profile.has_manifest and not m.profile.is_prefetching]
        newcomers = [member for member in members if member not in self._ranks and member.inventory.lacks]
        if not newcomers:
            return
        self._ranks = {member: rank for member, rank in self._ranks.items() if not member.has_ended}
        earlier = [member for member in members if member in self._ranks]
        passed = begun()
        coming = (Ranges.union(member.inventory.lacks for member in earlier) & self._library) - passed
        self._rank += 1
        waiting = [m for m in newcomers if len(m.inventory.holds & coming) <= _HELD_SHARE_MAX * len(coming)]
        self._ranks |= dict.fromkeys(newcomers, 0) | dict.fromkeys(waiting, self._rank)
        own = (Ranges.union(member.inventory.lacks for member in waiting) & self._library) - coming
        if coming and own:
            self._laps.append(_Lap(self._rank, own))
            for member in earlier:
                self._add_leftover(member, (member.inventory.lacks & passed) - self._library)
        self._postpone()

    def open_due(self, members: list[Member], provided: Callable[[Member], Ranges], count_min: int) -> bool:
        """Open laps until each member has `count_min` packets to come, beyond those `provided` for. Say if any did."""
        lap_count = len(self._laps)
        for member in members:
            while member.inventory.postponed & member.inventory.lacks:
                if len(member.inventory.due - provided(member)) >= count_min:
                    break
                for other in members:
                    if len(other.inventory.due - provided(other)) < 2 * count_min:
                        self._add_leftover(other, other.inventory.due)
                self._open_first_for(member)
        return len(self._laps) < lap_count

    def _add_leftover(self, member: Member, packets: Ranges) -> None:
        self._leftovers[member] = self._leftovers.get(member, Ranges()) | packets

    def leftovers(self) -> Ranges:
        """The last packets that members lack of what the others have left behind. They must go first, or starve."""
        lacked = {member: packets & member.inventory.lacks for member, packets in self._leftovers.items()}
        self._leftovers = {member: packets for member, packets in lacked.items() if packets and not member.has_ended}
        return Ranges.union(self._leftovers.values())

    def _open_first_for(self, member: Member) -> None:
        del self._laps[next(place for place, lap in enumerate(self._laps) if lap.packets & member.inventory.lacks)]
        self._postpone()

    def _postpone(self) -> None:
        postponed = Ranges()
        laps = self._laps[::-1]
        for member, rank in sorted(self._ranks.items(), key=lambda item: item[1]):
            while laps and laps[-1].rank <= rank:
                postponed |= laps.pop().packets
            member.inventory.postpone(postponed)
