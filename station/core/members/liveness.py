"""The two timeouts that the station keeps for each client: one for silence, and one for lack of progress."""

from ....base.clock import SECOND_NS

# A client reports at least once a second, so this is some thirty missed reports in a row.
SILENCE_S_MAX = 30
# This is the longer of the two, so that a client that has died is named as silent.
IDLE_S_MAX = 60


class Liveness:
    def __init__(self, now_ns: int) -> None:
        self.heard_ns = now_ns
        """When its last announcement or report came."""
        self._silence_reset_ns = 0
        self._idle_since_ns = 0

    def note_announcement(self, now_ns: int) -> None:
        """The first one starts the idle timer. Later ones are no progress."""
        self.heard_ns = now_ns
        self._idle_since_ns = self._idle_since_ns or now_ns

    def note_report(self, now_ns: int) -> None:
        self.heard_ns = now_ns

    def reset_silence_timer(self, now_ns: int) -> None:
        """Its silence so far may be the station's fault."""
        self._silence_reset_ns = now_ns

    def reset_idle_timer(self, now_ns: int) -> None:
        """It has gained a packet that it wanted, or is not being served."""
        self._idle_since_ns = now_ns

    def is_silent(self, now_ns: int) -> bool:
        return now_ns - max(self.heard_ns, self._silence_reset_ns) > SILENCE_S_MAX * SECOND_NS

    def is_idle(self, now_ns: int) -> bool:
        return now_ns - self._idle_since_ns > IDLE_S_MAX * SECOND_NS
