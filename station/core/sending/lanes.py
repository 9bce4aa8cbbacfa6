"""Sends packets to single clients, through the TCP connections that carry their control messages.

A client's lane has a plan, the packets that are to go by it, and the batches that are on their way. Batches are
numbered, and the client reports each as it reads it. TCP finds the rate. The lane's window only keeps enough on the way
to leave the air no rest, and so little that control messages do not wait long behind it.
"""

from collections import deque
from typing import NamedTuple

from ....base.clock import MILLISECOND_NS, SECOND_NS
from ....base.ranges import Ranges

_WINDOW_MIN = 64 << 10
_WINDOW_MAX = 4 << 20
# The window grows while a batch is confirmed within this time, beyond the quickest that any has been.
_QUEUE_NS = 80 * MILLISECOND_NS
# A batch is a part of the window, so that the next ones are on their way when it is confirmed.
_BATCHES_PER_WINDOW = 3
_BATCH_SIZE_MAX = 120 << 10
# A broker may drop a message. A later one confirms it with itself, and the last is given up after this long.
_CONFIRM_NS_MAX = 3 * SECOND_NS
# A lane's cost is a mean over this long.
_MEMORY_NS = 800 * MILLISECOND_NS


class _Batch(NamedTuple):
    number: int
    packets: Ranges
    size: int
    sent_ns: int


class Lane:
    """The unicast to one client."""

    def __init__(self) -> None:
        self.plan = Ranges()
        self.in_flight = Ranges()
        self.flight_size = 0
        self._batches = deque[_Batch]()
        self._number = 0
        self._window = _WINDOW_MIN
        self._least_delay_ns = _CONFIRM_NS_MAX

    def add_to_plan(self, packets: Ranges) -> None:
        self.plan |= packets

    def forget_plan(self) -> None:
        self.plan = Ranges()

    @property
    def has_room(self) -> bool:
        return self.flight_size < self._window

    def take(self, sendable: Ranges, slot_size: int) -> Ranges:
        """Take the next batch's packets off the plan. Those that are no longer `sendable` leave it too."""
        size = min(self._window // _BATCHES_PER_WINDOW, _BATCH_SIZE_MAX)
        self.plan &= sendable
        packets = self.plan.head(max(size // slot_size, 1))
        self.plan -= packets
        return packets

    def note_sent(self, packets: Ranges, size: int, now_ns: int) -> int:
        """Return the batch's number."""
        self._number += 1
        self._batches.append(_Batch(self._number, packets, size, now_ns))
        self.flight_size += size
        self.in_flight |= packets
        return self._number

    def confirm(self, number: int, now_ns: int) -> int:
        """The client has read the batches up to this one. Return how many bytes that newly covers."""
        size = 0
        was_full = not self.has_room
        while self._batches and self._batches[0].number <= number:
            batch = self._end_oldest()
            size += batch.size
            delay_ns = now_ns - batch.sent_ns
            self._least_delay_ns = min(self._least_delay_ns, delay_ns)
            if delay_ns > self._least_delay_ns + _QUEUE_NS:
                self._window = max(self._window - batch.size // 4, _WINDOW_MIN)
            elif was_full:
                self._window = min(self._window + batch.size // 2, _WINDOW_MAX)
        return size

    def expire(self, now_ns: int) -> bool:
        """Give up the batches that have long been unconfirmed. Return whether any packets must be sent again."""
        count = len(self._batches)
        while self._batches and now_ns - self._batches[0].sent_ns > _CONFIRM_NS_MAX:
            self._end_oldest()
            self._window = _WINDOW_MIN
        return len(self._batches) < count

    def _end_oldest(self) -> _Batch:
        batch = self._batches.popleft()
        self.flight_size -= batch.size
        self.in_flight -= batch.packets
        return batch


class LaneCost:
    """What a byte has cost on one lane. A cell shares its air evenly among the lanes that are busy."""

    def __init__(self) -> None:
        self._busy_ns = 0.0
        self._unconfirmed_s = 0.0
        self.airtime_s = 0.0
        """The lane's share of the time that it took to carry `size` bytes."""
        self.size = 0.0
        self.seconds_per_byte = 0.0
        """The last result, which outlasts `forget`. It is 0 if there has been none."""

    def note_busy(self, duration_ns: int, lane_count: int) -> None:
        """The lane has been busy for this long, as one of so many."""
        self._busy_ns += duration_ns
        self._unconfirmed_s += duration_ns / lane_count / SECOND_NS

    def note_confirmed(self, size: int) -> None:
        kept = min(_MEMORY_NS / max(self._busy_ns, 1), 1)
        self._busy_ns *= kept
        self.airtime_s = kept * self.airtime_s + self._unconfirmed_s
        self.size = kept * self.size + size
        self._unconfirmed_s = 0.0
        self.seconds_per_byte = self.airtime_s / self.size

    def forget(self) -> None:
        """Doubt all that was measured, so that the lane is tried again."""
        self._busy_ns = self._unconfirmed_s = self.airtime_s = self.size = 0.0
