"""Background tasks with an owner, who hears of their failures and ends them."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Coroutine
from typing import Any


class Tasks:
    """A group of tasks, and a place to wait for conditions that their work makes true."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()
        self._failure: BaseException | None = None
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}

    def start(self, name: str, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work, name=f"xorcast {name}")
        self._running.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()) and not self._failure:
            self._failure = error
            self.notify()

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait until `condition` holds at a call of `notify`, or raise the error of a task that has failed."""
        while not self._failure and not condition():
            waiter = asyncio.get_running_loop().create_future()
            self._waiters[waiter] = condition
            try:
                await waiter
            finally:
                del self._waiters[waiter]
        if self._failure:
            raise self._failure

    async def until_within(self, timeout_s: float, condition: Callable[[], object]) -> bool:
        """As `until`, but give up after a time. Return whether `condition` holds."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self.until(condition)
        return bool(condition())

    def notify(self) -> None:
        for waiter, condition in self._waiters.items():
            if not waiter.done() and (self._failure or condition()):
                waiter.set_result(None)

    async def close(self) -> None:
        # Before Python 3.12, a wait_for inside a library can swallow a cancellation, so insist.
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
