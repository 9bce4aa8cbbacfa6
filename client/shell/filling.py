"""Fills one store: the core writes packets into it, and the disk's thread hashes them and puts files in place."""

import asyncio
import time

from ...content.target.store import Store
from .driver import Driver
from .files import Files

# A trip to the disk's thread costs the same for one chunk as for many, so work gathers up to this size or time.
_WORK_SIZE, _WORK_PAUSE_S = 4 << 20, 1
# A station allows a client 20 announcements a second, and each revision is one.
_REVISION_GAP_S = 0.06


async def fill(driver: Driver, files: Files, store: Store, *, is_prefetch: bool) -> None:
    """Return once the store is complete."""
    core, revised_s = driver.core, 0.0
    with driver.feeding() as now_ns:
        core.handle_store(store, now_ns, is_prefetch=is_prefetch)
    while not store.complete:
        await driver.tasks.until(lambda: store.has_work)
        await files.run(store.work)
        if store.is_revised:
            await asyncio.sleep(revised_s + _REVISION_GAP_S - time.monotonic())
            revised_s = time.monotonic()
        if store.has_news:
            with driver.feeding() as now_ns:
                core.handle_news(store.poll_news(), now_ns)
        await _let_work_gather(driver, store)


async def _let_work_gather(driver: Driver, store: Store) -> None:
    enough = store.received_size + _WORK_SIZE
    await driver.tasks.until_within(
        _WORK_PAUSE_S, lambda: store.received_size >= enough or not driver.core.missing or store.packs.has_work
    )
