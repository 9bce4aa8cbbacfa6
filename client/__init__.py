"""The client: receives a station's files and payloads, and relays its own."""

from .events import Payload
from .progress import ClientProgress
from .shell import Client

__all__ = ["Client", "ClientProgress", "Payload"]
