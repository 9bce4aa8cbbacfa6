"""Runs a station's core on the event loop: feeds it control messages and the time, and sends what it hands out."""

import asyncio
import itertools
import secrets
import time
from collections.abc import Set
from dataclasses import dataclass

from ...base.errors import JobError
from ...codec.batch import Slices
from ...content.formats.entries import shown
from ...content.source.library import Library
from ...content.source.packing import Job
from ...transport.mqtt.broker import Broker
from ...transport.mqtt.link import ControlLink
from ...transport.multicast import Sender
from ...transport.recording import Recorder
from ...transport.sealing import Seal
from ...transport.tasks import Tasks, settle, sleep_until
from ..core.admission import Identity
from ..core.log import log
from ..core.protocol import StationCore
from ..core.transmitter import Schedule
from .packing import Workers
from .publisher import Publisher, describe

_BROKER_TIMEOUT_S = 10
_PATHS_SHOWN = 5


@dataclass(frozen=True, kw_only=True)
class Network:
    """Where a station's messages and datagrams go. It is the same for all its sessions."""

    broker: Broker
    sender: Sender
    interface_name: str
    group: str
    port: int
    seal: Seal
    recorder: Recorder


class Driver:
    """It owns the current session: `core`, and the `library` that this serves."""

    def __init__(
        self, library: Library, schedule: Schedule, network: Network, tasks: Tasks, publisher: Publisher | None
    ) -> None:
        self._schedule, self._network, self._publisher = schedule, network, publisher
        self.tasks = tasks
        self.has_closed = False
        self._wake = asyncio.Event()
        self._tickets = itertools.count()
        self._deliveries: dict[int, asyncio.Future[None]] = {}
        self.library, self.core = library, self._new_core(library, None)
        self.workers = Workers(self.core.effort)

    def _new_core(self, library: Library, previous: StationCore | None) -> StationCore:
        network = self._network
        session, salt = secrets.randbits(32), secrets.token_bytes(16)
        identity = Identity(session, salt, network.sender.address, network.group, network.port)
        return StationCore(library, self._schedule, identity, network.seal, previous)

    async def connect(self) -> None:
        broker = self._network.broker
        self._link = ControlLink(broker, broker.uplink_topic, self._handle_control, self.tasks.notify)
        self.tasks.start("control", self._link.run())
        if not await self.tasks.until_within(_BROKER_TIMEOUT_S, self._link.connected.is_set):
            cause = f"cannot reach the broker at {broker} ({self._link.failure})"
            raise JobError(f"{cause}; start it, or leave out --broker")

    def begin_session(self, library: Library) -> None:
        """End the current session, and serve this library in a new one."""
        self.core.close(time.monotonic_ns(), is_final=False)
        self._flush()
        self.close_library()
        self.library, self.core = library, self._new_core(library, self.core)

    def log_serving(self) -> None:
        network = self._network
        content = describe(self.library)
        log.info("Serving %s to %s port %d on %s", content, network.group, network.port, network.interface_name)

    def close_library(self) -> None:
        for path in self.library.unreadable[:_PATHS_SHOWN]:
            log.warning("'%s' shrank or vanished while it was served", shown(path))
        self.library.close()

    async def close(self) -> None:
        """Tell the clients that the station ends."""
        self.has_closed = True
        self.core.close(time.monotonic_ns())
        self._flush()
        await self._link.flush()

    def admit(self, clients: Set[int]) -> None:
        self.core.admit(clients, time.monotonic_ns())
        self._flush()

    def submit(self, names: list[str], data: bytes) -> asyncio.Future[None]:
        """Queue a payload, and return the future of its delivery."""
        ticket = next(self._tickets)
        self._deliveries[ticket] = asyncio.get_running_loop().create_future()
        self.core.payloads.submit(names, data, ticket, time.monotonic_ns())
        self.flush_soon()
        return self._deliveries[ticket]

    def flush_soon(self) -> None:
        """Pass on the core's output once the caller yields."""
        self._wake.set()

    def _handle_control(self, data: bytes) -> None:
        if self.has_closed:
            return
        self._network.recorder.control(data)
        self.core.handle_control(data, time.monotonic_ns())
        self._flush()
        self._wake.set()

    def _flush(self) -> None:
        """Pass on all that the core has to say, but for datagrams."""
        for ticket, job in () if self.has_closed else self.core.poll_jobs(time.monotonic_ns()):
            self.tasks.start("packing", self._run_job(self.core, self.library, ticket, job))
        for client, payload in self.core.poll_control(time.monotonic_ns()):
            if self._link.publish(self._network.broker.downlink_topic(client), payload):
                self._network.recorder.control(payload, client)
        if (doubted := self.core.poll_doubted()) and self._publisher:
            self._publisher.doubt(doubted)
        for event in self.core.payloads.poll_events():
            settle(self._deliveries.pop(event.ticket), event.error)
        self.tasks.notify()

    async def _run_job(self, core: StationCore, library: Library, ticket: int, job: Job) -> None:
        result = await self.workers.run(lambda: library.packer.run(job))
        core.handle_result(ticket, result, time.monotonic_ns())
        self._flush()
        self._wake.set()

    async def send_forever(self) -> None:
        while True:
            core = self.core
            datagrams = None if self.has_closed else core.poll_datagrams(time.monotonic_ns())
            self._flush()
            if datagrams:
                self._network.recorder.datagrams(datagrams)
                await self._send(datagrams)
                core.handle_sent(time.monotonic_ns())
                await asyncio.sleep(0)
            else:
                await sleep_until(None if self.has_closed else core.poll_deadline_ns(), self._wake)

    async def _send(self, datagrams: Slices) -> None:
        sender = self._network.sender
        while datagrams := datagrams.take(slice(sent := sender.send(datagrams), None)):
            if not sent:
                loop, writable = asyncio.get_running_loop(), asyncio.Event()
                loop.add_writer(sender.socket, writable.set)
                try:
                    await writable.wait()
                finally:
                    loop.remove_writer(sender.socket)
