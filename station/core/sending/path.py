"""Measures the network path to one client from its reports: loss, throughput and queueing delay.

rate.py decides what to do about these measurements, and explains the experiments that this module keeps notes for.
"""

import math

import msgspec

from ....base.clock import SECOND_NS
from ....transport.wire.control import Report
from .flight import Burst

# A sample spans at least this many datagrams, as fewer say little about loss.
_SAMPLE_MIN = 12
# During an experiment it spans enough for this many losses at the suspected share. Otherwise, on a slow link, the
# experiment ends before any loss can show.
_LOSSES_EXPECTED = 8
# Delay is measured against its recent minimum. That cancels the clocks' offset and drift, and keeps
# the standing queue of a TCP flow from pushing us off the link altogether.
_DELAY_MEMORY_NS = SECOND_NS
# A path's usual loss is learnt afresh after both this time and this many datagrams, as a slow link gives few samples.
_LOSS_MEMORY_NS = 5 * SECOND_NS
_LOSS_MEMORY_MIN = 5000
# Loss beyond this share is never accepted as random. It is also where scheduling.py calls a client slow.
_RANDOM_LOSS_MAX = 0.6
# What is on its way through the broker to one client grows while reports come back within this time.
_UNICAST_WINDOW_MIN = 32 << 10
_UNICAST_WINDOW_MAX = 4 << 20
_UNICAST_DELAY_NS = 3 * SECOND_NS // 10


class _Mark(msgspec.Struct, frozen=True):
    """The counters and clocks at one report. `size` is the bytes sent up to the newest datagram that it covers."""

    seen: int
    received: int
    size: float
    sent_ns: int
    arrival_ns: int


class Sample(msgspec.Struct, frozen=True):
    """What happened to the `sent` datagrams from sequence number `start`, between two reports."""

    start: int
    sent: int
    lost: int
    send_rate: float
    send_ns: int
    """How long the datagrams took to leave."""
    receive_ns: int
    """How long they took to arrive."""
    queue_ns: float
    """How long the last of them waited in queues."""
    standing_ns: float
    """The shorter of that wait and the one of the sample before."""


class PathState:
    """What has been measured of the path to one client."""

    def __init__(self) -> None:
        self.is_congested = False
        self.suspect: Sample | None = None
        """The lossy sample that began an experiment, until the next sample settles it."""
        self._mark: _Mark | None = None
        self._lost = self._sent = 0
        self._loss_limit = self._loss_floor = 0.0
        self._loss_epoch = self._relearn_at = 0
        self._delay_epoch = 0
        self._last_queue_ns = 0.0
        self.unicast_window = 4 * _UNICAST_WINDOW_MIN
        self._least_delays_ns = [math.inf, math.inf]
        """The least delay in the previous second or so, and in this one."""

    @property
    def usual_loss(self) -> float:
        """The share that the path loses at any rate. This never exceeds what an experiment has shown to be random."""
        return min(self._loss_limit, self._lost / max(self._sent, 1))

    @property
    def sure_loss(self) -> float:
        """The least that the usual loss can be, given how few datagrams the experiment had."""
        return min(self._loss_floor, self.usual_loss)

    @property
    def unicast_rate(self) -> float:
        """A rate so high that only the window holds the sending back."""
        return 8 * 100.0 * self.unicast_window

    def adapt_unicast_window(self, delay_ns: int) -> None:
        size = self.unicast_window * (5 if delay_ns < _UNICAST_DELAY_NS else 3) // 4
        self.unicast_window = min(max(size, _UNICAST_WINDOW_MIN), _UNICAST_WINDOW_MAX)

    def is_clear_beside(self, other: "PathState") -> bool:
        """Whether this path was free of congestion at least as recently as the other's last sample."""
        return bool(self._mark and other._mark and self._mark.seen >= other._mark.seen and not self.is_congested)

    def is_fresh_beside(self, sample: Sample) -> bool:
        """Whether this path has been measured not long before another's sample."""
        return bool(self._mark and sample.start - self._mark.seen < _LOSS_MEMORY_MIN)

    def restart_sample(self) -> None:
        """The client has been away or unserved, so its next report cannot be compared with its last."""
        self._mark = None

    def measure(self, report: Report, burst: Burst) -> Sample | None:
        """Take a report whose newest datagram was in `burst`. Return a sample if enough has passed since the last."""
        queue_ns = self._queue_ns(report.arrival_ns, burst)
        size = burst.size_before + burst.size_below(report.seen)
        old, new = self._mark, _Mark(report.seen, report.received, size, burst.started_ns, report.arrival_ns)
        if old and (new.seen - old.seen < self._sample_min or new.sent_ns <= old.sent_ns):
            return None
        standing_ns = min(queue_ns, self._last_queue_ns)
        self._mark = new
        self._last_queue_ns = queue_ns
        if old is None:
            return None
        if (epoch := new.sent_ns // _LOSS_MEMORY_NS) != self._loss_epoch and new.seen >= self._relearn_at:
            self._loss_epoch, self._relearn_at = epoch, new.seen + _LOSS_MEMORY_MIN
            self.adopt_loss(0, 0)
        sent, send_ns = new.seen - old.seen, new.sent_ns - old.sent_ns
        return Sample(
            start=old.seen,
            sent=sent,
            lost=min(max(sent - (new.received - old.received), 0), sent),
            send_rate=8 * (new.size - old.size) * SECOND_NS / send_ns,
            send_ns=send_ns,
            receive_ns=max(new.arrival_ns - old.arrival_ns, 1),
            queue_ns=queue_ns,
            standing_ns=standing_ns,
        )

    def is_lossy(self, sample: Sample) -> bool:
        """Whether the sample lost more than usual: by three standard deviations, two datagrams and 1% together."""
        expected = sample.sent * self.usual_loss
        return sample.lost > expected + 3 * math.sqrt(expected) + 2 + 0.01 * sample.sent

    def set_congested(self, is_congested: bool) -> None:
        self.is_congested = is_congested

    def set_suspect(self, sample: Sample | None) -> None:
        self.suspect = sample

    def adopt_loss(self, lost: int, sent: int) -> None:
        """Accept this loss as random. Later counts may raise it by two standard deviations at most."""
        self._lost, self._sent = lost, sent
        self._loss_limit = min((lost + 2 * math.sqrt(lost)) / max(sent, 1), _RANDOM_LOSS_MAX)
        self._loss_floor = max(lost - math.sqrt(lost), 0) / max(sent, 1)

    def count_loss(self, sample: Sample) -> None:
        """If it has lost much less than usual, some of what was counted before was overflow."""
        expected = sample.sent * self.usual_loss
        if sample.lost < expected - 3 * math.sqrt(expected):
            self.adopt_loss(sample.lost, sample.sent)
            return
        self._lost += sample.lost
        self._sent += sample.sent

    @property
    def _sample_min(self) -> int:
        if not self.suspect:
            return _SAMPLE_MIN
        enough = _LOSSES_EXPECTED * self.suspect.sent // self.suspect.lost
        return min(max(_SAMPLE_MIN, enough), _SAMPLE_MIN * _LOSSES_EXPECTED)

    def _queue_ns(self, arrival_ns: int, burst: Burst) -> float:
        """The two ends of the burst bracket the sending time, so a late sender never looks like a queue."""
        if (epoch := burst.started_ns // _DELAY_MEMORY_NS) != self._delay_epoch:
            self._delay_epoch = epoch
            self._least_delays_ns = [self._least_delays_ns[1], math.inf]
        self._least_delays_ns[1] = min(self._least_delays_ns[1], arrival_ns - burst.started_ns)
        return arrival_ns - burst.ended_ns - min(self._least_delays_ns)
