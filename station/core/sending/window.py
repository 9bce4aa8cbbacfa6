"""Chooses the window: the packets, out of all that clients lack, that the selector may combine next."""

import msgspec

from ....base.ranges import Ranges
from ...selector.queues import SMALL_SIZE, Demand
from ..members.member import Member

# Each client's next packets that are queued: enough for repairs to find partners, few enough to
# keep reads close together.
_WINDOW_MIN, _WINDOW_MAX, _WINDOWS_TOTAL = 4096, 16384, 1 << 18


def window_size(member_count: int) -> int:
    return min(max(_WINDOWS_TOTAL // max(member_count, 1), _WINDOW_MIN), _WINDOW_MAX)


class Window(msgspec.Struct, frozen=True):
    """Max-weight serves short queues last. Beside long ones that could starve somebody, so some packets go first."""

    packets: Ranges
    files: Ranges
    payloads: Ranges

    @staticmethod
    def of(members: list[Member], barred: Ranges, all_payloads: Ranges) -> "Window":
        """The next packets that each member lacks, but for `barred` ones. Prefetches get only idle time."""
        size = window_size(len(members))
        files, payloads, prefetches = Ranges(), Ranges(), Ranges()
        for member in members:
            sendable = member.inventory.lacks - barred
            if sendable.stop > all_payloads.edges[0]:
                payloads |= (sendable & all_payloads).head(size)
                sendable -= all_payloads
            if member.profile.is_prefetching:
                prefetches |= sendable.head(size)
            else:
                files |= sendable.head(size)
        return Window((files | payloads) or prefetches, files, payloads)

    def urgent_packets(self, overdue: Ranges) -> Ranges:
        """Overdue repairs and a few payloads go before a bulk of files."""
        if not self._is_bulk:
            return Ranges()
        return (overdue & self.packets) | (
            self.payloads if self.files and len(self.payloads) < SMALL_SIZE else Ranges()
        )

    def demands(self, members: list[Member]) -> list[Demand]:
        """A client goes first if it lacks the manifest, or is starved beside a bulk of others' packets."""
        is_bulk, demands = self._is_bulk, []
        for member in members:
            is_starved = is_bulk and member.feedback.is_starved and not member.profile.is_prefetching
            goes_first = is_starved or not member.profile.has_manifest
            demands.append(Demand(member.inventory.lacks, member.inventory.holds, goes_first))
        return demands

    @property
    def _is_bulk(self) -> bool:
        return len(self.packets) >= SMALL_SIZE
