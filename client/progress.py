"""What a client has done so far, as its progress bar, closing line and `--report` show it."""

from dataclasses import dataclass

from ..content.relayed import Inbox
from ..content.store import Store
from .core import ClientCore, Phase


@dataclass(frozen=True)
class ClientProgress:
    """How far a client has come. The counts are 0 until it knows what the station serves."""

    name: str
    outcome: str
    """`done` or `failed`; before that `searching`, `joining`, `receiving` or `prefetching`."""
    error: str | None
    files: int
    bytes_total: int
    bytes_needed: int
    """The distinct content that it did not already hold."""
    bytes_received: int
    bytes_prefetched: int
    files_relayed: int
    """Those that came from other clients."""
    bytes_relayed: int
    dropped: dict[str, int]
    """Datagrams and packets that were thrown away, by reason."""


def progress_of(core: ClientCore, store: Store | None, prefetched: Store | None, inbox: Inbox | None) -> ClientProgress:
    outcomes = {Phase.SEARCHING: "searching", Phase.STAYING: "done", Phase.ENDED: "done"}
    outcome = outcomes.get(core.phase, "prefetching" if prefetched else "receiving" if core.is_joined else "joining")
    sizes = (store.file_count, store.total_size, store.needed_size, store.received_size) if store else (0, 0, 0, 0)
    return ClientProgress(
        core.wishes.name,
        "failed" if core.error else outcome,
        core.error,
        *sizes,
        prefetched.received_size if prefetched else 0,
        inbox.file_count if inbox else 0,
        inbox.size if inbox else 0,
        dict(core.drops),
    )
