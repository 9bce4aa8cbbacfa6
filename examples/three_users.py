"""The paper's experiment on real sockets: three users, 0.5 packets a slot for each, with and without coding.

Usage: python three_users.py [SLOTS]
"""

import asyncio
import contextlib
import random
import sys

from xorcast.analysis import Traffic, simulate
from xorcast.client import Client
from xorcast.station import Station

USERS, RATE, SLOT_RATE = ["1", "2", "3"], 0.5, 100
SLOTS = int(sys.argv[1]) if len(sys.argv) > 1 else 3000
TRAFFIC = Traffic.experiment(3, 0.5)


async def run(policy: str) -> list[int]:
    """Return the backlog in each slot."""
    coin = random.Random(1)
    loop = asyncio.get_running_loop()
    backlogs = []
    deliveries = []
    arrivals = [[(user, coin.randbytes(100)) for user in USERS if coin.random() < RATE] for _ in range(SLOTS)]
    async with contextlib.AsyncExitStack() as stack:
        station = Station(port=0, slot_rate=SLOT_RATE, policy=policy, traffic=TRAFFIC, max_clique=3, wait=3)
        await stack.enter_async_context(station)
        clients = {user: await stack.enter_async_context(Client(station.address, name=user)) for user in USERS}
        holds = [(other, data) for slot in arrivals for user, data in slot for other in USERS if other != user]
        await asyncio.gather(*(clients[other].hold(data) for other, data in holds if coin.random() < 0.5))
        await station.wait()
        # The station's slots start at whole multiples of their length. Packets arrive early in each.
        started = (loop.time() * SLOT_RATE // 1 + 1.1) / SLOT_RATE
        for slot, packets in enumerate(arrivals):
            await asyncio.sleep(started + slot / SLOT_RATE - loop.time())
            deliveries += [await station.send(user, data) for user, data in packets]
            await asyncio.sleep(0.001)
            backlogs.append(station.summary().backlog)
        for delivery in deliveries:
            delivery.cancel()  # We stop here, and do not mind what is left.
    return backlogs


for name in ("ratio", "uncoded"):
    samples = asyncio.run(run(name))
    expected = simulate(TRAFFIC, RATE, policy=name, frames=SLOTS if name == "uncoded" else 10**6)
    print(
        f"{name}: mean backlog {sum(samples) / SLOTS:.1f} (simulated: {expected.mean_backlog:.1f}), final {samples[-1]}"
    )
