"""Times the multicast that reaches a client, so that the station can tell a radio from a switch, and follow its rate.

A switch passes datagrams in the order in which they were sent. An access point keeps multicast in a queue of its own,
so a ping by unicast overtakes the multicast that waits there. Once that has happened, the client times all multicast.

The station sends in bursts, and a burst's datagrams cross the air back to back. So the gap between two neighbours is
the airtime of one, however many others are lost. A much longer gap is a pause: the air was idle, or the access point
was holding multicast for its next beacon.
"""

import numpy as np

from ...base.arrays import Ints, Slices
from ...base.clock import MILLISECOND_NS
from ...transport.wire import datagram
from ...transport.wire.control import Ping, Timing

# A busy host may reorder a little. So a ping counts as ahead only of several datagrams that are this much later.
_OVERTAKEN_NS = 2 * MILLISECOND_NS
_OVERTAKEN_COUNT = 3
# The airtime of smaller datagrams, such as beacons, says little about the rate.
_SIZE_MIN = 400
# A gap is a pause if it exceeds two usual gaps by this much. The usual gap is the median of some recent ones.
_PAUSE_NS = 2 * MILLISECOND_NS
_RECENT_COUNT = 15
# If more datagrams than this are missing before a pause's end, its true end has not been seen.
_MISSED_MAX = 2


class Timer:
    """Keeps the running totals of one session's `Timing`."""

    def __init__(self) -> None:
        self._ping: Ping | None = None
        self._ping_ns = 0
        self._late_count = 0
        self._is_asked = False
        self._last = np.zeros((3, 0), np.int64)
        """The sequence number, time of arrival and size of the latest datagram, as a column."""
        self._recent_gaps_ns = np.zeros(0, np.int64)
        self._busy_size = 0
        self._busy_ns = 0
        self._pause_count = 0
        self._pause_end = 0, 0

    @property
    def _is_overtaken(self) -> bool:
        return self._late_count >= _OVERTAKEN_COUNT

    @property
    def is_running(self) -> bool:
        """Whether `note` is to be called. On a switch it is, for a moment after a ping."""
        return self._is_overtaken or self._is_asked or self._ping is not None

    def handle_ping(self, ping: Ping, now_ns: int) -> None:
        self._is_asked |= ping.wants_timing
        self._ping, self._ping_ns = ping, now_ns
        if not self._is_overtaken:
            self._late_count = 0

    def note(self, datagrams: Slices, arrivals_ns: Ints) -> None:
        """Take a batch of the session's own datagrams, each with the time at which it reached this host."""
        sequences = datagram.sequences_of(datagrams)
        if self._ping:
            is_late = (sequences < self._ping.sequence) & (arrivals_ns > self._ping_ns + _OVERTAKEN_NS)
            self._late_count += int(is_late.sum())
            if sequences[-1] + 1 >= self._ping.sequence:
                self._ping = None
        rows = np.hstack([self._last, [sequences, arrivals_ns, datagrams.sizes]])
        self._last = rows[:, -1:] if self.is_running else rows[:, :0]
        self._count_gaps(*rows)

    def _count_gaps(self, sequences: Ints, arrivals_ns: Ints, sizes: Ints) -> None:
        steps, gaps_ns = np.diff(sequences), np.diff(arrivals_ns)
        are_neighbours = (steps == 1) & (gaps_ns >= 0) & (np.minimum(sizes[1:], sizes[:-1]) >= _SIZE_MIN)
        self._recent_gaps_ns = np.append(self._recent_gaps_ns, gaps_ns[are_neighbours])[-_RECENT_COUNT:]
        if not len(self._recent_gaps_ns):
            return
        usual_ns = np.sort(self._recent_gaps_ns)[(len(self._recent_gaps_ns) - 1) // 2]
        # Lost datagrams have taken their airtime too, so an outage is no pause.
        is_pause = (steps > 0) & (gaps_ns > (steps + 1 + steps // 4) * usual_ns + _PAUSE_NS)
        is_busy = are_neighbours & ~is_pause
        self._busy_size += int((sizes[1:][is_busy] + datagram.LINK_OVERHEAD).sum())
        self._busy_ns += int(gaps_ns[is_busy].sum())
        self._pause_count += int(is_pause.sum())
        for place in np.flatnonzero(is_pause & (steps <= _MISSED_MAX + 1))[-1:]:
            self._pause_end = int(sequences[place + 1]), int(arrivals_ns[place + 1])

    @property
    def timing(self) -> Timing | None:
        """What reports say. It is None on a switch."""
        if not (self._is_overtaken or self._is_asked):
            return None
        counts = self._busy_size, self._busy_ns, self._pause_count
        return Timing(self._is_overtaken, self._ping_ns, *counts, *self._pause_end)
