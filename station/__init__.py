"""The station: serves a folder by coded multicast."""

from .shell import Station
from .summary import ClientSummary, StationSummary

__all__ = ["ClientSummary", "Station", "StationSummary"]
