"""The station: serves a folder, file, device or pipe by coded multicast."""

from ..content.skipped import Skipped
from .shell import Station
from .summary import ClientSummary, StationSummary

__all__ = ["ClientSummary", "Skipped", "Station", "StationSummary"]
