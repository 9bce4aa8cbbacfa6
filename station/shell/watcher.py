"""Decides when to look at the source, and begins a new session when it has changed.

A newcomer waits for a look that began after it asked, so it never gets content that was already out of date. A change
is published only when that interrupts nobody.
"""

import asyncio
import time
from collections.abc import Callable

from .driver import Driver
from .publisher import Candidate, Publisher


class Watcher:
    def __init__(self, driver: Driver, publisher: Publisher) -> None:
        """Newcomers wait from now until `publish_first`."""
        self._driver, self._publisher = driver, publisher
        self._admission = driver.core.admission
        self._admission.restrict(publisher.activity)
        self._lock = asyncio.Lock()

    def publish_first(self, candidate: Candidate) -> None:
        self._publish(candidate)
        self._admit_all()

    async def watch(self, is_over: Callable[[], bool], *, stays: bool) -> None:
        """Look at the source for each newcomer, and from time to time while no client is busy.

        A station that `stays` also uses such time to take a snapshot, for the next release's deltas.
        """
        driver, publisher, admission = self._driver, self._publisher, self._admission
        async with self._lock:
            admission.restrict(publisher.activity)
            try:
                while not is_over():
                    await driver.tasks.until_within(
                        publisher.pause_s, lambda: is_over() or self._has_newcomers or (stays and self._is_snapshot_due)
                    )
                    if stays and self._is_snapshot_due and not self._has_newcomers:
                        await self._fill_snapshot()
                    if not driver.core.is_busy:
                        driver.library.close()
                    if not is_over() and (admission.waiting or self._may_restart):
                        await self._look(is_over)
            finally:
                self._admit_all()

    @property
    def _has_newcomers(self) -> bool:
        return bool(self._admission.waiting) and not self._publisher.is_postponing

    @property
    def _is_snapshot_due(self) -> bool:
        return self._publisher.lacks_snapshot and not self._driver.core.is_busy

    async def _fill_snapshot(self) -> None:
        """It pauses for a newcomer, and for the next look."""
        due_s = time.monotonic() + self._publisher.pause_s
        await asyncio.to_thread(self._publisher.fill_snapshot, lambda: self._has_newcomers or time.monotonic() > due_s)

    @property
    def _may_restart(self) -> bool:
        core = self._driver.core
        return not core.is_busy or not (core.has_started or core.payloads.count)

    async def _look(self, is_over: Callable[[], bool]) -> None:
        newcomers = frozenset(self._admission.waiting)
        candidate, is_current = await asyncio.to_thread(self._publisher.poll), True
        if candidate:
            is_current = self._may_restart  # If it must wait, the source may change again meanwhile.
            await self._driver.tasks.until(lambda: self._may_restart or is_over())
            if is_over():
                return
            self._publish(candidate)
        if is_current and not self._publisher.is_postponing:
            self._driver.admit(newcomers)

    def _publish(self, candidate: Candidate) -> None:
        self._driver.begin_session(candidate.library)
        self._publisher.adopt(candidate)
        self._driver.log_serving()

    def _admit_all(self) -> None:
        self._admission.lift()
        if not self._driver.has_closed:
            self._driver.admit(frozenset(self._admission.waiting))
