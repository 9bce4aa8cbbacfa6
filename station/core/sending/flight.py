"""The bursts that have been sent but that some client has yet to report on."""

from bisect import bisect_left, bisect_right

import msgspec

from ....base.ranges import Ranges


class Burst(msgspec.Struct):
    """The datagrams numbered from `start` up to `stop`. They left between the two times."""

    start: int
    stop: int
    packets: Ranges
    size_before: int
    size: int
    started_ns: int
    ended_ns: int

    def note_sent(self, now_ns: int) -> None:
        self.ended_ns = now_ns


class Flight:
    def __init__(self) -> None:
        self._bursts: list[Burst] = []
        self.sequence = 0
        """The number of the next datagram."""
        self.settled = 0
        """The fate of every datagram below this number is known."""
        self.sent_size = 0
        self.packets = Ranges()

    def add(self, count: int, size: int, packets: Ranges, now_ns: int) -> None:
        self._bursts.append(Burst(self.sequence, self.sequence + count, packets, self.sent_size, size, now_ns, now_ns))
        self.sequence += count
        self.sent_size += size
        self.packets |= packets

    def note_sent(self, now_ns: int) -> None:
        if self._bursts:
            self._bursts[-1].note_sent(now_ns)

    def settle(self, seen: int) -> Ranges:
        """Forget the bursts wholly below `seen`, and return their packets."""
        count = bisect_right(self._bursts, seen, key=lambda burst: burst.stop)
        if not count:
            return Ranges()
        landed = Ranges.union(burst.packets for burst in self._bursts[:count])
        self.packets -= landed
        self.settled = self._bursts[count - 1].stop
        del self._bursts[:count]
        return landed

    def burst_of(self, sequence: int) -> Burst | None:
        if not self.settled <= sequence < self.sequence:
            return None
        return self._bursts[bisect_left(self._bursts, sequence + 1, key=lambda burst: burst.stop)]

    @property
    def size(self) -> int:
        return self.sent_size - self._bursts[0].size_before if self._bursts else 0
