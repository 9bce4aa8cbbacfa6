"""Send payloads as they arise: from the station, and between clients through it."""

import asyncio

from xorcast.client import Client
from xorcast.station import Station


async def main() -> None:
    async with (
        Station(port=0, hold_ms=100) as station,
        Client(station.address, name="alice") as alice,
        Client(station.address, name="bob") as bob,
    ):
        delivery = await station.send(["alice", "bob"], b"good morning")
        await delivery

        # Each holds what it sends, so one XOR carries both.
        await asyncio.gather(await alice.send("bob", b"hello, bob"), await bob.send("alice", b"hello, alice"))

        # The same goes for anything that a client says it holds.
        await asyncio.gather(alice.hold(b"the sports page"), bob.hold(b"the weather"))
        await asyncio.gather(await station.send("alice", b"the weather"), await station.send("bob", b"the sports page"))

        for _ in range(3):
            payload = await anext(alice)
            print(f"alice got {payload.data!r} from {payload.sender or 'the station'}")
        print(f"Frames: {station.summary().frames}")


asyncio.run(main())
