"""Says what a delivery into a folder would change, for `--dry-run`."""

from ..disk.history import History
from ..disk.index import Index
from ..disk.meter import Meter
from .choice import Choice
from .destination import Destination
from .plan import REMOVE, FolderPlan, Options
from .shortfall import Shortfall
from .staging import Staging


def rehearse(
    choice: Choice,
    destination: Destination,
    index: Index,
    meter: Meter,
    options: Options,
    history: History | None = None,
) -> tuple[list[tuple[str, bytes]], Shortfall]:
    """Return each action with its path. That of a folder to be written ends in '/'."""
    shortfall = Shortfall(destination.root, choice.failures)
    plan = FolderPlan(choice, destination, Staging(destination), index, shortfall, meter, options, history or History())
    changes = plan.changes() + plan.folder_adjustments()
    return sorted(changes, key=lambda change: (change[1].rstrip(b"/"), change[0] != REMOVE)), shortfall
