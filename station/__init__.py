"""The station: serves a folder, file, device or pipe by coded multicast."""

from typing import TYPE_CHECKING

from ..base.extras import load_on_use

# The emulator imports this package's core, and must not get its sockets and disks with it.
if TYPE_CHECKING:
    from ..content.formats.skipped import Skipped
    from .core.summary import ClientSummary, StationSummary
    from .shell.station import Station
else:
    __getattr__, __dir__ = load_on_use(
        __name__,
        {
            "ClientSummary": ".core.summary",
            "Skipped": "..content.formats.skipped",
            "Station": ".shell.station",
            "StationSummary": ".core.summary",
        },
    )

__all__ = ["ClientSummary", "Skipped", "Station", "StationSummary"]
