"""What one client's reports say about the datagrams sent to it: how far it has read, and how many it lost."""

from ....transport.wire.control import Report

# The recent loss is a moving average over about this many datagrams, so that one short burst does not decide it.
_RECENT_DATAGRAMS = 200
# So few skipped datagrams are taken as received. Otherwise the next report, which may cover much, says nothing of loss.
_ASSUMED_MAX = 8


class Feedback:
    """How far one client has read the datagrams, and how many of them it has lost."""

    def __init__(self, now_ns: int) -> None:
        self.seen = 0
        """The client has received or lost every datagram below this sequence number."""
        self.advanced_ns = now_ns
        """When `seen` last rose."""
        self.recent_loss = 0.0
        self._received: int | None = None
        """The client's own count of datagrams at `seen`, or None if that is not known."""
        self._sent = self._lost = 0
        self._deficit = 0.0
        """By how many packets the client has fallen short of a minimal share of recent slots."""

    @property
    def has_samples(self) -> bool:
        return bool(self._sent)

    @property
    def loss(self) -> float:
        """The share of datagrams that the client has lost in all. Duplicates can make the count negative."""
        return max(self._lost, 0) / max(self._sent, 1)

    @property
    def is_starved(self) -> bool:
        return self._deficit > 0

    def skip_to(self, sequence: int, now_ns: int) -> None:
        """The datagrams before this one were not meant for the client, so it owes no report on them."""
        skipped = sequence - self.seen
        self._received = self._received + skipped if self._received is not None and skipped <= _ASSUMED_MAX else None
        self.seen, self.advanced_ns = sequence, now_ns

    def handle_report(self, report: Report, share_min: float, now_ns: int) -> None:
        """Count a report. The client is starved if it gains packets in less than `share_min` of the slots."""
        sent = report.seen - self.seen
        if sent <= 0:
            return
        self._deficit = min(max(self._deficit + share_min * sent - len(report.gained), -sent), sent)
        if self._received is not None:
            lost = min(sent - (report.received - self._received), sent)
            self._sent += sent
            self._lost += lost
            self.recent_loss += (max(lost, 0) - self.recent_loss * sent) / (sent + _RECENT_DATAGRAMS)
        self.seen, self._received, self.advanced_ns = report.seen, report.received, now_ns
