"""The station's asyncio shell: it feeds the core and sends what the core hands out."""

import asyncio
import contextlib
import os
import secrets
import time
from pathlib import Path
from typing import Self

from ..codec.arrays import keep_freed_memory
from ..codec.batch import Slices
from ..codec.errors import InputError, JobError, printable
from ..codec.jit import load_kernels
from ..codec.peeling import CYCLE_MAX
from ..content.index import Indexer, Tree, check_folder, user_memo_folder
from ..content.library import Library
from ..content.manifest import shown
from ..transport import datagram
from ..transport.broker import EmbeddedBroker
from ..transport.control import MANIFEST_SIZE_MAX
from ..transport.mqtt import ControlLink
from ..transport.multicast import Sender
from ..transport.network import DEFAULT_GROUP, DEFAULT_PORT, LOOPBACK, Broker, find_interface, parse_group
from ..transport.tasks import Tasks, sleep_until
from .core import Schedule, StationCore
from .policies import Policy
from .roster import CLIENTS_MAX, log
from .summary import StationSummary

_POLICIES = (Policy.RATIO, Policy.UNCODED)
# Room for each further packet number in a datagram costs about 0.017% of airtime.
_TERMS_MIN, _TERMS_USUAL_MAX = 16, 64
_PACKET_SIZE_MIN = 128
_RATE_MIN = 50e3
_BROKER_TIMEOUT_S = 10
_SKIPPED_SHOWN = 5


class Station:
    """Serves the files under `folder` for as long as its `async with` block lasts.

    The arguments are the flags of `xorcast station`; `rate` is in bits a second.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        interface: str | None = None,
        port: int = DEFAULT_PORT,
        broker: str | None = None,
        group: str = DEFAULT_GROUP,
        ttl: int | None = None,
        rate: float | None = None,
        policy: str = "ratio",
        max_cycle: int | None = None,
        max_clique: int | None = None,
        wait: int = 1,
        open: bool = False,
    ) -> None:
        self._folder = Path(folder)
        check_folder(self._folder)
        self._interface = LOOPBACK if interface is None else find_interface(interface)
        if not self._interface.is_loopback and not open:
            raise InputError(
                f"anyone on the network of {self._interface.name} could read and request these files; "
                "add --open to accept that"
            )
        if policy not in _POLICIES:
            raise InputError(f"there is no policy '{printable(policy)}'; choose {' or '.join(_POLICIES)}")
        if rate is not None and not _RATE_MIN <= rate <= 1e12:
            raise InputError("--rate is in bits a second, from 50k to 1T: for 200 Mbit/s write 200M")
        self._ttl = int(not self._interface.is_loopback) if ttl is None else ttl
        for flag, value, least, most in [
            ("--port", port, 0, 65535),
            ("--ttl", self._ttl, 0, 255),
            ("--wait", wait, 1, CLIENTS_MAX),
            ("--max-cycle", max_cycle, 1, CYCLE_MAX),
            ("--max-clique", max_clique, 1, self._terms_that_fit()),
        ]:
            if value is not None and not least <= value <= most:
                raise InputError(f"{flag} must be from {least} to {most}, not {value}")
        parse_group(group, DEFAULT_PORT)
        self._group, self._port = group, port
        self._broker = Broker.parse(broker if "://" in broker else f"mqtt://{broker}") if broker else None
        terms = max_clique or min(max(wait, _TERMS_MIN), _TERMS_USUAL_MAX, self._terms_that_fit())
        self._packet_size = datagram.packet_size_for(self._interface.mtu, max(terms, 2))
        coded = policy != "uncoded"
        self._schedule = Schedule(rate, (max_cycle or CYCLE_MAX) if coded else 1, terms if coded else 1, wait)
        self._indexer = Indexer(user_memo_folder())
        self._wake, self._finished = asyncio.Event(), asyncio.Event()
        self.address = ""
        """What clients should be given to reach this station. It is set on entering."""

    def _terms_that_fit(self) -> int:
        room = datagram.packet_size_for(self._interface.mtu, 0) - _PACKET_SIZE_MIN
        return min(room // datagram.TERM_SIZE, datagram.TERMS_MAX)

    @property
    def indexing(self) -> tuple[int, int]:
        """While entering: how many bytes are indexed, and of how many."""
        return self._indexer.done_size, self._indexer.total_size

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            broker, embedded, address = self._broker, None, self._interface.address
            if broker is None:
                embedded = stack.enter_context(contextlib.closing(EmbeddedBroker(address, self._port)))
                broker = Broker(address, embedded.port)
            group, port = parse_group(self._group, embedded.port if embedded else self._port or DEFAULT_PORT)
            self._sender = stack.enter_context(contextlib.closing(Sender(self._interface, group, port, self._ttl)))
            stack.callback(self._indexer.stop.set)
            tree, _ = await asyncio.gather(
                asyncio.to_thread(self._indexer.index, self._folder), asyncio.to_thread(load_kernels)
            )
            self._library = stack.enter_context(contextlib.closing(Library(tree, self._packet_size)))
            if len(self._library.manifest) > MANIFEST_SIZE_MAX:
                raise InputError(f"'{shown(self._folder)}' is too large for one station; serve a part of it")
            self._warn_of_skipped(tree)
            keep_freed_memory()
            self._core = StationCore(self._library, self._schedule, secrets.randbits(32), address, group, port)
            self._tasks = Tasks()
            stack.push_async_callback(self._tasks.close)
            if embedded:
                await embedded.wait_ready()
            await self._connect(broker)
            self._tasks.start("sender", self._send_forever())
            self.address = str(broker).removesuffix(f":{DEFAULT_PORT}") if embedded else broker.url
            log.info(
                "Serving %s files (%.1f MB) to group %s:%d on %s",
                f"{len(tree.manifest.files):,}", self._indexer.total_size / 1e6, group, port, self._interface.name,
            )  # fmt: skip
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        async with self._stack:
            await self._link.flush(through_broker=True)
        for path in self._library.unreadable[:_SKIPPED_SHOWN]:
            log.warning("'%s' shrank or vanished while it was served", shown(path))

    async def wait(self) -> StationSummary:
        """Return once the awaited clients have come and every client has ended, well or not."""
        await self._tasks.wait_for(self._finished)
        return self.summary()

    async def serve_forever(self) -> None:
        """Wait until cancelled, or raise the error that stops the station."""
        await self._tasks.wait_for(asyncio.Event())

    def summary(self) -> StationSummary:
        """The clients and the traffic so far."""
        return self._core.summary()

    @staticmethod
    def _warn_of_skipped(tree: Tree) -> None:
        for path, reason in sorted(tree.skipped.items())[:_SKIPPED_SHOWN]:
            log.warning("Not serving '%s': it is %s", shown(path), reason)
        if len(tree.skipped) > _SKIPPED_SHOWN:
            log.warning("Not serving %d more such paths", len(tree.skipped) - _SKIPPED_SHOWN)

    async def _connect(self, broker: Broker) -> None:
        def handle_control(data: bytes) -> None:
            self._core.handle_control(data, time.monotonic_ns())
            for client, payload in self._core.poll_control():
                self._link.publish(broker.downlink_topic(client), payload)
            self._wake.set()

        self._link = ControlLink(broker, broker.uplink_topic, handle_control)
        self._tasks.start("control", self._link.run())
        try:
            async with asyncio.timeout(_BROKER_TIMEOUT_S):
                await self._tasks.wait_for(self._link.connected)
        except TimeoutError:
            raise JobError(
                f"cannot reach the broker at {broker} ({self._link.failure}); start it, or leave out --broker"
            ) from None

    async def _send_forever(self) -> None:
        while True:
            if datagrams := self._core.poll_datagrams(time.monotonic_ns()):
                await self._send(datagrams)
                self._core.handle_sent(time.monotonic_ns())
                await asyncio.sleep(0)
                continue
            (self._finished.set if self._core.is_finished else self._finished.clear)()
            await sleep_until(self._core.poll_deadline_ns(), self._wake)

    async def _send(self, datagrams: Slices) -> None:
        while datagrams := datagrams.take(slice(sent := self._sender.send(datagrams), None)):
            if not sent:
                loop, writable = asyncio.get_running_loop(), asyncio.Event()
                loop.add_writer(self._sender.socket, writable.set)
                try:
                    await writable.wait()
                finally:
                    loop.remove_writer(self._sender.socket)
