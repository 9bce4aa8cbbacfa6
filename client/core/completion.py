"""How a client's part in one session ends: which paths have failed, and whether the station has yet to hear so."""

from collections.abc import Mapping

from ...base.text import printable
from ...content.formats.skipped import headline, skipped_of
from ...content.target.store import WRONG_CHECKSUM
from ...transport.wire.control import REASON_SIZE_MAX, SKIPPED_MAX, Failure, Outcome


class Completion:
    def __init__(self) -> None:
        self.shortfall: str | None = None
        """Why the files that have come are not all that were asked for."""
        self._failures: list[Failure] = []
        self._fault: str | None = None
        self.finished_ns = 0
        self.owes_outcome = False
        """Whether it has finished or failed, and has had no farewell."""
        self.expects_more = False
        """Whether the station has answered its outcome with notices, which tell it to go on waiting."""

    def note_failures(self, failed: Mapping[bytes, str]) -> None:
        # What was sent wrongly comes first, as the station acts on it.
        worst = sorted(failed.items(), key=lambda item: (item[1] != WRONG_CHECKSUM, item[0]))[:SKIPPED_MAX]
        self._failures = [
            Failure(path, printable(reason)[:REASON_SIZE_MAX], reason == WRONG_CHECKSUM) for path, reason in worst
        ]
        self.shortfall = headline(skipped_of(dict(worst)), len(failed)) if failed else self._fault

    def note_fault(self, reason: str) -> None:
        self._fault = reason
        self.shortfall = self.shortfall or reason

    def note_finished(self, now_ns: int) -> None:
        self.finished_ns, self.owes_outcome = now_ns, True

    def note_more_expected(self) -> None:
        self.expects_more = True

    def note_farewell(self) -> None:
        self.owes_outcome = False

    def outcome(self, client: int, session: int, error: str | None) -> Outcome:
        reason = (error or self.shortfall or "")[:REASON_SIZE_MAX] or None
        return Outcome(client, session, reason, self._failures, is_partial=error is None and reason is not None)
