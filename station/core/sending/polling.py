"""When the station asks its clients for reports, and when it sends a beacon.

Each datagram carries a poll number, and clients report when it changes, so the station alone sets the cost of
control. A round is one poll, until every followed client has reported past its first datagram.

A beacon is a datagram with no packets. It carries a poll when there is no data to do so, which reveals the loss of the
last datagrams, and it shows that the station is alive.
"""

from ....base.clock import MILLISECOND_NS, SECOND_NS
from .flight import Flight

# With a report taking about this much on the wire, polls are spaced so that reports cost this share of the rate.
_REPORT_BITS, _CONTROL_SHARE = 8 * 250, 0.004
# A report costs the station about a third of a millisecond, and a slow one much more. In a crowd, polls come as rarely
# as the reports that clients send unasked.
_NS_PER_REPORT, _POLL_NS_CROWD = 5 * MILLISECOND_NS, SECOND_NS
# The rate finder takes one step a round, so it polls more often than repairs alone need.
_POLL_NS_MIN, _POLL_NS_FIXED_RATE = 20 * MILLISECOND_NS, 50 * MILLISECOND_NS
# This is half of the lag at which a client counts as stalled.
_POLL_NS_MAX = 500 * MILLISECOND_NS
# The first repeat of a beacon comes soon, as a lost one holds up the last repairs. The maximum gives the two datagrams
# a second that clients count on.
_BEACON_NS_MIN, _BEACON_NS_MAX = 5 * MILLISECOND_NS, 500 * MILLISECOND_NS


def poll_interval_ns(client_count: int, rate: float | None, *, is_finding_rate: bool) -> int:
    """The usual time between polls. With a `rate` in bits a second, reports are kept to a small share of it."""
    interval_ns = _POLL_NS_MIN if is_finding_rate else _POLL_NS_FIXED_RATE
    if rate is not None:
        interval_ns = max(interval_ns, int(client_count * _REPORT_BITS * SECOND_NS / (_CONTROL_SHARE * rate)))
    return max(min(interval_ns, _POLL_NS_MAX), min(client_count * _NS_PER_REPORT, _POLL_NS_CROWD))


class Poller:
    def __init__(self, flight: Flight) -> None:
        self._flight = flight
        self.number = 0
        self._polled_ns = self._polled_size = 0
        """The time, and the bytes sent in all, at the last poll."""
        self._rounds: list[int] = []
        """The first datagrams of the polls that are not yet answered by all."""
        self._ends_in_data = False
        """Whether the last datagram was data, so that no poll has followed it."""
        self._sent_ns, self._beacon_gap_ns = 0, _BEACON_NS_MAX

    def note_data(self, interval_ns: int, flight_size_max: int, now_ns: int) -> None:
        """A burst of data is about to go. It polls if it is time, or if a quarter of the flight limit has gone."""
        # Polls slow down while answers are outstanding, so that they never pile up in a busy broker.
        interval_ns <<= min(max(len(self._rounds) - 2, 0), 3)
        unpolled_size = self._flight.sent_size - self._polled_size
        if now_ns - self._polled_ns >= interval_ns or 4 * unpolled_size >= flight_size_max:
            self._poll(now_ns)
        self._ends_in_data, self._sent_ns, self._beacon_gap_ns = True, now_ns, _BEACON_NS_MIN

    def note_beacon(self, now_ns: int) -> None:
        """A beacon is about to go. It starts a poll, or repeats the last one."""
        if self._ends_in_data or now_ns - self._polled_ns >= _POLL_NS_MAX:
            self._poll(now_ns)
        else:
            self._beacon_gap_ns = min(self._beacon_gap_ns * 3 // 2, _BEACON_NS_MAX // 4)
        self._ends_in_data, self._sent_ns = False, now_ns

    def beacon_due_ns(self, interval_ns: int) -> int:
        """A beacon follows the last data, and is repeated ever more slowly in case it is lost."""
        if not self._flight.packets:
            return self._sent_ns + _BEACON_NS_MAX
        return self._polled_ns + interval_ns // 4 if self._ends_in_data else self._sent_ns + self._beacon_gap_ns

    def end_rounds(self, seen: int) -> bool:
        """Every followed client has reported up to `seen`. Return whether that ends any round."""
        if has_ended := bool(self._rounds) and seen > self._rounds[0]:
            self._rounds = [start for start in self._rounds if start >= seen]
        return has_ended

    def _poll(self, now_ns: int) -> None:
        self.number += 1
        self._polled_ns, self._polled_size = now_ns, self._flight.sent_size
        self._rounds.append(self._flight.sequence)
