"""One run of a client, as the station knows it.

A member keeps its own state and outcome. Each other concern is a small object that it holds: `profile`, `inventory`,
`feedback`, `liveness`, `path` and `notices`. Other modules read these freely, and change them only through methods.
"""

from collections.abc import Iterable
from enum import StrEnum

import msgspec

from ....base.ranges import Ranges
from ....base.text import printable
from ....transport.pacing import Allowance
from ....transport.wire.capabilities import Capabilities
from ....transport.wire.control import Announcement, Notice, Outcome, Report, Uplink
from ....transport.wire.stream import Outgoing
from ..log import log
from ..sending.path import PathState
from .feedback import Feedback
from .inventory import Inventory
from .liveness import Liveness


class State(StrEnum):
    JOINING = "joining"
    """It is fetching the manifest, or planning from it."""
    RECEIVING = "receiving"
    STALLED = "stalled"
    """It has stopped reporting progress. The others go on without it until it catches up."""
    ABSENT = "absent"
    """Its connection broke. It may come back, or its name may."""
    GONE = "gone"
    """It has left or failed, or has been silent for too long."""


class Profile(msgspec.Struct, frozen=True):
    """What a client said of itself in its latest announcement. docs/wire-format.md explains the fields."""

    can: Capabilities = Capabilities.of(1)
    buffer_size: int = 0
    is_visitor: bool = False
    wants_files: bool = False
    has_manifest: bool = False
    is_prefetching: bool = False
    needs_unicast: bool = False
    reads_packs: bool = False
    address: str | None = None

    @staticmethod
    def of(message: Announcement) -> "Profile":
        return Profile(
            can=Capabilities.of(message.version),
            buffer_size=message.buffer_size,
            is_visitor=message.is_visitor,
            wants_files=message.patterns is not None,
            has_manifest=message.has_manifest,
            is_prefetching=message.is_prefetching,
            needs_unicast=message.needs_unicast,
            reads_packs=message.reads_packs,
            address=printable(message.address) or None,
        )


class Failures:
    """The paths that a client's latest outcome names as failed."""

    def __init__(self) -> None:
        self.reasons: dict[bytes, str] = {}
        self.shortfall: str | None = None
        """Why it has not got all its files, though it has come to the end."""

    def handle_outcome(self, message: Outcome, unserved: Iterable[bytes]) -> list[bytes]:
        """Return the paths that have newly failed their hash. The station names the `unserved` ones itself."""
        self.shortfall = (printable(message.error or "") or None) if message.is_partial else None
        known = {path.rstrip(b"/") for path in unserved} if message.failures else set()
        failures = [failure for failure in message.failures if failure.path not in known]
        wrong = [failure.path for failure in failures if failure.is_wrong and failure.path not in self.reasons]
        self.reasons = {failure.path: failure.reason for failure in failures}
        return wrong


class Member:
    def __init__(self, name: str, client: int, now_ns: int) -> None:
        self.name, self.client = name, client
        self.profile = Profile()
        self.inventory = Inventory()
        self.feedback = Feedback(now_ns)
        self.liveness = Liveness(now_ns)
        self.path = PathState()
        self.notices = Outgoing[Notice]()
        self.failures = Failures()

        self.state = State.JOINING
        self.number = -1
        """That of its latest announcement or report."""
        self.is_slow = False
        """Its path cannot keep up with the others', so its files are served after theirs."""
        self.sends_to = frozenset[str]()
        """The names that it has yet to relay files to."""
        self.has_finished = False
        """It has said that it has its files, and waits only for what others send it."""
        self.is_done = False
        """It has finished, and nothing more is due to it."""
        self.error: str | None = None
        self._is_expelled = self._has_had_payloads = False
        # An announcement makes the station build its queues again, so far fewer are allowed than of other messages.
        self._announcements = Allowance(rate=20, burst=200)
        self._messages = Allowance(rate=5000, burst=50_000)

    @property
    def has_ended(self) -> bool:
        return self.is_done or self.state is State.GONE

    @property
    def outcome(self) -> str:
        if self.has_ended:
            return "done" if self.is_done and not self.failures.shortfall else "failed"
        return "slow" if self.is_slow and self.state is State.RECEIVING else self.state.value

    @property
    def is_listening(self) -> bool:
        return self.state in (State.JOINING, State.RECEIVING)

    @property
    def is_connected(self) -> bool:
        return self.state not in (State.ABSENT, State.GONE)

    @property
    def may_return(self) -> bool:
        """Payloads that were given up on cannot be taken up again, but files can."""
        return self.state is not State.GONE or not (self._is_expelled or self._has_had_payloads or len(self.notices))

    def may_send(self, message: Uplink, now_ns: int) -> bool:
        """Count a message against the client's rate limits, and return whether it is within them."""
        allowance = self._announcements if isinstance(message, Announcement) else self._messages
        return allowance.permits(now_ns)

    def handle_announcement(self, message: Announcement, library: Ranges, now_ns: int) -> None:
        self.number = message.number
        self.liveness.note_announcement(now_ns)
        self.notices.confirm(message.noticed, now_ns)
        self.inventory.handle_announcement(message, library, had_manifest=self.profile.has_manifest)
        if message.needs_unicast and not self.profile.needs_unicast:
            log.warning("Multicast does not reach %s, so it gets its own copy by unicast", self.name)
        self.profile = Profile.of(message)
        self.sends_to = frozenset(() if self.has_finished else message.sends_to)
        if self.state is State.GONE:  # Its time away was no lack of progress.
            self.liveness.reset_idle_timer(now_ns)
        if self.state is not State.STALLED or message.needs_unicast:
            self.resume()

    def handle_report(self, report: Report, share_min: float, now_ns: int) -> None:
        """Take the next report. `share_min` is the part of all slots below which it counts as starved."""
        self.number = report.number
        self.notices.confirm(report.noticed, now_ns)
        if report.gained & (self.inventory.wants | report.wanted):
            self.liveness.reset_idle_timer(now_ns)
        self.inventory.handle_report(report)
        self.feedback.handle_report(report, share_min, now_ns)

    def note_payload_traffic(self) -> None:
        self._has_had_payloads = True

    def mark_quick(self) -> None:
        self.is_slow = False
        log.info("%s keeps up again", self.name)

    def mark_slow(self) -> None:
        self.is_slow = True
        loss = self.feedback.recent_loss
        log.warning("%s loses %.0f%% at this rate; it will be served after the others", self.name, 100 * loss)

    def mark_stalled(self) -> None:
        self.state = State.STALLED
        log.warning("%s reports no progress; going on without it until it does", self.name)

    def mark_absent(self) -> None:
        self.state = State.ABSENT
        if not self.is_done and not self.profile.is_visitor:
            log.warning("%s has lost its connection", self.name)

    def resume(self) -> None:
        self.state = State.RECEIVING if self.profile.has_manifest else State.JOINING
        self.error = None
        self.path.restart_sample()

    def mark_finished(self, library: Ranges) -> None:
        self.has_finished, self.sends_to = True, frozenset()
        self.inventory.remove_wants(library)

    def mark_done(self) -> None:
        self.is_done = True
        if self.failures.shortfall:
            log.warning("%s has ended, but %s", self.name, self.failures.shortfall)
        elif not self.profile.is_visitor:
            log.info("%s has all its files", self.name)

    def mark_failed(self, *, is_expelled: bool = False) -> None:
        """Take back any success, before `mark_gone`. One that is expelled may not return."""
        self.is_done = False
        self._is_expelled |= is_expelled

    def mark_gone(self, cause: str) -> None:
        """Unless it is done, `cause` becomes its error."""
        self.state = State.GONE
        self.inventory.clear_holds()
        if not self.is_done and not self.profile.is_visitor:
            self.error = printable(cause)
            log.warning("%s failed: %s", self.name, self.error)

    def mark_replaced(self) -> None:
        """A new run has taken its name, and its place in the summary, so this is no failure."""
        self.state = State.GONE
