"""Reads a multicast socket on the event loop, in batches."""

import asyncio

from ...transport.multicast import Receiver, readable
from .driver import Driver

# Letting datagrams gather for a moment makes batches large enough to hide Python's cost.
# A lone datagram earns no pause, so sparse traffic is not held back.
_GATHER_S_EACH, _GATHER_S_MAX, _GATHER_SIZE = 0.0009, 0.025, 2 << 20


async def listen(receiver: Receiver, driver: Driver) -> None:
    """Pass each batch to the driver, with the time at which its last datagram arrived, until cancelled."""
    loop = asyncio.get_running_loop()
    gather_size = min(receiver.buffer_size // 4, _GATHER_SIZE)
    last_s = 0.0
    while True:
        datagrams, arrival_ns, more = receiver.receive()
        if not datagrams:
            await readable(receiver.socket)
            continue
        driver.handle_datagrams(datagrams, arrival_ns)
        passed_s, last_s = loop.time() - last_s, loop.time()
        gather_s = min(passed_s * gather_size / (int(datagrams.sizes.sum()) + 1), len(datagrams) * _GATHER_S_EACH)
        await asyncio.sleep(0 if more or gather_s < 0.001 else min(gather_s, _GATHER_S_MAX))
