"""The client's asyncio shell: sockets and the clock on the event loop, slow disk work in one thread."""

import asyncio
import contextlib
import functools
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

from ..codec.arrays import keep_freed_memory
from ..codec.errors import InputError, JobError, XorcastError
from ..codec.jit import load_kernels
from ..content.destination import Destination
from ..content.index import Indexer, Tree, check_folder, user_memo_folder
from ..content.store import Store
from ..transport import control
from ..transport.mqtt import ControlLink
from ..transport.multicast import Receiver
from ..transport.network import Broker, address_towards, find_interface
from ..transport.tasks import Tasks, sleep_until
from .core import ClientCore, Phase, SessionOffered, log

# Letting datagrams gather for a moment makes batches large enough to hide Python's cost.
# A lone datagram earns only a short pause, so sparse traffic is not held back.
_GATHER_S_EACH, _GATHER_S_MAX, _GATHER_SIZE = 0.001, 0.025, 2 << 20
_WORK_PAUSE_S = 0.02
_INDEX_FRESH_S = 5

_T = TypeVar("_T")


@dataclass(frozen=True)
class ClientProgress:
    """How far a client has come. The counts are 0 until it knows what the station serves."""

    name: str
    outcome: str
    """`done` or `failed`; before that `searching`, `joining` or `receiving`."""
    error: str | None
    files: int
    bytes_total: int
    bytes_needed: int
    """The distinct content that it did not already hold."""
    bytes_received: int
    dropped: dict[str, int]
    """Datagrams and packets that were thrown away, by reason."""


class Client:
    """Receives files from the station at `address` for as long as its `async with` block lasts.

    The arguments are the flags of `xorcast client`; `timeout` is in seconds.
    """

    def __init__(
        self,
        address: str,
        *,
        into: str | os.PathLike[str],
        name: str | None = None,
        want: Sequence[str] = (),
        cache: Sequence[str | os.PathLike[str]] = (),
        stay: bool = False,
        timeout: float = 60,
        interface: str | None = None,
    ) -> None:
        self._broker = Broker.parse(address)
        self._name = socket.gethostname()[: control.NAME_SIZE_MAX] if name is None else name
        control.check_name(self._name)
        if not 0 < timeout < 1e9:
            raise InputError(f"--timeout must be a positive number of seconds, not {timeout:g}")
        if isinstance(want, str) or isinstance(cache, str):
            raise InputError("want and cache are lists: put a single one in brackets")
        self._into, self._caches = Path(into), [Path(folder) for folder in cache]
        for folder in self._caches:
            check_folder(folder)
        self._interface = None if interface is None else find_interface(interface)
        self._want = want
        self._core = ClientCore(self._name, secrets.randbits(62), int(timeout * 1e9), stay=stay)
        self._indexer = Indexer(user_memo_folder())
        self._wake, self._delivered, self._ended = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._disk_wake = asyncio.Event()
        self._store: Store | None = None
        self._has_planned = False
        self._failure: XorcastError | None = None
        self._session: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            self._destination = stack.enter_context(contextlib.closing(Destination(self._into)))
            self._disk_thread = ThreadPoolExecutor(1, "xorcast disk")
            stack.push_async_callback(asyncio.to_thread, self._disk_thread.shutdown)
            stack.callback(self._indexer.stop.set)
            self._early_index = self._disk_thread.submit(self._index)
            await asyncio.to_thread(load_kernels, "xorcast.codec", "xorcast.content", "xorcast.transport")
            keep_freed_memory()
            client = self._core.client
            self._link = ControlLink(
                self._broker,
                self._broker.downlink_topic(client),
                lambda data: self._feed(lambda now_ns: self._core.handle_control(data, now_ns)),
                lambda: self._feed(self._core.handle_connected),
                will=control.encode(control.Vanished(client)),
            )
            self._core.start(time.monotonic_ns())
            self._tasks = Tasks()
            stack.push_async_callback(self._tasks.close)
            self._tasks.start("control", self._link.run())
            self._tasks.start("timer", self._keep_time())
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        async with self._stack:
            if not self._delivered.is_set():
                self._fail(JobError("it was interrupted"))
            await self._link.flush()

    async def wait(self) -> ClientProgress:
        """Return once all wanted files are verified and on disk. Raises XorcastError if they cannot be."""
        await self._tasks.wait_for(self._delivered)
        self._raise_failure()
        return self.progress()

    async def stay_forever(self) -> None:
        """With `stay`, follow restarts of the station until cancelled, or until a delivery fails."""
        await self._tasks.wait_for(self._ended)
        self._raise_failure()

    def progress(self) -> ClientProgress:
        """The state of the current delivery."""
        core, store = self._core, self._store
        outcomes = {Phase.SEARCHING: "searching", Phase.RECEIVING: "receiving"}
        outcome = (
            "failed" if core.error else "done" if store and store.complete else outcomes.get(core.phase, "joining")
        )
        sizes = (store.file_count, store.total_size, store.needed_size, store.received_size) if store else (0, 0, 0, 0)
        return ClientProgress(self._name, outcome, core.error, *sizes, dict(core.drops))

    def _raise_failure(self) -> None:
        if self._core.station_silent:
            if self._link.connected.is_set():
                advice = f"the broker at {self._broker} is up, so start the station, on the same channel"
            else:
                advice = f"check that it runs, and that {self._broker} can be reached ({self._link.failure})"
            raise JobError(f"{self._core.error}; {advice}")
        if self._core.error:
            raise self._failure or JobError(self._core.error)

    def _fail(self, error: XorcastError) -> None:
        self._failure = self._failure or error
        self._feed(lambda now_ns: self._core.finish(str(error), now_ns))

    def _feed(self, handle: Callable[[int], None]) -> None:
        """Give the core one input, and pass on whatever it has to say."""
        core, now_ns = self._core, time.monotonic_ns()
        deadline_ns = core.poll_deadline_ns()
        handle(now_ns)
        core.handle_timer(now_ns)
        for payload in core.poll_control():
            self._link.publish(self._broker.uplink_topic, payload)
        for event in core.poll_events():
            if isinstance(event, SessionOffered):
                if self._session:
                    self._session.cancel()
                self._manifest: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
                self._session = self._tasks.start("session", self._run_session(event.offer))
            elif not self._manifest.done():
                self._manifest.set_result(event.manifest)
        (self._delivered.set if core.phase in (Phase.STAYING, Phase.ENDED) else self._delivered.clear)()
        if core.phase is Phase.ENDED:
            self._ended.set()
        if (core.poll_deadline_ns() or 0) < (deadline_ns or 0):
            self._wake.set()

    async def _keep_time(self) -> None:
        while True:
            self._feed(lambda _: None)
            await sleep_until(self._core.poll_deadline_ns(), self._wake)

    async def _run_session(self, offer: control.Offer) -> None:
        self._store = None
        try:
            address = self._interface.address if self._interface else address_towards(offer.source)
            with contextlib.closing(Receiver(address, offer.group, offer.port)) as receiver:
                listener = self._tasks.start("receiver", self._listen(receiver))
                try:
                    self._feed(lambda now_ns: self._core.handle_joined(receiver.buffer_size, now_ns))
                    await self._deliver(offer, await self._manifest)
                finally:
                    listener.cancel()
                    await asyncio.wait([listener])
        except XorcastError as error:
            self._fail(error)

    async def _listen(self, receiver: Receiver) -> None:
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        gather_size, last_s = min(receiver.buffer_size // 4, _GATHER_SIZE), 0.0
        while True:
            datagrams, arrival_ns, more = receiver.receive()
            if not datagrams:
                readable.clear()
                loop.add_reader(receiver.socket, readable.set)
                try:
                    await readable.wait()
                finally:
                    loop.remove_reader(receiver.socket)
                continue
            try:
                self._feed(functools.partial(self._core.handle_datagrams, datagrams, arrival_ns))
            except XorcastError as error:
                self._fail(error)
            if self._store and self._store.has_work:
                self._disk_wake.set()
            passed_s, last_s = loop.time() - last_s, loop.time()
            gather_s = min(passed_s * gather_size / (int(datagrams.sizes.sum()) + 1), len(datagrams) * _GATHER_S_EACH)
            await asyncio.sleep(0 if more or gather_s < 0.001 else min(gather_s, _GATHER_S_MAX))

    async def _deliver(self, offer: control.Offer, manifest: bytes) -> None:
        stop = threading.Event()
        try:
            store = self._store = await self._on_disk(lambda: self._plan(offer, manifest, stop))
            if self._core.phase is not Phase.PLANNING:
                return
            log.info(
                "Receiving %s files (%.1f MB), of which %.1f MB are not here yet",
                f"{store.file_count:,}", store.total_size / 1e6, store.needed_size / 1e6,
            )  # fmt: skip
            self._feed(lambda now_ns: self._core.handle_store(store, store.asked, store.wants, store.holds, now_ns))
            while not store.complete:
                await asyncio.sleep(_WORK_PAUSE_S)
                while not store.has_work:
                    await sleep_until(None, self._disk_wake)
                await self._on_disk(store.work)
                if store.has_damage:
                    self._feed(functools.partial(self._core.handle_damage, *store.poll_damaged()))
            self._feed(lambda now_ns: self._core.finish(None, now_ns))
        finally:
            stop.set()
            if self._store:
                self._disk_thread.submit(self._store.close)

    def _on_disk(self, work: Callable[[], _T]) -> asyncio.Future[_T]:
        return asyncio.get_running_loop().run_in_executor(self._disk_thread, work)

    def _index(self) -> tuple[list[Tree], float]:
        return [self._indexer.index(folder) for folder in (self._into, *self._caches)], time.monotonic()

    def _plan(self, offer: control.Offer, manifest: bytes, stop: threading.Event) -> Store:
        trees, indexed_s = self._early_index.result()
        if self._has_planned or time.monotonic() - indexed_s > _INDEX_FRESH_S:
            trees, _ = self._index()
        self._has_planned = True
        return Store(manifest, offer.packet_size, offer.packet_count, self._want, self._destination, trees, stop)
