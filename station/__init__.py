"""The station: serves a folder, file, device or pipe by coded multicast."""

from ..content.formats.skipped import Skipped
from .core.summary import ClientSummary, StationSummary
from .shell.station import Station

__all__ = ["ClientSummary", "Skipped", "Station", "StationSummary"]
