"""The client: receives a station's files and payloads, and relays its own."""

from ..content.formats.skipped import Skipped
from .core.events import Payload
from .shell.client import Client
from .shell.progress import Change, ClientProgress

__all__ = ["Change", "Client", "ClientProgress", "Payload", "Skipped"]
