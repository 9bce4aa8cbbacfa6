"""A client's steps in one session: join the group, plan from the manifest, fill the stores, send its own files."""

import asyncio
import contextlib
import functools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..codec.batch import MemoryPackets
from ..codec.errors import JobError, XorcastError
from ..codec.ranges import Ranges
from ..codec.text import counted, size_text
from ..content.manifest import shown
from ..content.store import Store
from ..transport.control import Offer
from ..transport.multicast import BUFFER_ADVICE, Receiver
from ..transport.network import Interface, interface_towards
from .core import log
from .driver import PATIENCE_S, Driver, RestartedError
from .events import Event, ManifestReceived, MulticastStopped, PayloadArrived
from .files import Files
from .lifecycle import Phase
from .listener import listen
from .unread import Unread

_WORK_SIZE, _WORK_PAUSE_S = 4 << 20, 0.2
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


class Session:
    def __init__(self, driver: Driver, job: Job, offer: Offer) -> None:
        """Start at once, as one of the driver's tasks."""
        self._driver, self._core, self._job = driver, driver.core, job
        self.store: Store | None = None
        self.prefetched: Store | None = None
        self._receiver: Receiver | None = None
        self._manifest: ManifestReceived | None = None
        self._arrived: deque[PayloadArrived] = deque()
        self.task = driver.tasks.start("session", self._run(offer))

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
                    steps.create_task(listen(receiver, driver.handle_datagrams))
                    steps.create_task(self._take_payloads())
                    driver.feed(functools.partial(self._core.handle_joined, receiver.buffer_size))
                    await driver.tasks.until(lambda: self._manifest)
                    assert self._manifest
                    await self._deliver(self._manifest, steps)
        except* XorcastError as errors:
            assert isinstance(errors.exceptions[0], XorcastError)
            driver.fail(errors.exceptions[0])

    async def _deliver(self, manifest: ManifestReceived, steps: asyncio.TaskGroup) -> None:
        driver, core, files = self._driver, self._core, self._job.files
        async with contextlib.AsyncExitStack() as stack:
            if files is None:
                driver.feed(functools.partial(core.handle_store, MemoryPackets(0, 1), Ranges(), Ranges(), Ranges()))
            else:
                self.store = await stack.enter_async_context(files.store(manifest, self._job.patterns))
                _log_plan(self.store)
                steps.create_task(_log_if_idle(self.store))
                sending = steps.create_task(self._send_files(files))
                await self._fill(files, self.store, is_prefetch=False)
                if share := self._job.prefetch:
                    self.prefetched = await stack.enter_async_context(files.prefetch_store(manifest, share))
                    log.info("Prefetching %s", size_text(self.prefetched.needed_size))
                    await self._fill(files, self.prefetched, is_prefetch=True)
                await sending
            driver.feed(functools.partial(core.finish, None))
            await driver.tasks.until(lambda: core.phase is Phase.STAYING)
            if files and core.wishes.stay:
                log.info("Up to date, and waiting for changes")
            elif files and files.inbox and files.inbox.unfinished:
                raise JobError(f"'{shown(files.inbox.unfinished[0])}' is incomplete, as its sender has gone")
            await asyncio.Event().wait()  # The stores stay open, as side information.

    async def _fill(self, files: Files, store: Store, *, is_prefetch: bool) -> None:
        driver, core = self._driver, self._core
        plan = (store, store.asked, store.wants, store.holds)
        driver.feed(functools.partial(core.handle_store, *plan, is_prefetch=is_prefetch))
        while not store.complete:
            await driver.tasks.until(lambda: store.has_work)
            await files.run(store.work)
            if store.has_damage:
                driver.feed(functools.partial(core.handle_damage, *store.poll_damaged()))
            await self._let_work_gather(store)

    async def _let_work_gather(self, store: Store) -> None:
        """A trip to the disk's thread costs the same for one chunk as for many."""
        enough = store.received_size + _WORK_SIZE
        await self._driver.tasks.until_within(
            _WORK_PAUSE_S, lambda: store.received_size >= enough or not self._core.missing
        )

    async def _send_files(self, files: Files) -> None:
        unsent = self._job.unsent
        while unsent:
            path, recipients = next(iter(unsent.items()))
            try:
                await self._upload_parts(files, path, recipients)
            except RestartedError:
                continue
            except JobError as error:
                raise JobError(f"'{shown(path)}' was not delivered: {error}") from None
            del unsent[path]
            log.info("Delivered '%s' to %s", shown(path), ", ".join(recipients))

    async def _upload_parts(self, files: Files, path: Path, recipients: list[str]) -> None:
        """Keep many parts on their way, and raise the first one's error."""
        deliveries: deque[asyncio.Future[None]] = deque()
        continues = False
        try:
            async for part in files.parts(path):
                deliveries.append(await self._driver.upload(recipients, part, is_file=True, continues=continues))
                continues = True
                while deliveries and deliveries[0].done():
                    deliveries.popleft().result()
            while deliveries:
                await deliveries.popleft()
        finally:
            for delivery in deliveries:
                if not delivery.cancel():
                    delivery.exception()

    async def _take_payloads(self) -> None:
        """Confirm each payload once it is safe: on disk, or among the unread ones while those have room."""
        arrived, files, unread = self._arrived, self._job.files, self._job.unread
        while True:
            await self._driver.tasks.until(lambda: arrived and (arrived[0].is_file or unread.has_room))
            parts = []
            while arrived and arrived[0].is_file:
                payload = arrived.popleft().payload
                parts.append((payload.sender or "", payload.data))
            if parts:
                if files is None or files.inbox is None:
                    raise JobError("it was sent a file, but has no folder to put it in")
                for path in await files.run(functools.partial(files.inbox.write, parts)):
                    log.info("Received '%s'", shown(path))
            count = len(parts)
            while arrived and not arrived[0].is_file and unread.has_room:
                unread.append(arrived.popleft().payload)
                count += 1
            self._core.take(count)
            self._driver.feed()


def _log_plan(store: Store) -> None:
    if store.file_count:
        files = f"{counted(store.file_count, 'file')} ({size_text(store.total_size)})"
        log.info("Receiving %s, with %s still to come", files, size_text(store.needed_size))


async def _log_if_idle(store: Store) -> None:
    await asyncio.sleep(PATIENCE_S)
    if store.needed_size and not store.received_size:
        log.info("Nothing has come yet; the station may be waiting for other clients")
