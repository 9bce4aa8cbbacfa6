"""Measures what a byte costs by unicast to each client, in seconds of airtime.

There is no probe for unicast. A cost that has hardly been measured is taken to be low, so the lanes are tried with real
packets, and their cost rises towards the truth as those go. A try that fails has thus delivered something, and is over
in a few tens of milliseconds.
"""

from ....base.clock import MILLISECOND_NS, SECOND_NS
from ..members.member import Member

# The bits a second that an unmeasured lane is hoped to carry. The first try is modest, so that a short job in a large
# room makes none.
_FIRST_HOPE = 150e6
_LATER_HOPE = 1e9
# A cost that was measured for only this long counts as half of what it seemed.
_DOUBT_NS = 30 * MILLISECOND_NS
# A lane's own measurement and the cell's mean weigh the same once the lane has carried this many bytes.
_OWN_SIZE = 128 << 10
# Lanes with less than this on their way are waiting for reports, not for the air.
_BUSY_SIZE = 32 << 10
# Costs that have not been measured for this long are doubted, so that unicast is tried again. The time then doubles.
_RETRY_NS_MIN = 4 * SECOND_NS
_RETRY_NS_MAX = 30 * SECOND_NS


class UnicastCosts:
    """The cell's mean cost, and each lane's own. A cell shares its air evenly among the lanes that are busy."""

    def __init__(self) -> None:
        self._members: list[Member] = []
        self.air_rate = 0.0
        """The bits a second at which unicast has lately crossed the air, or 0 if that is not known."""
        self._hope = _FIRST_HOPE
        self._counted_ns = 0
        self._measured_ns = 0
        """For how long the lanes have been measured since their costs were last doubted."""
        self._retry_ns = 0
        self._retry_gap_ns = _RETRY_NS_MIN

    def follow(self, members: list[Member]) -> None:
        self._members = members

    @property
    def is_in_doubt(self) -> bool:
        return self._measured_ns < 2 * _DOUBT_NS

    @property
    def rate_for_each(self) -> float:
        """The bits a second that each client gets if all get their own copies, or 0 if that is not known."""
        costs = [member.lane_cost.seconds_per_byte for member in self._members]
        return 8 / sum(costs) if costs and all(costs) else 0.0

    def of(self, member: Member) -> float:
        """The seconds for a byte, lowered by the doubt of a short measurement."""
        doubt = 1 + _DOUBT_NS / max(self._measured_ns, 1)
        if not member.air.is_radio:
            usual_rate = _LATER_HOPE
        elif self.air_rate and self._measured_ns >= _DOUBT_NS:
            usual_rate = self.air_rate * doubt
        else:
            usual_rate = self._hope
        lane = member.lane_cost
        return (lane.airtime_s / doubt + 8 * _OWN_SIZE / usual_rate) / (lane.size + _OWN_SIZE)

    def count_time(self, now_ns: int, *, has_air: bool) -> bool:
        """Share the time since the last call among the lanes, if they have kept the air busy. Return whether so."""
        passed_ns, self._counted_ns = now_ns - self._counted_ns, now_ns
        if not has_air or sum(member.lane.flight_size for member in self._members) < _BUSY_SIZE:
            return False
        self._measured_ns += passed_ns
        busy = [member for member in self._members if member.lane.flight_size]
        radio_count = sum(member.air.is_radio for member in busy)
        for member in busy:  # Lanes on wires take none of the air.
            member.lane_cost.note_busy(passed_ns, radio_count if member.air.is_radio else len(busy))
        return True

    def note_confirmed(self, member: Member, size: int, now_ns: int) -> None:
        member.lane_cost.note_confirmed(size)
        self._retry_ns = now_ns + self._retry_gap_ns
        lanes = [other.lane_cost for other in self._members if other.air.is_radio]
        airtime_s = sum(lane.airtime_s for lane in lanes)
        if airtime_s and self._measured_ns >= _DOUBT_NS:
            self.air_rate = 8 * sum(lane.size for lane in lanes) / airtime_s

    def doubt_if_old(self, now_ns: int) -> None:
        if not self._retry_ns:
            self._retry_ns = now_ns + self._retry_gap_ns
        elif now_ns >= self._retry_ns:
            self._retry_gap_ns = min(2 * self._retry_gap_ns, _RETRY_NS_MAX)
            self._retry_ns = now_ns + self._retry_gap_ns
            self._hope = _LATER_HOPE
            self._measured_ns = 0
            for member in self._members:
                member.lane_cost.forget()
