"""Finds the repairs that have waited long enough.

Max-weight serves long queues first, so it puts repairs off, and that lets more of them share a datagram. But a chunk or
pack with one packet missing is of no use, and an interrupted client loses it whole. So the wait has a bound.
"""

from collections.abc import Sequence

from ....base.clock import SECOND_NS
from ....base.ranges import Ranges

# A repair waits between one and two periods. On a narrow link a period is longer, to gather enough of them to code.
_PERIOD_NS_MIN, _PERIOD_NS_MAX, _PERIOD_PACKETS = SECOND_NS // 2, 7 * SECOND_NS // 10, 2000
# A large room needs more of them: nearly every packet is lost by someone, and two such packets seldom fit together.
_CLIENTS_PER_PERIOD, _PERIODS_MAX = 16, 5


class Overdue:
    def __init__(self) -> None:
        self.packets = Ranges()
        """Those that were sent long ago. Whoever still lacks them goes first."""
        self._earlier = self._recent = Ranges()
        self._since_ns = 0

    def note_landed(self, packets: Ranges) -> None:
        """Every client has reported past these."""
        self._recent |= packets

    def update(self, lacks: Sequence[Ranges], now_ns: int) -> None:
        passed_ns = (now_ns - self._since_ns) / min(max(len(lacks) / _CLIENTS_PER_PERIOD, 1), _PERIODS_MAX)
        if passed_ns >= _PERIOD_NS_MAX or (passed_ns >= _PERIOD_NS_MIN and len(self._recent) >= _PERIOD_PACKETS):
            lacked = Ranges.union(lacks)
            self.packets, self._earlier = (self.packets | self._earlier) & lacked, self._recent & lacked
            self._recent, self._since_ns = Ranges(), now_ns
