"""What a client has done so far, as its progress bar, closing line and `--report` show it."""

from dataclasses import dataclass, field

from ...content.formats.skipped import Skipped, skipped_of
from ...content.target.shortfall import Shortfall
from ..core.events import release_of
from ..core.lifecycle import Phase
from ..core.protocol import ClientCore
from .job import Job
from .radio import Radio
from .session import Session


@dataclass(frozen=True, kw_only=True)
class Change:
    """What a dry run would do to a path: `write` it, `adjust` its attributes, or `remove` it."""

    action: str
    path: str


@dataclass(frozen=True, kw_only=True)
class ClientProgress:
    """How far a client has come. The counts are 0 until it knows what the station serves."""

    name: str
    outcome: str
    """`done` or `failed`; before that `searching`, `joining`, `waiting`, `receiving` or `prefetching`."""
    error: str | None
    files: int
    bytes_total: int
    bytes_needed: int
    """The distinct content that the client did not already hold."""
    bytes_received: int
    bytes_prefetched: int
    files_relayed: int
    """The files that came from other clients."""
    bytes_relayed: int
    dropped: dict[str, int]
    """Datagrams and packets that were thrown away, by reason."""
    skipped: list[Skipped] = field(default_factory=list)
    """The paths that failed, and then those that were left out by design."""
    paths_removed: int = 0
    changes: list[Change] = field(default_factory=list)
    """What a dry run has found to do."""
    release: str | None = None
    """The short hash of what the station serves."""
    channel: str | None = None
    """The words of the emulated channel, if it has one."""
    channel_sent: int = 0
    """The multicast datagrams that really arrived, and so entered that channel."""
    channel_lost: int = 0


def progress_of(core: ClientCore, job: Job, session: Session | None, radio: Radio | None) -> ClientProgress:
    store = session.store if session else None
    prefetched = session.prefetched if session else None
    inbox = job.files.inbox if job.files else None
    stream = session.stream if session else None
    size_so_far = stream.size if stream else 0
    drafted_size = job.files.drafted_size if job.files else 0
    if core.is_in_draft:  # The totals are not known yet.
        size_so_far = drafted_size + (store.received_size if store else 0)
        store = None
    shortfall = session.shortfall if session else Shortfall()
    changes = session.changes if session else []
    return ClientProgress(
        name=core.name,
        outcome=_outcome(core, is_prefetching=prefetched is not None),
        error=core.error or core.shortfall,
        files=store.file_count if store else int(bool(stream)),
        bytes_total=store.total_size if store else size_so_far,
        bytes_needed=store.needed_size if store else size_so_far,
        bytes_received=store.received_size if store else size_so_far,
        bytes_prefetched=prefetched.received_size if prefetched else 0,
        files_relayed=inbox.file_count if inbox else 0,
        bytes_relayed=inbox.size if inbox else 0,
        dropped=dict(core.drops),
        skipped=skipped_of(shortfall.failed) + skipped_of(shortfall.passed_over),
        paths_removed=store.target.removed_count if store else 0,
        changes=[Change(action=action, path=path.decode(errors="backslashreplace")) for action, path in changes],
        release=release_of(core.offer) if core.offer and not core.is_in_draft else None,
        channel=radio.link.conditions.words if radio else None,
        channel_sent=radio.link.sent if radio else 0,
        channel_lost=radio.lost if radio else 0,
    )


def _outcome(core: ClientCore, *, is_prefetching: bool) -> str:
    if core.error:
        return "failed"
    if core.phase in (Phase.STAYING, Phase.ENDED):
        return "failed" if core.shortfall else "done"
    if core.phase.is_joined and core.waiting:
        return "waiting"
    if core.phase.is_joined:
        return "prefetching" if is_prefetching else "receiving"
    return "searching" if core.phase is Phase.SEARCHING else "joining"
