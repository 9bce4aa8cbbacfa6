"""Reads a multicast socket on the event loop, in batches.

A pass through Python costs as much as some hundred datagrams do. So datagrams are left to gather in the socket, for as
long as that holds nobody up: a client's cost then follows the bytes, and not the time that they take.
"""

import asyncio
from collections.abc import Iterator

from ...base.arrays import Slices
from ...transport.net.multicast import Receiver, readable
from .driver import Driver

_GATHER_SIZE = 2 << 20
_DRAINED_BATCHES_MAX = 16
# For payloads, each datagram of a batch earns this much of a pause. So sparse traffic is not held back.
_GATHER_S_EACH, _GATHER_S_USUAL = 0.0009, 0.025
# For files, the pause settles at a part of the time between the station's polls.
_GATHER_S_MIN, _GATHER_S_MAX, _GROWTH, _SHRINKAGE = 0.002, 0.6, 2, 0.5


async def listen(receiver: Receiver, driver: Driver) -> None:
    """Pass each batch to the driver, with the time at which its last datagram arrived, until cancelled."""

    def unread() -> Iterator[tuple[Slices, int]]:
        for _ in range(_DRAINED_BATCHES_MAX):
            datagrams, arrival_ns, more = receiver.receive()
            if datagrams:
                yield datagrams, arrival_ns
            if not more:
                return

    driver.unread = unread
    try:
        await _gather(receiver, driver)
    finally:
        if driver.unread is unread:
            driver.unread = tuple


async def _gather(receiver: Receiver, driver: Driver) -> None:
    loop, core = asyncio.get_running_loop(), driver.core
    gather_size = min(receiver.buffer_size // 4, _GATHER_SIZE)
    paused_s, bulk_s = 0.0, _GATHER_S_MIN
    count, size, poll = 0, 0, core.poll
    while True:
        datagrams, arrival_ns, more = receiver.receive()
        if datagrams:
            count, size = count + len(datagrams), size + int(datagrams.sizes.sum())
            driver.handle_datagrams(datagrams, arrival_ns)
        if more:
            await asyncio.sleep(0)
        elif not count or driver.radio:  # A batch has one time, so gathering would show a channel false bursts.
            await readable(receiver.socket)
        else:
            passed_s, paused_s = loop.time() - paused_s, loop.time()
            bulk_s = min(max(bulk_s * (_GROWTH if poll == core.poll else _SHRINKAGE), _GATHER_S_MIN), _GATHER_S_MAX)
            if size < 100 * count:  # Beacons: the station waits for reports, or has nothing to send.
                bulk_s = max(bulk_s / 2, _GATHER_S_MIN)
            gather_s = max(min(count * _GATHER_S_EACH, _GATHER_S_USUAL), bulk_s * (core.missing_file_count > count))
            gather_s = min(gather_s, passed_s * gather_size / (size + 1))
            count, size, poll = 0, 0, core.poll
            await asyncio.sleep(0 if gather_s < 0.001 else gather_s)
