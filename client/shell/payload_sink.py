"""Puts one session's payloads where they belong: with the program, in a relayed file, or in the pipe's target."""

import os
from collections import deque
from collections.abc import Callable, Iterable

from ...base.errors import JobError, MalformedError
from ...base.text import printable
from ...content.formats.entries import shown
from ...content.target.placing import folded
from ...content.target.stream import Stream
from ...transport.control import REASON_SIZE_MAX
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
        self._protected: set[str] = set()
        self._is_writing = False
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

    def protect(self, paths: Iterable[bytes]) -> None:
        """Relayed files lie under their sender's name. No client may name itself so as to replace these."""
        self._protected = {folded(path) for path in paths if b"/" not in path}

    def expect_pipe(self, files: Files) -> Stream:
        target = files.outlet or files.inbox
        assert target
        self.stream = Stream(target, files.meter)
        return self.stream

    async def run(self) -> None:
        """Confirm each payload once it is safe: written, or among the unread ones while those have room."""
        arrived = self._arrived
        while True:
            await self._driver.tasks.until(lambda: self._can_hand_on or (arrived and arrived[0].is_file))
            parts: list[Payload] = []
            # Relayed parts are written in batches, and the pipe's one at a time.
            while arrived and arrived[0].is_file and (not parts or (parts[0].sender and arrived[0].payloads[0].sender)):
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
            raise JobError("it was sent a file, but has no folder to put it in")
        places = [
            place for place, part in enumerate(parts) if folded(os.fsencode(part.sender or "")) not in self._protected
        ]
        for place in sorted(set(range(len(parts))).difference(places)):
            await self._decline(
                place, f"'{parts[place].sender}' is a part of the station's release; use another --name"
            )
        arrivals = await files.run(lambda: inbox.write([(parts[place].sender, parts[place].data) for place in places]))
        for arrival in arrivals:
            if arrival.failure is None:
                log.info("Received %s'%s'", "" if arrival.is_whole else "part of ", shown(arrival.path))
            elif self._is_legacy:  # Only by failing can the sender be told.
                raise JobError(f"cannot write {arrival.failure}")
            else:
                await self._decline(places[arrival.part], arrival.failure)
        if not all(arrival.is_whole for arrival in arrivals):
            self._on_failure()

    async def _decline(self, place: int, failure: str) -> None:
        """The station must know of the failure before the payload is confirmed, or it would report a success."""
        core = self._driver.core
        number = core.payloads.decline(place, printable(failure)[: REASON_SIZE_MAX // 2])
        self._driver.flush()
        await self._driver.tasks.until(lambda: core.payloads.notes.confirmed > number)
