"""Background tasks with an owner, who hears of their failures and ends them."""

import asyncio
import contextlib
import time
from collections.abc import Coroutine
from typing import Any


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()
        self._failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()

    def start(self, name: str, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work, name=f"xorcast {name}")
        self._running.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()) and not self._failure.done():
            self._failure.set_result(error)

    async def wait_for(self, event: asyncio.Event) -> None:
        """Wait until `event` is set, or raise the error of a task that has failed."""
        waiter = asyncio.create_task(event.wait())
        try:
            watched: list[asyncio.Future[Any]] = [waiter, self._failure]
            await asyncio.wait(watched, return_when=asyncio.FIRST_COMPLETED)
        finally:
            waiter.cancel()
        if self._failure.done():
            raise self._failure.result()

    async def close(self) -> None:
        # Before Python 3.12, the wait_for inside aiomqtt can swallow a cancellation, so insist.
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=0.2)


async def sleep_until(deadline_ns: int | None, wake: asyncio.Event) -> None:
    """Sleep until the monotonic clock reaches the deadline, or until `wake` is set; then clear it."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(None if deadline_ns is None else (deadline_ns - time.monotonic_ns()) / 1e9):
            await wake.wait()
    wake.clear()
