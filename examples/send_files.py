"""Deliver a folder to a client, both in one program."""

import asyncio
import tempfile
from pathlib import Path

from xorcast.client import Client
from xorcast.station import Station


async def main(into: str) -> None:
    async with Station(Path(__file__).parent, port=0) as station, Client(station.address, into=into) as client:
        progress = await client.wait()
    print(f"Verified {progress.files} files, {progress.bytes_total:,} bytes")


with tempfile.TemporaryDirectory() as folder:
    asyncio.run(main(folder))
