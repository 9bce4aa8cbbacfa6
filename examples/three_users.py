"""The paper's experiment on real sockets: three users, 0.5 packets a slot for each, with and without coding.

Usage: python three_users.py [SLOTS]
"""

import asyncio
import multiprocessing
import random
import sys
from multiprocessing.synchronize import Event

from xorcast.analysis import Traffic, simulate
from xorcast.client import Client
from xorcast.station import Station

USERS, RATE, SLOT_RATE = ["1", "2", "3"], 0.5, 1000
SLOTS = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
TRAFFIC = Traffic.experiment(3, 0.5)
# For each slot, the packets that arrive and whom they are for. Each other user holds one with probability 1/2.
coin = random.Random(1)
ARRIVALS = [[(user, coin.randbytes(100)) for user in USERS if coin.random() < RATE] for _ in range(SLOTS)]
HELD = {me: [data for slot in ARRIVALS for user, data in slot if user != me and coin.random() < 0.5] for me in USERS}


async def receive(address: str, name: str, ready: Event) -> None:
    async with Client(address, name=name) as client:
        await asyncio.gather(*map(client.hold, HELD[name]))
        ready.set()
        async for _ in client:
            pass


def user(address: str, name: str, ready: Event) -> None:
    asyncio.run(receive(address, name, ready))


async def run(policy: str) -> list[int]:
    """Return the backlog, sampled every few slots."""
    loop, processes = asyncio.get_running_loop(), multiprocessing.get_context("spawn")
    backlogs, deliveries = [], []
    async with Station(port=0, slot_rate=SLOT_RATE, policy=policy, traffic=TRAFFIC, max_clique=3, wait=3) as station:
        readies = [processes.Event() for _ in USERS]
        for name, ready in zip(USERS, readies, strict=True):
            processes.Process(target=user, args=(station.address, name, ready)).start()
        for ready in readies:
            await asyncio.to_thread(ready.wait)
        started = loop.time()
        for slot, packets in enumerate(ARRIVALS):
            if (early := started + slot / SLOT_RATE - loop.time()) > 0:
                await asyncio.sleep(early)
            deliveries += [await station.send(name, data) for name, data in packets]
            if slot % 10 == 9:
                backlogs.append(station.summary().backlog)
        print(f"{policy}: {SLOTS / (loop.time() - started):,.0f} slots a second", end=", ")
        for delivery in deliveries:
            delivery.cancel()  # We stop here, and do not mind what is left.
    return backlogs or [0]


if __name__ == "__main__":
    for policy in ("ratio", "uncoded"):
        samples = asyncio.run(run(policy))
        expected = simulate(TRAFFIC, RATE, policy=policy, frames=SLOTS if policy == "uncoded" else 10**6).mean_backlog
        print(f"mean backlog {sum(samples) / len(samples):.1f} (simulated: {expected:.1f}), final {samples[-1]}")
