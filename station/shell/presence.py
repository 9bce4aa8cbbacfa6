"""Makes a station findable: announces it on its interface, and moves it when that gets another address."""

import asyncio
import contextlib
import socket
from collections.abc import Callable

from ...base.errors import InputError, JobError
from ...base.platform.interfaces import Interface, find_interface
from ...transport.net.discovery import Listing, announcing
from ..core.log import log

# Loading the library takes CPU time from the start of a delivery, for which some clients may be there already.
_DELAY_S = 0.3
# How often the address and the listing are checked for changes.
_CHECK_S = 1


class Presence:
    """Keeps the station's announcement true to its address and its pairing."""

    def __init__(
        self, interface: Interface, port: int, listing: Callable[[], Listing], move: Callable[[Interface], None]
    ) -> None:
        """`move` takes the station to a new address, or raises JobError."""
        self._interface, self._port, self._listing, self._move = interface, port, listing, move

    async def run(self) -> None:
        await asyncio.sleep(_DELAY_S)
        while True:
            listing, interface = self._listing(), self._interface
            async with contextlib.AsyncExitStack() as stack:
                try:
                    await stack.enter_async_context(announcing(listing, interface, self._port))
                except JobError as error:
                    log.info("Clients need this station's address, as it %s", error)
                while (listing, interface) == (self._listing(), self._interface):
                    await asyncio.sleep(_CHECK_S)
                    self._follow_address()

    def _follow_address(self) -> None:
        """Move to the interface's new address, if it has one. While it has none, the old one may come back."""
        if self._interface.is_loopback or _is_own(self._interface):
            return
        with contextlib.suppress(InputError, JobError):
            moved = find_interface(self._interface.name)
            if (":" in moved.address) == (":" in self._interface.address) and moved.address != self._interface.address:
                self._move(moved)
                self._interface = moved
                log.info("The station's address is now %s", moved.address)


def _is_own(interface: Interface) -> bool:
    """Whether this machine still has the interface's address."""
    try:
        family, kind, _, _, address = socket.getaddrinfo(interface.host, 0, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.bind(address)
    except OSError:
        return False
    return True
