"""Says what a delivery into a folder would change, for `--dry-run`."""

import os
import stat

from ..disk.index import Index
from ..disk.meter import Meter
from ..formats.manifest import Shape
from . import attributes
from .choice import Choice
from .destination import Destination
from .folder import Options, pruner_for
from .placing import refuse
from .plan import Plan
from .shortfall import Shortfall

WRITE, ADJUST, REMOVE = "write", "adjust", "remove"


def rehearse(
    choice: Choice, destination: Destination, index: Index, meter: Meter, options: Options
) -> tuple[list[tuple[str, bytes]], Shortfall]:
    """Return each action with its path. That of a folder to be written ends in '/'."""
    shortfall = Shortfall(destination.root, choice.failures)
    pruner = pruner_for(choice, destination, shortfall, meter, options)
    changes: list[tuple[str, bytes]] = []

    def make_way(path: bytes, status: os.stat_result) -> None:
        if not pruner:
            return refuse(path, status)
        changes.extend((REMOVE, doomed) for doomed in pruner.way_for(path, status))
        return None

    for folder in (folder for folder in choice.folders if not shortfall.covers(folder.path)):
        with shortfall.trying(folder.path):
            status = destination.status(folder.path)
            if status and not stat.S_ISDIR(status.st_mode):
                make_way(folder.path, status)
            if not status or not stat.S_ISDIR(status.st_mode):
                changes.append((WRITE, folder.path + b"/"))
            elif options.archive and not attributes.exact(folder)._replace(mtime_ns=status.st_mtime_ns).are_on(status):
                changes.append((ADJUST, folder.path + b"/"))
    plan = Plan(choice, destination, index, shortfall, make_way, is_exact=options.archive)
    written = [*(choice.files[file] for file in plan.builds), *plan.creations]
    kept = {entry.path: plan.present[entry.path] for entry in plan.kept}
    for entry, first_path in plan.links:
        first, present = kept.get(first_path), plan.present.get(entry.path)
        written += [] if first and present and os.path.samestat(first, present) else [entry]
    changes += [(WRITE, entry.path) for entry in written]
    changes += [(ADJUST, entry.path) for entry in plan.kept if not plan.has_attributes(entry)]
    is_whole = not shortfall.failed.keys() - choice.unserved.keys()
    if pruner and is_whole and choice.manifest.shape is Shape.FOLDER:
        changes += [(REMOVE, path) for path in pruner.extras()]
    return sorted(changes, key=lambda change: (change[1].rstrip(b"/"), change[0] != REMOVE)), shortfall
