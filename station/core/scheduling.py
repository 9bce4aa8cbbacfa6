"""Which clients are served now, which must wait, and which the station goes on without."""

from ...transport.pacing import SECOND_NS
from .roster import Member, Roster, State, log

_MANIFEST_HOLD_NS = 2 * SECOND_NS
_STALL_NS = SECOND_NS
_IDLE_S_MAX, _SILENCE_S_MAX = 60, 30
_SLOW_LOSS = 0.6
_NOTICES_MAX = 1 << 20


class Scheduler:
    def __init__(self, roster: Roster, wait: int, packet_count: int) -> None:
        self._roster, self._wait, self._packet_count = roster, wait, packet_count
        self.present: list[Member] = []
        self.paused: list[Member] = []
        """The slow ones, while quick ones still lack files."""
        self.has_started = self.serves_manifest = False
        self._first_join_ns: int | None = None

    def reschedule(self, now_ns: int) -> list[Member]:
        """Take note of a client that has come, gone or changed its mind. Return those to send for."""
        roster = self._roster
        if self._first_join_ns is None:
            self._first_join_ns = now_ns
        self.has_started |= self._count_come() >= self._wait
        # Clients that start together share one sending of the manifest.
        self.serves_manifest |= len(roster.clients) >= self._wait or now_ns >= self._first_join_ns + _MANIFEST_HOLD_NS
        self.present = [member for member in roster if member.state is not State.GONE]
        due = [member for member in self.present if member.is_listening and self._is_due(member)]
        has_quick = any(self.lacks_files(m) and not m.is_slow and not m.is_prefetching for m in due)
        self.paused = [m for m in self.present if m.is_slow and has_quick and self.lacks_files(m)]
        return [member for member in due if member not in self.paused]

    def _count_come(self) -> int:
        return sum(member.has_manifest or member.has_ended for member in self._roster.clients)

    def log_join(self, member: Member) -> None:
        awaited = 0 if self.has_started else self._wait - self._count_come()
        log.info("%s has joined%s", member.name, f"; waiting for {awaited:,} more" if awaited > 0 else "")

    def _is_due(self, member: Member) -> bool:
        return self.has_started if member.has_manifest else self.serves_manifest

    def lacks_files(self, member: Member) -> bool:
        return bool(member.lacks) and member.lacks.edges[0] < self._packet_count

    def mark_if_slow(self, member: Member) -> bool:
        """Return whether its path has now turned out to be much narrower than another's."""
        loss = member.recent_loss
        if member.is_slow or loss < _SLOW_LOSS or not self.lacks_files(member):
            return False
        member.is_slow = any(m.is_listening and m.datagrams and 2 * m.recent_loss < loss for m in self.present)
        if member.is_slow:
            log.warning("%s loses %.0f%% at this rate; it will be served after the others", member.name, 100 * loss)
        return member.is_slow

    @staticmethod
    def mark_stalled(lags_ns: dict[Member, int]) -> bool:
        """Take how long each client has owed a report. Return whether any has now stalled."""
        # When most are late, the broker or the station is busy, and no client is to blame.
        usual_ns = sorted(lags_ns.values())[(len(lags_ns) - 1) // 2] if lags_ns else 0
        limit_ns = _STALL_NS + 2 * min(max(usual_ns, 0), _STALL_NS)
        stalled = [member for member, lag_ns in lags_ns.items() if lag_ns > limit_ns]
        for member in stalled:
            log.warning("%s reports no progress; going on without it until it does", member.name)
            member.state = State.STALLED
        return bool(stalled)

    def excuse_waiting(self, now_ns: int) -> None:
        """Hold nothing against those who wait for the station."""
        for member in self.paused:
            member.excused_ns = now_ns  # The others' traffic may be crowding out its connection.
        for member in self.present:
            is_waiting = member.is_prefetching or member in self.paused or not self.has_started
            if is_waiting or not member.lacks or member.state is State.ABSENT:
                member.gained_ns = now_ns


def misconduct(member: Member, now_ns: int) -> str | None:
    """Why this client should be given up for good, if so."""
    if now_ns - member.gained_ns > _IDLE_S_MAX * SECOND_NS:
        return f"it has gained nothing for {_IDLE_S_MAX} s"
    return "it does not confirm what it is told" if len(member.notices) > _NOTICES_MAX else None


def silence(member: Member, now_ns: int) -> str | None:
    """Why this client should count as gone until it announces itself again, if so."""
    is_silent = now_ns - max(member.heard_ns, member.excused_ns) > _SILENCE_S_MAX * SECOND_NS
    return f"nothing was heard from it for {_SILENCE_S_MAX} s" if is_silent else None
