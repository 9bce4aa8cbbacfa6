"""The client: receives a station's files and payloads, and relays its own."""

from .post import Payload
from .shell import Client, ClientProgress

__all__ = ["Client", "ClientProgress", "Payload"]
