"""The client: receives a station's files into a folder."""

from .shell import Client, ClientProgress

__all__ = ["Client", "ClientProgress"]
