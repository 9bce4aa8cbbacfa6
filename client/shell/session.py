"""A client's steps in one session: join the group, plan from the manifest, fill the stores, send its own files."""

import asyncio
import contextlib
import functools
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...base.errors import JobError, MalformedError, XorcastError
from ...base.text import counted, printable, size_text
from ...content.formats.entries import shown
from ...content.formats.manifest import Manifest, Shape
from ...content.target.choice import Choice, select
from ...content.target.output import Output
from ...content.target.shortfall import Shortfall
from ...content.target.store import Store
from ...content.target.stream import Stream
from ...transport.control import REASON_SIZE_MAX, Offer
from ...transport.multicast import BUFFER_ADVICE, Receiver
from ...transport.network import Interface, interface_towards
from ..core.events import Event, ManifestReceived, MulticastStopped, Payload, PayloadArrived
from ..core.lifecycle import Phase
from ..core.log import log
from .driver import PATIENCE_S, Driver
from .files import Files
from .listener import listen
from .relaying import relay
from .unread import Unread

_WORK_SIZE, _WORK_PAUSE_S = 4 << 20, 0.2
# A station allows a client 20 announcements a second, and each revision is one.
_REVISION_GAP_S = 0.06
_SMALL_BUFFER_SIZE = 1 << 20


@dataclass(frozen=True)
class Job:
    """What a client keeps from one session to the next."""

    files: Files | None
    patterns: Sequence[str] | None
    prefetch: float
    interface: Interface | None
    unsent: dict[Path, list[str]]
    """The paths that are still to be relayed, with their recipients."""
    unread: Unread = field(default_factory=Unread)
    undelivered: Shortfall = field(default_factory=Shortfall)
    """What failed of the paths that it relayed."""


class Session:
    def __init__(self, driver: Driver, job: Job, offer: Offer) -> None:
        """Start at once, as one of the driver's tasks."""
        self._driver, self._core, self._job = driver, driver.core, job
        self.store: Store | None = None
        self.prefetched: Store | None = None
        self.stream: Stream | None = None
        self.changes: list[tuple[str, bytes]] = []
        self._rehearsed = Shortfall()
        self._receiver: Receiver | None = None
        self._manifest: ManifestReceived | None = None
        self._arrived: deque[PayloadArrived] = deque()
        self.task = driver.tasks.start("session", self._run(offer))

    @property
    def shortfall(self) -> Shortfall:
        inbox = self._job.files.inbox if self._job.files else None
        whole = Shortfall()
        for part in filter(None, [self.store, self.prefetched, inbox]):
            whole.add(part.shortfall)
        whole.add(self._job.undelivered)
        whole.add(self._rehearsed)
        return whole

    def handle_event(self, event: Event) -> None:
        match event:
            case ManifestReceived():
                self._manifest = event
            case MulticastStopped() if self._receiver:
                self._receiver.rejoin()
            case PayloadArrived():
                self._arrived.append(event)

    async def _run(self, offer: Offer) -> None:
        driver = self._driver
        try:
            interface = self._job.interface or interface_towards(offer.source, driver.access.broker.host)
            with contextlib.closing(Receiver(interface, offer.group, offer.port, offer.source)) as receiver:
                self._receiver = receiver
                if receiver.buffer_size < _SMALL_BUFFER_SIZE:
                    log.warning("The receive buffer is small. %s", BUFFER_ADVICE)
                async with asyncio.TaskGroup() as steps:
                    steps.create_task(listen(receiver, driver))
                    steps.create_task(self._take_payloads())
                    with driver.feeding() as now_ns:
                        self._core.handle_joined(receiver.buffer_size, now_ns)
                    await driver.tasks.until(lambda: self._manifest)
                    assert self._manifest
                    await self._deliver(self._manifest, steps)
        except* XorcastError as errors:
            assert isinstance(errors.exceptions[0], XorcastError)
            self._core.note_failures(self.shortfall.failed)
            driver.fail(errors.exceptions[0])

    async def _deliver(self, event: ManifestReceived, steps: asyncio.TaskGroup) -> None:
        driver, core, files = self._driver, self._core, self._job.files
        async with contextlib.AsyncExitStack() as stack:
            if files is None or (isinstance(files.outlet, Output) and files.outlet.is_finished):
                self._want_nothing()
            else:
                await stack.enter_async_context(files.session())
                await self._deliver_files(files, event, stack, steps)
            core.note_failures(self.shortfall.failed)
            with driver.feeding() as now_ns:
                core.finish(None, now_ns)
            await driver.tasks.until(lambda: core.phase is Phase.STAYING)
            if files and core.request.stay and core.shortfall:
                log.warning("Waiting for changes, but not up to date: %s", core.shortfall)
            elif files and core.request.stay:
                log.info("Up to date, and waiting for changes")
            elif files and files.inbox and files.inbox.unfinished:
                raise JobError(f"'{shown(files.inbox.unfinished[0])}' is incomplete, as its sender has gone")
            await asyncio.Event().wait()  # The stores stay open, as side information.

    def _want_nothing(self) -> None:
        with self._driver.feeding() as now_ns:
            self._core.handle_no_store(now_ns)

    async def _deliver_files(
        self, files: Files, event: ManifestReceived, stack: contextlib.AsyncExitStack, steps: asyncio.TaskGroup
    ) -> None:
        def choose() -> tuple[Manifest, Choice]:
            manifest = event.parse()
            return manifest, select(self._job.patterns, manifest)

        manifest, choice = await files.run(choose)
        if files.inbox:
            files.inbox.shortfall.failed.clear()
        if files.target.is_dry:
            self.changes, self._rehearsed = await files.run(lambda: files.rehearse(event, choice))
            self._want_nothing()
            return
        sending = steps.create_task(self._send_files(files, is_legacy=event.is_legacy))
        if manifest.shape is Shape.STREAM and choice.wanted:
            await self._receive_stream(files)
        else:
            self.store = await stack.enter_async_context(files.store(lambda: files.plan(event, choice)))
            _log_plan(self.store)
            steps.create_task(_log_if_idle(self.store))
            await self._fill(files, self.store, is_prefetch=False)
        if (share := self._job.prefetch) and manifest.shape is not Shape.STREAM:
            self.prefetched = await stack.enter_async_context(files.prefetch_store(event, manifest, share))
            log.info("Prefetching %s", size_text(self.prefetched.needed_size))
            await self._fill(files, self.prefetched, is_prefetch=True)
        await sending

    async def _receive_stream(self, files: Files) -> None:
        target = files.outlet or files.inbox
        assert target
        stream = self.stream = Stream(target, files.meter)
        log.info("Receiving a pipe, once the station has all its clients")
        with self._driver.feeding() as now_ns:
            self._core.handle_stream(now_ns)
        await self._driver.tasks.until(lambda: stream.has_ended)

    async def _fill(self, files: Files, store: Store, *, is_prefetch: bool) -> None:
        driver, core, revised_s = self._driver, self._core, 0.0
        with driver.feeding() as now_ns:
            core.handle_store(store, store.asked, store.wants, store.holds, now_ns, is_prefetch=is_prefetch)
        while not store.complete:
            await driver.tasks.until(lambda: store.has_work)
            await files.run(store.work)
            if store.is_revised:
                await asyncio.sleep(revised_s + _REVISION_GAP_S - time.monotonic())
                withdrawn, wanted, wrong = store.poll_revision()
                with driver.feeding() as now_ns:
                    core.handle_revision(withdrawn, wanted, wrong, now_ns)
                revised_s = time.monotonic()
            await self._let_work_gather(store)

    async def _let_work_gather(self, store: Store) -> None:
        """A trip to the disk's thread costs the same for one chunk as for many."""
        enough = store.received_size + _WORK_SIZE
        await self._driver.tasks.until_within(
            _WORK_PAUSE_S, lambda: store.received_size >= enough or not self._core.missing
        )

    async def _send_files(self, files: Files, *, is_legacy: bool) -> None:
        unsent = self._job.unsent
        while unsent:
            path, recipients = next(iter(unsent.items()))
            self._job.undelivered.failed |= await relay(self._driver, files, path, recipients, is_legacy=is_legacy)
            del unsent[path]

    async def _take_payloads(self) -> None:
        """Confirm each payload once it is safe: written, or among the unread ones while those have room."""
        arrived, unread = self._arrived, self._job.unread
        while True:
            await self._driver.tasks.until(lambda: arrived and (arrived[0].is_file or unread.has_room))
            parts, count = list[Payload](), 0
            while arrived and arrived[0].is_file and (not parts or (parts[0].sender and arrived[0].payload.sender)):
                parts.append(arrived.popleft().payload)
            if parts:
                await (self._take_relayed(parts) if parts[0].sender else self._take_piped(parts[0]))
            while arrived and not arrived[0].is_file and unread.has_room:
                unread.append(arrived.popleft().payload)
                count += 1
            self._core.take(len(parts) + count)
            self._driver.flush()

    async def _take_piped(self, part: Payload) -> None:
        files, stream = self._job.files, self.stream
        if not files or not stream:
            raise MalformedError("the station sends a pipe that it did not offer")
        await files.run(lambda: stream.write(part.data))
        if files.inbox and not stream.has_ended and (failure := files.inbox.shortfall.failed.get(stream.path)):
            raise JobError(f"'{shown(stream.path)}' was not delivered: {failure}")

    async def _take_relayed(self, parts: list[Payload]) -> None:
        files, core = self._job.files, self._core
        if files is None or files.inbox is None:
            raise JobError("it was sent a file, but has no folder to put it in")
        write = functools.partial(files.inbox.write, [(part.sender, part.data) for part in parts])
        arrivals = await files.run(write)
        for arrival in arrivals:
            if arrival.failure is None:
                log.info("Received %s'%s'", "" if arrival.is_whole else "part of ", shown(arrival.path))
            elif self._manifest and self._manifest.is_legacy:  # Only by failing can the sender be told.
                raise JobError(f"cannot write {arrival.failure}")
            else:
                reason = printable(arrival.failure)[: REASON_SIZE_MAX // 2]
                count = core.payloads.decline(arrival.part, reason) + 1
                self._driver.flush()
                await self._driver.tasks.until(functools.partial(lambda n: core.payloads.notes.confirmed >= n, count))
        if not all(arrival.is_whole for arrival in arrivals):
            core.note_failures(self.shortfall.failed)


def _log_plan(store: Store) -> None:
    if store.file_count:
        files = f"{counted(store.file_count, 'file')} ({size_text(store.total_size)})"
        log.info("Receiving %s, with %s still to come", files, size_text(store.needed_size))


async def _log_if_idle(store: Store) -> None:
    await asyncio.sleep(PATIENCE_S)
    if store.needed_size and not store.received_size:
        log.info("Nothing has come yet; the station may be waiting for other clients")
