"""The client: receives a station's files and payloads, and relays its own."""

from ..content.skipped import Skipped
from .events import Payload
from .progress import Change, ClientProgress
from .shell import Client

__all__ = ["Change", "Client", "ClientProgress", "Payload", "Skipped"]
