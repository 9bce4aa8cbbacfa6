"""The station's asyncio shell: it feeds the core and sends what the core hands out."""

import asyncio
import contextlib
import itertools
import os
import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Self

from ...base.arrays import keep_freed_memory
from ...base.build import warn_if_slow
from ...base.errors import InputError, JobError, check_range
from ...base.text import counted
from ...codec.batch import Slices
from ...content.disk.walk import own_outputs
from ...content.formats.entries import shown
from ...content.formats.patterns import checked_excludes
from ...content.source.library import Library
from ...content.source.release import Release, is_stream
from ...transport import control, keys
from ...transport.mqtt.broker import Broker
from ...transport.mqtt.embedded import EmbeddedBroker
from ...transport.mqtt.link import ControlLink
from ...transport.multicast import Sender
from ...transport.network import DEFAULT_GROUP, DEFAULT_GROUP_6, DEFAULT_PORT, LOOPBACK, find_interface, parse_group
from ...transport.recording import Recorder
from ...transport.sealing import Seal
from ...transport.tasks import Tasks, settle, sleep_until
from ..core.admission import Identity
from ..core.log import log
from ..core.payloads import OWN_SIZE_MAX
from ..core.protocol import StationCore
from ..core.relay import GRACE_NS
from ..core.settings import Settings
from ..core.summary import StationSummary
from ..selector.planning import KnownTraffic
from .pipe import Pipe
from .publisher import Candidate, Publisher, describe

_BROKER_TIMEOUT_S = 10
_IPV6_EXTRA = 20
_PATHS_SHOWN = 5


class Station:
    """Serves `folder`, and the payloads given to `send`, for as long as its `async with` block lasts.

    `folder` may also be a file, a block device, a FIFO, or the string `-` for standard input. The other arguments
    are the flags of `xorcast station`. `rate` is in bits a second; `slot_rate`, in its place, is in datagrams a
    second whatever their size. `traffic` is an `xorcast.analysis.Traffic`.
    """

    address: str
    """What clients should be given to reach this station. It is empty until the station is entered."""
    key_path: Path | None
    """The file that clients need a copy of, if the key came from one."""

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        exclude: Sequence[str] = (),
        rehash: bool = False,
        interface: str | None = None,
        port: int = DEFAULT_PORT,
        broker: str | None = None,
        group: str | None = None,
        ttl: int | None = None,
        rate: float | None = None,
        slot_rate: float | None = None,
        policy: str = "ratio",
        traffic: KnownTraffic | None = None,
        max_cycle: int | None = None,
        max_clique: int | None = None,
        hold_ms: float = 0,
        wait: int = 1,
        key_file: str | os.PathLike[str] | None = None,
        open: bool = False,
        record: str | os.PathLike[str] | None = None,
    ) -> None:
        self._pipe = Pipe(folder) if folder is not None and is_stream(folder) else None
        if (excludes := checked_excludes(exclude)) and (folder is None or not os.path.isdir(folder)):
            raise InputError("--exclude needs a folder to serve")
        self._interface = LOOPBACK if interface is None else find_interface(interface)
        self._ttl = int(not self._interface.is_loopback) if ttl is None else ttl
        check_range("--port", port, 0, 65535)
        check_range("--ttl", self._ttl, 0, 255)
        self._group = group or (DEFAULT_GROUP_6 if ":" in self._interface.address else DEFAULT_GROUP)
        is_ipv6 = ":" in parse_group(self._group, DEFAULT_PORT)[0]
        mtu = self._interface.mtu - (_IPV6_EXTRA if is_ipv6 else 0)
        settings = Settings(rate, slot_rate, policy, traffic, max_cycle, max_clique, wait, hold_ms)
        self._schedule, packet_size = settings.resolve(mtu)
        self._port, self._record = port, record
        self._broker = Broker.parse(broker if "://" in broker else f"mqtt://{broker}") if broker else None
        key = keys.given_key(key_file, is_open=open)
        self.key_path = None if key_file is None else Path(key_file)
        if key is None and not open and not self._interface.is_loopback:
            key, self.key_path = keys.stored_key(), keys.stored_key_path()
        self._seal = Seal(key)
        self._publisher = None
        if folder is not None and not self._pipe:
            self._publisher = Publisher(Path(folder), excludes, own_outputs(record), packet_size, rehash=rehash)
        self._packet_size, self._watching = packet_size, asyncio.Lock()
        self._tasks, self._wake = Tasks(), asyncio.Event()
        self._tickets = itertools.count()
        self._deliveries: dict[int, asyncio.Future[None]] = {}
        self._is_open = self._has_closed = False
        self.address = ""

    async def __aenter__(self) -> Self:
        if self.address:
            raise JobError("a station runs once; make a new one")
        async with contextlib.AsyncExitStack() as stack:
            broker, embedded, address = self._broker, None, self._interface.address
            if broker is None:
                password = self._seal.broker_password
                embedded = stack.enter_context(contextlib.closing(EmbeddedBroker(address, self._port, password)))
                broker = Broker(address, embedded.port, is_embedded=True).with_login(password)
            self._broker = broker
            self._destination = parse_group(self._group, embedded.port if embedded else self._port or DEFAULT_PORT)
            self._sender = Sender(self._interface, *self._destination, self._ttl)
            stack.callback(self._sender.close)
            self._recorder = stack.enter_context(Recorder(self._record, broker, is_station=True))
            self._recorder.use_group(self._sender.address, *self._destination)
            stack.push_async_callback(self._tasks.close)
            await self._start(stack, broker, embedded)
            self.address = str(broker).removesuffix(f":{DEFAULT_PORT}") if embedded else broker.url
            self._stack, self._is_open = stack.pop_all(), True
        return self

    async def _start(self, stack: contextlib.AsyncExitStack, broker: Broker, embedded: EmbeddedBroker | None) -> None:
        """Clients are answered while the source is indexed, so that they wait for it."""
        publisher, found = self._publisher, list[Candidate]()

        async def index(publisher: Publisher) -> None:
            found.append(await asyncio.to_thread(publisher.first))
            self._tasks.notify()

        if publisher:
            stack.callback(publisher.close)
            self._tasks.start("indexer", index(publisher))
        if self._pipe:
            self._pipe.open()
            stack.callback(self._pipe.close)
        warn_if_slow()
        keep_freed_memory()
        self._begin(Library(self._pipe.release if self._pipe else Release(), self._packet_size), None)
        stack.callback(self._close_library)
        if publisher:
            self._core.admission.restrict(lambda: self.activity)
        if embedded:
            await embedded.wait_ready()
        await self._connect(broker)
        if publisher:
            await self._tasks.until(lambda: found)
            self._publish(publisher, found[0])
            self._stop_guarding()
        else:
            self._log_serving()
        self._tasks.start("sender", self._send_forever())
        if self._pipe:
            self._tasks.start("pipe", self._pump(self._pipe))

    async def __aexit__(self, *_: object) -> None:
        async with self._stack:
            self._is_open, self._has_closed = False, True
            self._core.close(time.monotonic_ns())
            self._pass_on()
            await self._link.flush()

    async def send(self, to: str | Iterable[str], payload: bytes) -> asyncio.Future[None]:
        """Queue a payload for these clients, waiting while the queue is full. Await the result for its delivery."""
        names = control.checked_recipients(to)
        data = control.checked_payload(payload)

        def absence() -> str | None:
            return next(filter(None, map(self._core.roster.why_unreachable, names)), None)

        await self._tasks.until(lambda: not self._is_open or (self._core.has_started or self._schedule.wait == 1))
        if self._is_open and absence():
            await self._tasks.until_within(GRACE_NS / 1e9, lambda: not self._is_open or not absence())
            if self._is_open and (cause := absence()):
                raise InputError(cause)
        await self._tasks.until(lambda: not self._is_open or self._core.payloads.own_size < OWN_SIZE_MAX)
        if not self._is_open:
            raise JobError("the station is closed; send inside its `async with`")
        ticket = next(self._tickets)
        self._deliveries[ticket] = asyncio.get_running_loop().create_future()
        self._core.payloads.submit(names, data, ticket, time.monotonic_ns())
        self._wake.set()
        return self._deliveries[ticket]

    async def wait(self) -> StationSummary:
        """Return once the awaited clients have come, each has its files or has failed, and no payload is left."""
        self._check_entered()
        watcher = self._tasks.start("watcher", self._watch(lambda: self._core.has_started))
        try:
            await self._tasks.until(lambda: self._is_finished or self._has_closed)
        finally:
            watcher.cancel()
        return self.summary()

    async def serve_forever(self) -> None:
        """Serve until cancelled, and take up changes to the source. A pipe is served only to its end."""
        self._check_entered()
        await self._watch(lambda: False)
        await self._tasks.until(lambda: self._pipe and self._is_finished)

    def summary(self) -> StationSummary:
        """The clients and the traffic so far."""
        self._check_entered()
        return self._core.summary()

    @property
    def indexed(self) -> tuple[int, int]:
        """How many of the source's bytes are indexed, and how many there are. Entering takes as long as this."""
        return self.activity[1:]

    @property
    def activity(self) -> tuple[str, int, int]:
        """The slow work that the source needs now, such as `indexing`, with its bytes done and in all."""
        meter = self._publisher.meter if self._publisher else None
        return (meter.activity, meter.done_size, meter.total_size) if meter else ("", 0, 0)

    @property
    def _is_finished(self) -> bool:
        if self._pipe and not self._pipe.has_ended:  # Only failures can end a pipe early.
            return self._core.is_finished and not self._core.summary().succeeded
        return self._core.is_finished

    def _check_entered(self) -> None:
        if not self.address:
            raise JobError("the station is not open; use it inside `async with`")

    def _begin(self, library: Library, previous: StationCore | None) -> None:
        identity = Identity(secrets.randbits(32), secrets.token_bytes(16), self._sender.address, *self._destination)
        self._library, self._core = library, StationCore(library, self._schedule, identity, self._seal, previous)

    def _publish(self, publisher: Publisher, candidate: Candidate) -> None:
        self._core.close(time.monotonic_ns(), is_final=False)
        self._pass_on()
        self._close_library()
        self._begin(candidate.library, self._core)
        publisher.adopt(candidate)
        self._log_serving()

    def _log_serving(self) -> None:
        log.info("Serving %s to %s port %d on %s", describe(self._library), *self._destination, self._interface.name)

    def _close_library(self) -> None:
        for path in self._library.unreadable[:_PATHS_SHOWN]:
            log.warning("'%s' shrank or vanished while it was served", shown(path))
        self._library.close()

    async def _watch(self, is_over: Callable[[], bool]) -> None:
        """Look at the source for each newcomer, and from time to time while no client is busy."""
        if not (publisher := self._publisher):
            return
        async with self._watching:
            admission = self._core.admission
            admission.restrict(lambda: self.activity)
            try:
                while not is_over():
                    await self._tasks.until_within(
                        publisher.pause_s, lambda: is_over() or (admission.waiting and not publisher.is_postponing)
                    )
                    if not self._core.is_busy:
                        self._library.close()
                    if not is_over() and (admission.waiting or self._may_restart):
                        await self._look(publisher, is_over)
            finally:
                self._stop_guarding()

    @property
    def _may_restart(self) -> bool:
        return not self._core.is_busy or not (self._core.has_started or self._core.payloads.count)

    async def _look(self, publisher: Publisher, is_over: Callable[[], bool]) -> None:
        newcomers = frozenset(self._core.admission.waiting)
        candidate, is_current = await asyncio.to_thread(publisher.poll), True
        if candidate:
            is_current = self._may_restart
            await self._tasks.until(lambda: self._may_restart or is_over())
            if is_over():
                return
            self._publish(publisher, candidate)
        if is_current and not publisher.is_postponing:
            self._core.admit(newcomers, time.monotonic_ns())
            self._pass_on()

    def _stop_guarding(self) -> None:
        self._core.admission.lift()
        if not self._has_closed:
            self._core.admit(frozenset(self._core.admission.waiting), time.monotonic_ns())
            self._pass_on()

    async def _pump(self, pipe: Pipe) -> None:
        """Read the pipe as fast as its slowest recipient takes it."""
        pipe_group = self._core.pipe_group
        assert pipe_group
        await self._tasks.until(lambda: pipe_group.has_begun)
        log.info("Sending the pipe to %s", counted(len(pipe_group.members), "client"))
        while not pipe.has_ended and pipe_group.remaining:
            pipe_group.submit(await asyncio.to_thread(pipe.read_part), pipe.size, time.monotonic_ns())
            self._wake.set()
            await self._tasks.until(lambda: pipe_group.has_room)

    async def _connect(self, broker: Broker) -> None:
        def handle_control(data: bytes) -> None:
            if self._has_closed:
                return
            self._recorder.control(data)
            self._core.handle_control(data, time.monotonic_ns())
            self._pass_on()
            self._wake.set()

        self._link = ControlLink(broker, broker.uplink_topic, handle_control, self._tasks.notify)
        self._tasks.start("control", self._link.run())
        if not await self._tasks.until_within(_BROKER_TIMEOUT_S, self._link.connected.is_set):
            cause = f"cannot reach the broker at {broker} ({self._link.failure})"
            raise JobError(f"{cause}; start it, or leave out --broker")

    def _pass_on(self) -> None:
        assert self._broker
        for client, payload in self._core.poll_control(time.monotonic_ns()):
            if self._link.publish(self._broker.downlink_topic(client), payload):
                self._recorder.control(payload, client)
        if self._publisher and (doubted := self._core.poll_doubted()):
            self._publisher.doubt(doubted)
        for event in self._core.payloads.poll_events():
            settle(self._deliveries.pop(event.ticket), event.error)
        self._tasks.notify()

    async def _send_forever(self) -> None:
        while True:
            core = self._core
            datagrams = core.poll_datagrams(time.monotonic_ns()) if self._is_open else None
            self._pass_on()
            if datagrams:
                self._recorder.datagrams(datagrams)
                await self._send(datagrams)
                core.handle_sent(time.monotonic_ns())
                await asyncio.sleep(0)
            else:
                await sleep_until(core.poll_deadline_ns() if self._is_open else None, self._wake)

    async def _send(self, datagrams: Slices) -> None:
        while datagrams := datagrams.take(slice(sent := self._sender.send(datagrams), None)):
            if not sent:
                loop, writable = asyncio.get_running_loop(), asyncio.Event()
                loop.add_writer(self._sender.socket, writable.set)
                try:
                    await writable.wait()
                finally:
                    loop.remove_writer(self._sender.socket)
