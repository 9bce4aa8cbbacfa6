"""Counts a session's datagrams as they come: for reports, and to notice loss."""

from ...transport.wire.datagram import Parsed, Stamp

# Multicast counts as blocked once this many datagrams are missed with nothing but beacons between them. Beacons are
# lost too, so each one that comes makes up for a part of a miss.
_MISSED_MIN, _FORGIVEN = 16, 0.125
# Below one loss in this many datagrams, too few repairs are sent for overhearing to be worth its cost.
_RARE_LOSS = 500


class Reception:
    def __init__(self) -> None:
        self.seen = 0
        """One more than the highest sequence number."""
        self.received = self.arrival_ns = 0
        self._missed, self._missed_since_data = 0, 0.0
        self.poll = -1
        self._largest_sizes = [0, 0]
        """Before the last heartbeat, and since."""

    @property
    def largest_size(self) -> int:
        return max(self._largest_sizes)

    def note_size(self, size: int) -> None:
        self._largest_sizes[1] = max(self._largest_sizes[1], size)

    def note_heartbeat(self) -> None:
        self._largest_sizes = [self._largest_sizes[1], 0]

    def count(self, parsed: Parsed, newest: Stamp, arrival_ns: int, *, is_multicast: bool) -> tuple[bool, bool]:
        """Return whether the batch goes beyond all earlier ones, and whether it asks for a report."""
        is_new = newest.sequence >= self.seen
        is_polled = is_new and newest.poll != self.poll
        missed = newest.sequence + 1 - self.seen - parsed.received if is_new and self.seen else 0
        self.received += parsed.received
        self._missed += missed
        if is_multicast:
            surplus = max(self._missed_since_data + missed - _FORGIVEN * parsed.received, 0)
            self._missed_since_data = 0 if len(parsed.messages) else surplus
        if is_new:
            self.seen = newest.sequence + 1
            self.poll = newest.poll
            self.arrival_ns = arrival_ns
        return is_new, is_polled

    def note_nothing_due(self) -> None:
        """No data is on its way to this client, so what it has missed were beacons."""
        self._missed_since_data = 0

    def forget_sequence(self) -> None:
        """Accept any sequence number next. A damaged one would otherwise make all later ones look old."""
        self.seen = 0

    @property
    def is_lossy(self) -> bool:
        return _RARE_LOSS * (self._missed - 1) > self.received

    @property
    def gets_only_beacons(self) -> bool:
        """Whether only beacons come by multicast. They are small, and may pass where data does not."""
        return self._missed_since_data >= _MISSED_MIN
