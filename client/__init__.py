"""The client: receives a station's files and payloads, and relays its own."""

from typing import TYPE_CHECKING

from ..base.extras import load_on_use

# The emulator imports this package's core, and must not get its sockets and disks with it.
if TYPE_CHECKING:
    from ..content.formats.skipped import Skipped
    from .core.events import Payload
    from .shell.client import Client
    from .shell.progress import Change, ClientProgress
else:
    __getattr__, __dir__ = load_on_use(
        __name__,
        {
            "Change": ".shell.progress",
            "Client": ".shell.client",
            "ClientProgress": ".shell.progress",
            "Payload": ".core.events",
            "Skipped": "..content.formats.skipped",
        },
    )

__all__ = ["Change", "Client", "ClientProgress", "Payload", "Skipped"]
