"""Stations and clients in the test's own event loop."""

import asyncio
import contextlib

from xorcast.client import Client
from xorcast.codec import JobError


def live(test):
    """Run an async test that takes `tmp_path` and `monkeypatch`."""

    def run(tmp_path, monkeypatch):
        asyncio.run(asyncio.wait_for(test(tmp_path, monkeypatch), 90))

    return run


@contextlib.asynccontextmanager
async def in_background(work):
    task = asyncio.create_task(work)
    try:
        yield task
        assert not task.done()
    finally:
        task.cancel()


async def fetch(address, into, **options):
    async with Client(address, into=into, name=into.name, **options) as client:
        with contextlib.suppress(JobError):
            await client.wait()
    return client.progress()


async def until(condition):
    while not condition():
        await asyncio.sleep(0.05)
