"""Puts one session's payloads where they belong: with the program, in a relayed file, or in the pipe's target."""

import time
from collections import deque
from collections.abc import Callable

from ...base.errors import JobError, MalformedError
from ...base.text import printable
from ...content.formats.entries import shown
from ...content.formats.manifest import Manifest
from ...content.target.stream import Stream
from ...transport.pacing import Allowance
from ...transport.wire.control import REASON_SIZE_MAX
from ..core.events import Payload, PayloadArrived
from ..core.log import log
from .driver import Driver
from .files import Files
from .job import Job


class PayloadSink:
    def __init__(self, driver: Driver, job: Job, on_failure: Callable[[], None], *, is_legacy: bool) -> None:
        """`on_failure` is called when a relayed path is not whole. `is_legacy` says the station speaks version 1."""
        self._driver, self._job, self._on_failure, self._is_legacy = driver, job, on_failure, is_legacy
        self._arrived: deque[PayloadArrived] = deque()
        self._knows_release = False
        """Whether the whole manifest has come. Until then, any relayed path might be a served one."""
        self._is_writing = False
        self._warnings = Allowance(rate=0.1, burst=5)
        self.stream: Stream | None = None

    def append(self, event: PayloadArrived) -> None:
        self._arrived.append(event)
        if not self._is_writing:
            self._hand_on()

    def _hand_on(self) -> None:
        """Give the program the oldest payloads, while it has room. Those that are withdrawn need none."""
        arrived, core = self._arrived, self._driver.core
        while self._can_hand_on:
            self._job.unread.extend(core.payloads.unwithdrawn(arrived.popleft()))
            core.take(1)

    @property
    def _can_hand_on(self) -> bool:
        if not self._arrived or self._arrived[0].is_file:
            return False
        return self._job.unread.has_room or not self._driver.core.payloads.unwithdrawn(self._arrived[0])

    def protect(self, manifest: Manifest) -> None:
        """Keep relayed files off what is served. Without a pin, a peer could as well pose as the station."""
        self._job.relay_rules.protect(manifest, guards_folders=self._driver.core.is_pinned)
        self._knows_release = True
        self._driver.tasks.notify()

    @property
    def _can_write(self) -> bool:
        has_folder = bool(self._job.files and self._job.files.inbox)
        return bool(self._arrived) and self._arrived[0].is_file and (self._knows_release or not has_folder)

    def expect_pipe(self, files: Files) -> Stream:
        target = files.outlet or files.inbox
        assert target
        self.stream = Stream(target, files.meter)
        return self.stream

    async def run(self) -> None:
        """Confirm each payload once it is safe: written, or among the unread ones while those have room."""
        arrived = self._arrived
        while True:
            await self._driver.tasks.until(lambda: self._can_hand_on or self._can_write)
            parts: list[Payload] = []
            # Relayed parts are written in batches, and the pipe's one at a time.
            while self._can_write and (not parts or (parts[0].sender and arrived[0].payloads[0].sender)):
                parts += arrived.popleft().payloads
            if parts:
                self._is_writing = True
                await (self._write_relayed(parts) if parts[0].sender else self._write_piped(parts[0]))
                self._is_writing = False
                self._driver.core.take(len(parts))
            self._hand_on()
            self._driver.flush()

    async def _write_piped(self, part: Payload) -> None:
        files, stream = self._job.files, self.stream
        if not files or not stream:
            raise MalformedError("the station sends a pipe that it did not offer")
        await files.run(lambda: stream.write(part.data))
        if files.inbox and not stream.has_ended and (failure := files.inbox.shortfall.failed.get(stream.path)):
            raise JobError(f"'{shown(stream.path)}' was not delivered: {failure}")

    async def _write_relayed(self, parts: list[Payload]) -> None:
        files = self._job.files
        if files is None or (inbox := files.inbox) is None:
            if self._is_legacy:
                raise JobError("it was sent a file, but has no folder to put it in")
            for place in range(len(parts)):
                await self._decline(place, "it has no folder to put a file in")
            return
        sent = [(part.sender, part.data) for part in parts]
        arrivals = await files.run(lambda: inbox.write(sent, self._job.relay_rules))
        for arrival in arrivals:
            if arrival.failure is None:
                log.info("Received %s'%s'", "" if arrival.is_whole else "part of ", shown(arrival.path))
            elif self._is_legacy:  # Only by failing can the sender be told.
                raise JobError(f"cannot write {arrival.failure}")
            else:
                if self._warnings.permits(time.monotonic_ns()):
                    log.warning("Did not write %s", printable(arrival.failure))
                await self._decline(arrival.part, arrival.failure)
        if not all(arrival.is_whole for arrival in arrivals):
            self._on_failure()

    async def _decline(self, place: int, failure: str) -> None:
        """The station must know of the failure before the payload is confirmed, or it would report a success."""
        core = self._driver.core
        number = core.payloads.decline(place, printable(failure)[: REASON_SIZE_MAX // 2])
        self._driver.flush()
        await self._driver.tasks.until(lambda: core.payloads.notes.confirmed > number)
