"""Makes a station findable: announces it on each network that it serves."""

import asyncio
import contextlib
from collections.abc import Callable

from ...base.errors import JobError
from ...base.platform.interfaces import Interface
from ...transport.net.discovery import Listing, announcing
from ..core.log import log
from .networks import Networks, Outlet

# Loading the library takes CPU time from the start of a delivery, for which some clients may be there already.
_DELAY_S = 0.3
# How often the listings are checked for changes.
_CHECK_S = 0.5


async def announce(networks: Networks, listing_of: Callable[[Outlet], Listing]) -> None:
    """Keep the station's announcements true to its addresses and its pairing, until cancelled."""

    def listings() -> list[tuple[Listing, Interface, int]]:
        return [(listing_of(outlet), outlet.interface, outlet.broker.port) for outlet in networks.current]

    await asyncio.sleep(_DELAY_S)
    while True:
        announced = listings()
        async with contextlib.AsyncExitStack() as stack:
            for listing, interface, port in announced:
                try:
                    await stack.enter_async_context(announcing(listing, interface, port))
                except JobError as error:
                    log.info("Clients need this station's address, as it %s", error)
            while announced == listings():
                await asyncio.sleep(_CHECK_S)
