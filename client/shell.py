"""The client's asyncio shell: it feeds the core, and runs each session's steps in order."""

import asyncio
import contextlib
import functools
import os
import secrets
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Self

from ..codec.arrays import keep_freed_memory
from ..codec.batch import MemoryPackets, Slices
from ..codec.errors import InputError, JobError, XorcastError
from ..codec.jit import load_kernels
from ..codec.ranges import Ranges
from ..content.index import check_folder
from ..content.manifest import shown
from ..content.relayed import check_sendable
from ..content.store import Store
from ..transport import control
from ..transport.captures.recording import Recorder
from ..transport.multicast import Receiver
from ..transport.network import find_interface, interface_towards
from ..transport.tasks import Tasks, settle, sleep_until
from .access import Access
from .core import (
    OVERHEAR_SIZE,
    ClientCore,
    Event,
    ManifestReceived,
    MulticastStopped,
    Phase,
    SessionOffered,
    Wishes,
    log,
)
from .files import Files, upload_all
from .listener import listen
from .post import UPLOADS_SIZE_MAX, Payload, PayloadArrived, UploadEnded
from .progress import ClientProgress, progress_of

_KERNELS = ("xorcast.codec", "xorcast.content", "xorcast.transport.datagram", "xorcast.transport.mmsg")
_WORK_PAUSE_S = 0.02
_UNREAD_SIZE_MAX, _UNREAD_COUNT_MAX = 64 << 20, 1 << 16
_SMALL_BUFFER_SIZE = 1 << 20
_OVERHEAR_SIZE_MAX = 4 << 30

PathLike = str | os.PathLike[str]


class Client:
    """Receives from the station at `address` for as long as its `async with` block lasts.

    Files go `into` a folder, if one is given; `async for` yields payloads. The other arguments are the flags
    of `xorcast client`: `send` holds `(name, path)` pairs, `timeout` is in seconds and `overhear` in bytes.
    """

    def __init__(
        self,
        address: str,
        *,
        into: PathLike | None = None,
        name: str | None = None,
        want: Sequence[str] = (),
        cache: Sequence[PathLike] = (),
        send: Iterable[tuple[str, PathLike]] = (),
        prefetch: float = 0,
        overhear: int = OVERHEAR_SIZE,
        stay: bool = False,
        timeout: float = 60,
        interface: str | None = None,
        key_file: PathLike | None = None,
        open: bool = False,
        record: PathLike | None = None,
    ) -> None:
        name = socket.gethostname()[: control.NAME_SIZE_MAX] if name is None else name
        self._sends = [(recipient, Path(path)) for recipient, path in send]
        if isinstance(want, str) or isinstance(cache, str):
            raise InputError("want and cache are lists: put a single one in brackets")
        if into is None and (want or cache or self._sends or prefetch):
            raise InputError("want, cache, send and prefetch need a folder as into")
        for valid, rule in [
            (0 < timeout < 1e9, "--timeout must be a positive number of seconds"),
            (0 <= prefetch <= 1, "--prefetch must be a fraction from 0 to 1"),
            (0 <= overhear <= _OVERHEAR_SIZE_MAX, "--overhear must be from 0 to 4G"),
            (max(len(want), len(self._sends)) <= control.LIST_SIZE_MAX, "give at most 4096 of --want and of --send"),
        ]:
            if not valid:
                raise InputError(rule)
        for peer in (name, *(recipient for recipient, _ in self._sends)):
            control.check_name(peer)
        for _, path in self._sends:
            check_sendable(path)
        for folder in cache:
            check_folder(Path(folder))
        self._interface = None if interface is None else find_interface(interface)
        self._access, self._prefetch, self._record = Access(address, key_file, open), prefetch, record
        self._files = None if into is None else Files(name, Path(into), [Path(folder) for folder in cache])
        self._patterns = None if into is None or (prefetch and not want) else want
        patterns = None if self._patterns is None else [os.fsencode(pattern) for pattern in self._patterns]
        sends_to = sorted({recipient for recipient, _ in self._sends})
        wishes = Wishes(name, int(timeout * 1e9), stay, patterns, sends_to, overhear)
        self._core = ClientCore(wishes, secrets.randbits(62), self._access.seal)
        self._tasks, self._wake = Tasks(), asyncio.Event()
        self._is_open = False
        self._failure: XorcastError | None = None
        self._session: asyncio.Task[None] | None = None
        self._store: Store | None = None
        self._prefetched: Store | None = None
        self._receiver: Receiver | None = None
        self._manifest: ManifestReceived | None = None
        self._arrived: deque[PayloadArrived] = deque()
        self._unread: deque[Payload] = deque()
        self._unread_size = 0
        self._uploads: dict[int, asyncio.Future[None]] = {}

    async def __aenter__(self) -> Self:
        core = self._core
        async with contextlib.AsyncExitStack() as stack:
            if self._files:
                await stack.enter_async_context(self._files)
            self._recorder = stack.enter_context(Recorder(self._record, self._access.broker, is_station=False))
            await asyncio.to_thread(
                load_kernels, *_KERNELS, *["xorcast.transport.captures.recording"] * bool(self._record)
            )
            keep_freed_memory()
            will = self._access.seal.seal_uplink(core.client, control.encode(control.Vanished(core.client)))
            self._link = self._access.link(
                core.client, self._handle_control, lambda: self._feed(core.handle_connected), will
            )
            core.start(time.monotonic_ns())
            stack.push_async_callback(self._tasks.close)
            self._tasks.start("control", self._link.run())
            self._tasks.start("timer", self._keep_time())
            self._stack, self._is_open = stack.pop_all(), True
        return self

    async def __aexit__(self, *_: object) -> None:
        async with self._stack:
            self._is_open = False
            if self._files and self._core.phase not in (Phase.STAYING, Phase.ENDED):
                self._fail(JobError("it was interrupted"))
            self._feed(lambda _: self._core.leave())
            await self._link.flush(through_broker=True)

    async def wait(self) -> ClientProgress:
        """Return once its files are on disk and its `send` is delivered. Raises XorcastError if they cannot be."""
        await self._until(lambda: self._core.phase is Phase.STAYING)
        return self.progress()

    async def stay_forever(self) -> None:
        """With `stay`, follow restarts of the station until cancelled, or until a delivery fails."""
        await self._until(lambda: False)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Payload:
        """The next payload. Iteration ends when the station or this client has closed."""
        if not self._unread:
            await self._until(lambda: self._unread)
        if not self._unread:
            raise StopAsyncIteration
        payload = self._unread.popleft()
        self._unread_size -= len(payload.data)
        self._tasks.notify()
        return payload

    async def send(self, to: str | Iterable[str], payload: bytes) -> asyncio.Future[None]:
        """Relay a payload to other clients, waiting while the queue is full. Await the result for its delivery."""
        return await self._upload(control.checked_recipients(to), control.checked_payload(payload), is_file=False)

    async def hold(self, payload: bytes) -> None:
        """Keep these bytes as side information, in case the station sends them to anyone. Returns once it knows."""
        data = control.checked_payload(payload)
        await self._until_joined(lambda: True)
        self._feed(lambda _: self._core.hold(data, True))
        notes = self._core.post.notes
        count = notes.confirmed + len(notes)
        await self._until_joined(lambda: notes.confirmed >= count or notes is not self._core.post.notes)

    def release(self, payload: bytes) -> None:
        """Undo `hold`."""
        self._core.hold(control.checked_payload(payload), False)
        self._wake.set()

    def progress(self) -> ClientProgress:
        """The state of the current delivery."""
        return progress_of(self._core, self._store, self._prefetched, self._files.inbox if self._files else None)

    async def _until(self, condition: Callable[[], object]) -> None:
        """Wait for `condition`, or for the end, and raise the error if it is a bad one."""
        core = self._core
        if not self._is_open and core.phase is not Phase.ENDED:
            raise JobError("the client is not open; use it inside `async with`")
        await self._tasks.until(lambda: condition() or core.phase is Phase.ENDED)
        if core.station_silent:
            raise JobError(f"{core.error}; {self._access.advice(self._link)}")
        if core.error and core.phase is Phase.ENDED:
            raise self._failure or JobError(core.error)

    async def _until_joined(self, condition: Callable[[], object]) -> None:
        await self._until(lambda: self._core.is_joined and condition())
        if self._core.phase is Phase.ENDED:
            raise JobError("the station has closed" if self._is_open else "the client has closed")

    async def _upload(
        self, recipients: list[str], data: bytes, continues: bool = False, *, is_file: bool
    ) -> asyncio.Future[None]:
        await self._until_joined(lambda: self._core.post.uploads_size < UPLOADS_SIZE_MAX)
        ticket = self._core.upload(recipients, data, is_file=is_file, continues=continues)
        self._uploads[ticket] = asyncio.get_running_loop().create_future()
        self._wake.set()
        return self._uploads[ticket]

    def _fail(self, error: XorcastError) -> None:
        self._failure = self._failure or error
        self._feed(lambda now_ns: self._core.finish(str(error), now_ns))

    def _handle_control(self, data: bytes) -> None:
        self._recorder.control(data, self._core.client)
        self._feed(functools.partial(self._core.handle_control, data))

    def _handle_datagrams(self, datagrams: Slices, arrival_ns: int) -> None:
        self._recorder.datagrams(datagrams)
        self._feed(functools.partial(self._core.handle_datagrams, datagrams, arrival_ns))

    def _feed(self, handle: Callable[[int], None]) -> None:
        """Give the core one input, and pass on whatever it has to say."""
        core, now_ns = self._core, time.monotonic_ns()
        deadline_ns = core.poll_deadline_ns()
        try:
            handle(now_ns)
        except XorcastError as error:
            self._failure = self._failure or error
            core.finish(str(error), now_ns)
        core.handle_timer(now_ns)
        for payload in core.poll_control():
            if self._link.publish(self._access.broker.uplink_topic, payload):
                self._recorder.control(payload)
        for event in core.poll_events():
            self._handle_event(event)
        if (core.poll_deadline_ns() or 0) < (deadline_ns or 0):
            self._wake.set()
        self._tasks.notify()

    def _handle_event(self, event: Event) -> None:
        match event:
            case SessionOffered():
                if self._session:
                    self._session.cancel()
                self._store = self._prefetched = self._manifest = None
                self._arrived.clear()
                self._recorder.use_group(event.offer.source, event.offer.group, event.offer.port)
                self._session = self._tasks.start("session", self._run_session(event.offer))
            case ManifestReceived():
                self._manifest = event
            case MulticastStopped() if self._receiver:
                self._receiver.rejoin()
            case PayloadArrived():
                self._arrived.append(event)
            case UploadEnded() if event.ticket in self._uploads:
                settle(self._uploads.pop(event.ticket), event.error)

    async def _keep_time(self) -> None:
        while True:
            self._feed(lambda _: None)
            await sleep_until(self._core.poll_deadline_ns(), self._wake)

    async def _run_session(self, offer: control.Offer) -> None:
        try:
            interface = self._interface or interface_towards(offer.source, self._access.broker.host)
            with contextlib.closing(Receiver(interface, offer.group, offer.port, offer.source)) as receiver:
                self._receiver = receiver
                if receiver.buffer_size < _SMALL_BUFFER_SIZE:
                    log.warning("The receive buffer is small; `sysctl -w net.core.rmem_max=33554432` would be faster")
                async with asyncio.TaskGroup() as steps:
                    steps.create_task(listen(receiver, self._handle_datagrams))
                    steps.create_task(self._take_payloads())
                    self._feed(functools.partial(self._core.handle_joined, receiver.buffer_size))
                    await self._tasks.until(lambda: self._manifest)
                    assert self._manifest
                    await self._deliver(self._manifest, steps)
        except* XorcastError as errors:
            assert isinstance(errors.exceptions[0], XorcastError)
            self._fail(errors.exceptions[0])

    async def _deliver(self, manifest: ManifestReceived, steps: asyncio.TaskGroup) -> None:
        core, files = self._core, self._files
        async with contextlib.AsyncExitStack() as stack:
            if files is None:
                self._feed(functools.partial(core.handle_store, MemoryPackets(0, 1), Ranges(), Ranges(), Ranges()))
            else:
                store = self._store = await stack.enter_async_context(files.store(manifest, self._patterns))
                if store.file_count:
                    log.info(
                        "Receiving %s files (%.1f MB), of which %.1f MB are not here yet",
                        f"{store.file_count:,}", store.total_size / 1e6, store.needed_size / 1e6,
                    )  # fmt: skip
                sending = steps.create_task(self._send_files(files))
                await self._fill(files, store, is_prefetch=False)
                if self._prefetch:
                    self._prefetched = await stack.enter_async_context(files.prefetch_store(manifest, self._prefetch))
                    log.info("Prefetching %.1f MB", self._prefetched.needed_size / 1e6)
                    await self._fill(files, self._prefetched, is_prefetch=True)
                await sending
            self._feed(functools.partial(core.finish, None))
            await self._tasks.until(lambda: core.phase is Phase.STAYING)
            if files and files.inbox and files.inbox.unfinished and not core.wishes.stay:
                raise JobError(f"'{shown(files.inbox.unfinished[0])}' is incomplete, as its sender has gone")
            await asyncio.Event().wait()  # The stores stay open, as side information.

    async def _fill(self, files: Files, store: Store, *, is_prefetch: bool) -> None:
        core = self._core
        self._feed(
            lambda now_ns: core.handle_store(
                store, store.asked, store.wants, store.holds, now_ns, is_prefetch=is_prefetch
            )
        )
        while not store.complete:
            await self._tasks.until(lambda: store.has_work)
            await files.run(store.work)
            if store.has_damage:
                self._feed(functools.partial(core.handle_damage, *store.poll_damaged()))
            await asyncio.sleep(_WORK_PAUSE_S if core.missing else 0)

    async def _send_files(self, files: Files) -> None:
        """What has been delivered is not sent again in a later session."""
        while self._sends:
            path = self._sends[0][1]
            recipients = list(dict.fromkeys(name for name, other in self._sends if other == path))
            try:
                await upload_all(files.parts(path), functools.partial(self._upload, recipients, is_file=True))
            except JobError as error:
                if control.RESTARTED in str(error):
                    continue
                raise JobError(f"'{shown(path)}' was not delivered: {error}") from None
            self._sends = [send for send in self._sends if send[1] != path]
            log.info("Delivered '%s' to %s", shown(path), ", ".join(recipients))

    async def _take_payloads(self) -> None:
        """Confirm each payload once it is safe: on disk, or among the unread ones while those have room."""
        arrived, files = self._arrived, self._files

        def has_room() -> bool:
            return self._unread_size < _UNREAD_SIZE_MAX and len(self._unread) < _UNREAD_COUNT_MAX

        while True:
            await self._tasks.until(lambda: arrived and (arrived[0].is_file or has_room()))
            parts = []
            while arrived and arrived[0].is_file:
                payload = arrived.popleft().payload
                parts.append((payload.sender or "", payload.data))
            if parts and files is None:
                raise JobError("it was sent a file, but has no folder to put it in")
            if parts and files and files.inbox:
                await files.run(functools.partial(files.inbox.write, parts))
            count = len(parts)
            while arrived and not arrived[0].is_file and has_room():
                self._unread.append(arrived.popleft().payload)
                self._unread_size, count = self._unread_size + len(self._unread[-1].data), count + 1
            self._core.take(count)
            self._feed(lambda _: None)
