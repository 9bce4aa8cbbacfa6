"""Finds and follows the rate that the slowest client's path can carry.

The rate grows, ever faster, while all is calm. It is cut to what got through when a queue builds
up on a path, or when a path loses more than its usual share. Loss alone is ambiguous, so each such
cut is an experiment: if the loss stays at the lower rate it is random, becomes that path's usual
share, and the rate is restored. A slow disk is not a matter of rate: the core's window covers it.
"""

import math
from dataclasses import dataclass

from ...transport.control import Report
from ...transport.pacing import MILLISECOND_NS, SECOND_NS
from .flight import Burst

_RATE_MIN, _RATE_START = 250e3, 20e6
_SAMPLE_MIN, _LOSSES_EXPECTED = 12, 8
_QUEUE_NS_MAX = 4 * MILLISECOND_NS
_DRAIN_NS = 100 * MILLISECOND_NS
# Delay is measured against its recent minimum. That cancels the clocks' offset and drift, and keeps
# the standing queue of a TCP flow from pushing us off the link altogether.
_DELAY_MEMORY_NS = SECOND_NS
# A path's usual loss is learnt afresh after both of these, as a slow link gives few samples.
_LOSS_MEMORY_NS, _LOSS_MEMORY_MIN = 5 * SECOND_NS, 5000
_RANDOM_LOSS_MAX = 0.6
_HEADROOM = 1.15
_GROWTH_MIN, _GROWTH_FACTOR, _CALM_ROUNDS_MAX = 0.02, 1.25, 18


@dataclass(frozen=True)
class _Mark:
    seen: int
    received: int
    size: float
    sent_ns: int
    arrival_ns: int


class PathState:
    """What is known of the way to one client."""

    def __init__(self) -> None:
        self.mark: _Mark | None = None
        self.is_congested = False
        self.suspect: tuple[int, int] | None = None
        """The lost and sent datagrams that began an experiment."""
        self._lost = self._sent = 0
        self._loss_limit = 0.0
        self.loss_epoch = self.relearn_at = 0
        self._delay_epoch = 0
        self._least_delays_ns = [math.inf, math.inf]

    @property
    def usual_loss(self) -> float:
        return min(self._loss_limit, self._lost / max(self._sent, 1))

    @property
    def sample_min(self) -> int:
        """An experiment needs enough datagrams for the suspected loss to show."""
        if not self.suspect:
            return _SAMPLE_MIN
        lost, sent = self.suspect
        return min(max(_SAMPLE_MIN, _LOSSES_EXPECTED * sent // lost), _SAMPLE_MIN * _LOSSES_EXPECTED)

    def is_calm_beside(self, other: "PathState") -> bool:
        """Whether this path was calm at least as recently as the other's last sample."""
        return bool(self.mark and other.mark and self.mark.seen >= other.mark.seen and not self.is_congested)

    def adopt_loss(self, lost: int, sent: int) -> None:
        self._lost, self._sent = lost, sent
        self._loss_limit = min((lost + 2 * math.sqrt(lost)) / max(sent, 1), _RANDOM_LOSS_MAX)

    def count_loss(self, lost: int, sent: int) -> None:
        self._lost += lost
        self._sent += sent

    def queue_ns(self, arrival_ns: int, burst: Burst) -> float:
        """The two ends of the burst bracket the sending time, so a late sender never looks like a queue."""
        if (epoch := burst.started_ns // _DELAY_MEMORY_NS) != self._delay_epoch:
            self._delay_epoch = epoch
            self._least_delays_ns = [self._least_delays_ns[1], math.inf]
        self._least_delays_ns[1] = min(self._least_delays_ns[1], arrival_ns - burst.started_ns)
        return arrival_ns - burst.ended_ns - min(self._least_delays_ns)


@dataclass(frozen=True)
class _Experiment:
    """A cut for one path's loss, and what to go back to if that loss is random."""

    path: PathState
    rate: float
    calm_rounds: int


class RateFinder:
    def __init__(self, datagram_size: int) -> None:
        self.rate = _RATE_START
        self._datagram_bits = 8 * datagram_size
        self._calm_rounds = _CALM_ROUNDS_MAX
        self._cut_at = 0
        """Datagrams below this number left before the last cut, and say nothing of its effect."""
        self._experiment: _Experiment | None = None
        self._calm_rate = 0.0
        """The highest sending rate that this round's calm reports vouch for."""

    @property
    def is_probing(self) -> bool:
        return self._calm_rounds >= _CALM_ROUNDS_MAX or self._experiment is not None

    def handle_report(
        self, path: PathState, report: Report, burst: Burst, next_sequence: int, *, may_cut: bool
    ) -> None:
        """Take a report whose newest datagram was in `burst`."""
        queue_ns = path.queue_ns(report.arrival_ns, burst)
        size = burst.size_before + burst.size * (report.seen - burst.start) / (burst.stop - burst.start)
        old = path.mark
        new = _Mark(report.seen, report.received, size, burst.started_ns, report.arrival_ns)
        if old and (new.seen - old.seen < path.sample_min or new.sent_ns <= old.sent_ns):
            return
        path.mark = new
        if old is None:
            return
        if (epoch := new.sent_ns // _LOSS_MEMORY_NS) != path.loss_epoch and new.seen >= path.relearn_at:
            path.loss_epoch, path.relearn_at = epoch, new.seen + _LOSS_MEMORY_MIN
            path.adopt_loss(0, 0)
        self._judge(path, old, new, queue_ns, next_sequence, may_cut=may_cut)

    def _judge(
        self, path: PathState, old: _Mark, new: _Mark, queue_ns: float, next_sequence: int, *, may_cut: bool
    ) -> None:
        """Weigh what happened to the datagrams between two marks."""
        sent = new.seen - old.seen
        lost = min(max(sent - (new.received - old.received), 0), sent)
        expected = sent * path.usual_loss
        lossy = lost > expected + 3 * math.sqrt(expected) + 2 + 0.01 * sent
        queued = queue_ns > _QUEUE_NS_MAX + 2 * self._datagram_bits * SECOND_NS / self.rate
        path.is_congested = lossy or queued
        if old.seen < self._cut_at:
            if lossy and not queued and self._experiment:
                path.suspect = path.suspect or (lost, sent)
            return
        suspect, path.suspect = path.suspect, None
        # The loss has stayed if it is nearer to the suspected share than to the usual one.
        if suspect and not queued and 2 * lost / sent >= suspect[0] / suspect[1] + path.usual_loss:
            path.adopt_loss(lost + suspect[0], sent + suspect[1])
            if experiment := self._experiment:
                self.rate, self._calm_rounds, self._experiment = experiment.rate, experiment.calm_rounds, None
            return
        send_ns = new.sent_ns - old.sent_ns
        send_rate = 8 * (new.size - old.size) * SECOND_NS / send_ns
        if not queued and (not lossy or 4 * send_rate < self.rate):  # So little traffic cannot be the cause.
            path.count_loss(lost, sent)
            self._calm_rate = max(self._calm_rate, send_rate)
            return
        if not may_cut:
            return
        passed = min((sent - lost) / (sent - expected), 1.0) * send_ns / max(new.arrival_ns - old.arrival_ns, 1)
        relief = min(queue_ns / _DRAIN_NS, 0.25) if queued else 0.1
        target = min(send_rate * passed * (1 - relief), self.rate * (1 if queued else 1 - relief))
        if queued or target < self.rate / 4:
            self._experiment = None
        else:
            if not (self._experiment and self._experiment.path.suspect):
                self._experiment = _Experiment(path, self.rate, self._calm_rounds)
            path.suspect = (lost, sent)
        self.rate = max(target, self.rate / 4, _RATE_MIN)
        self._cut_at, self._calm_rounds, self._calm_rate = next_sequence, 0, 0.0

    def handle_round(self) -> None:
        """Note that every client has reported."""
        if self._calm_rate:
            growth = min(_GROWTH_MIN * _GROWTH_FACTOR**self._calm_rounds, 1.0)
            # A rate that the station does not reach has not been tried.
            self.rate = max(self.rate, (1 + growth) * min(self.rate, _HEADROOM * self._calm_rate))
            self._calm_rounds = min(self._calm_rounds + 1, _CALM_ROUNDS_MAX)
            self._calm_rate = 0.0
            # Other paths' calm says nothing of the suspect's loss, which takes a larger sample to judge.
            if self._experiment and (not self._experiment.path.suspect or self.rate >= self._experiment.rate):
                self._experiment = None
