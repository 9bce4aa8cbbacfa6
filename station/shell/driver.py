"""Runs a station's core on the event loop: feeds it control messages and the time, and sends what it hands out."""

import asyncio
import secrets
import time
from collections.abc import Callable, Set
from typing import TYPE_CHECKING

import msgspec

from ...base.arrays import Slices
from ...base.clock import MILLISECOND_NS
from ...base.errors import JobError
from ...base.text import printable
from ...content.disk.overlap import marks_of
from ...content.formats.entries import shown
from ...content.formats.packs import Job
from ...content.source.library import Library
from ...transport.crypto.pairing import is_pairing, pause_after
from ...transport.crypto.sealing import Seal
from ...transport.mqtt.broker import Broker
from ...transport.mqtt.embedded import EmbeddedBroker
from ...transport.net.multicast import Sender, writable
from ...transport.pacing import Allowance
from ...transport.recording import Recorder
from ...transport.tasks import Tasks, sleep_until
from ...transport.wire import datagram
from ..core.log import log
from ..core.members.admission import Identity
from ..core.members.pairing import PairingDesk
from ..core.members.room import Room
from ..core.protocol import StationCore
from ..core.sending.transmitter import Schedule
from .packing import Workers
from .publisher import Publisher, describe

if TYPE_CHECKING:
    from ...transport.mqtt.link import ControlLink

_BROKER_TIMEOUT_S = 10
_RING_PAUSES_S = (0, 0.03, 0.03, 0.1)
_PACKET_SIZE_MIN = 128
_PATHS_SHOWN = 5
_CAUSE_LENGTH_MAX = 300
# On a fast link a slot is shorter than a turn of the event loop, so a policy that waits would leave it no rest.
_WAIT_NS_MIN = MILLISECOND_NS


class Network(msgspec.Struct, frozen=True, kw_only=True):
    """Where a station's messages and datagrams go. It is the same for all its sessions."""

    broker: Broker
    sender: Sender
    interface_name: str
    group: str
    port: int
    seal: Seal
    recorder: Recorder
    pairing: PairingDesk


class Driver:
    """It owns the current session: `core`, and the `library` that this serves."""

    def __init__(
        self,
        library: Library,
        schedule: Schedule,
        network: Network,
        room: Room,
        tasks: Tasks,
        publisher: Publisher | None,
    ) -> None:
        self._schedule, self._network, self._publisher = schedule, network, publisher
        self.tasks, self._room = tasks, room
        self.has_closed = False
        self.failure: BaseException | None = None
        """What has stopped the sending, such as an error in a user's policy."""
        self._wake = asyncio.Event()
        self._sleeps_until_ns: int | None = None
        self.on_payload_ended: Callable[[int, str | None], None] = lambda ticket, error: None
        self._complaints = Allowance(rate=0.1, burst=1)
        self._packet_size = library.packet_size
        if size_max := network.sender.size_max:
            self._fit(size_max)
        self.library = library.resized(self._packet_size)
        self.core = self._new_core(self.library, None)
        self.workers = Workers(self.core.effort)

    def _fit(self, size_max: int) -> bool:
        """Use packets whose datagrams are within this size from the next session on. Return whether they shrink."""
        packet_size = size_max - self._schedule.datagram_size(0)
        if shrinks := _PACKET_SIZE_MIN <= packet_size < self._packet_size:
            self._packet_size = packet_size
        return shrinks

    def _new_core(self, library: Library, previous: StationCore | None, *, is_draft: bool = False) -> StationCore:
        network = self._network
        release = "" if is_draft else library.release_name
        session, salt = secrets.randbits(32), secrets.token_bytes(16)
        place, marks = (network.sender.address, network.group, network.port), marks_of(library.release.root)
        identity = Identity(session, salt, *place, is_draft, release, marks)
        return StationCore(library, self._schedule, identity, network.seal, self._room, previous)

    async def connect(self, embedded: EmbeddedBroker | None) -> None:
        broker = self._network.broker
        if embedded:
            self._link: EmbeddedBroker | ControlLink = embedded
            self.tasks.start("control", embedded.run(broker.uplink_topic, self._handle_control, self))
        else:
            self._link = await self._connect_to(broker)
        self.tasks.start("doorbell", self._ring())

    async def _connect_to(self, broker: Broker) -> "ControlLink":
        from ...transport.mqtt.link import ControlLink

        link = self._link = ControlLink(broker, broker.uplink_topic, self._handle_control, self.tasks.notify)
        self.tasks.start("control", link.run())
        if not await self.tasks.until_within(_BROKER_TIMEOUT_S, link.connected.is_set):
            raise JobError(f"cannot reach the broker at {broker} ({link.failure}); start it, or leave out --broker")
        return link

    async def _ring(self) -> None:
        """Wake the clients that wait for this station."""
        for pause_s in _RING_PAUSES_S:
            await asyncio.sleep(pause_s)
            self._network.sender.send(Slices.of([datagram.PROBE]))

    def begin_session(self, library: Library, *, is_draft: bool = False) -> None:
        """End the current session, and serve this library in a new one."""
        follows_draft, clients = self.core.is_draft, self.core.next_clients
        self.core.close(time.monotonic_ns(), is_final=False)
        self._flush()
        self.close_library()
        self.library = library.resized(self._packet_size)
        self.core = self._new_core(self.library, self.core, is_draft=is_draft)
        if follows_draft or is_draft:
            self.admit(clients)

    def log_serving(self) -> None:
        network = self._network
        content = describe(self.library)
        log.info("Serving %s on %s, as release %s", content, network.interface_name, self.library.release_name)

    def close_library(self) -> None:
        for path in self.library.unreadable[:_PATHS_SHOWN]:
            log.warning("'%s' shrank or vanished while it was served", shown(path))
        self.library.close()

    async def close(self) -> None:
        """Tell the clients that the station ends."""
        if not self.has_closed:
            self.has_closed = True
            self.core.close(time.monotonic_ns())
            self._flush()
        await (self._link.hang_up() if isinstance(self._link, EmbeddedBroker) else self._link.flush())

    def admit(self, clients: Set[int]) -> None:
        self.core.admit(clients, time.monotonic_ns())
        self._flush()
        self._wake.set()

    def start_now(self) -> None:
        self.core.start_now(time.monotonic_ns())
        self._flush()
        self._wake.set()

    def flush_payloads(self) -> None:
        """As `flush_soon`; but payloads that only wait in bundles need no waking before their time."""
        core, until_ns = self.core, self._sleeps_until_ns
        if until_ns is None or core.payloads.streams.is_waiting or core.payloads.streams.due_ns < until_ns:
            self._wake.set()

    def flush_soon(self) -> None:
        """Pass on the core's output once the caller yields."""
        self._wake.set()

    @property
    def is_pairing(self) -> bool:
        self._network.pairing.handle_timer(time.monotonic_ns())
        return self._network.pairing.is_open

    def handle_pairing(self, data: bytes, address: str = "") -> None:
        """Answer after a fixed time, which hides how long the arithmetic took."""
        started_s = time.monotonic()
        if not self.has_closed and (answer := self._network.pairing.handle(data, time.monotonic_ns(), address)):
            topic, pause_s = self._network.broker.downlink_topic(answer[0]), pause_after(time.monotonic() - started_s)
            asyncio.get_running_loop().call_later(pause_s, self._link.publish, topic, answer[1])

    def _handle_control(self, data: bytes) -> None:
        if self.has_closed:
            return
        if is_pairing(data):
            self.handle_pairing(data)
            return
        self._network.recorder.control(data)
        self.core.handle_control(data, now_ns := time.monotonic_ns())
        self.core.payloads.streams.note_busy(time.monotonic_ns() - now_ns)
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
        for ticket, error in self.core.outbox.poll_ended():
            self.on_payload_ended(ticket, error)
        self.tasks.notify()

    async def _run_job(self, core: StationCore, library: Library, ticket: int, job: Job) -> None:
        result = await self.workers.run(lambda: library.packer.run(job))
        core.handle_result(ticket, result, time.monotonic_ns())
        self._flush()
        self._wake.set()

    def start_sending(self) -> None:
        self.tasks.start("sender", self._send_forever()).add_done_callback(self._close_if_failed)

    def _close_if_failed(self, sender: asyncio.Task[None]) -> None:
        """Without a sender, the clients and the program's deliveries would wait in vain."""
        if sender.cancelled() or self.has_closed:
            return
        self.failure, self.has_closed = sender.exception(), True
        cause = printable(f"{type(self.failure).__name__}: {self.failure}"[:_CAUSE_LENGTH_MAX])
        self.core.close(time.monotonic_ns(), cause=f"the station has stopped ({cause})")
        self._flush()

    def _deadline_ns(self) -> int | None:
        deadline_ns = None if self.has_closed else self.core.poll_deadline_ns()
        if deadline_ns is not None and self.core.keeps_waiting:
            return max(deadline_ns, time.monotonic_ns() + _WAIT_NS_MIN)
        return deadline_ns

    async def _send_forever(self) -> None:
        while True:
            self._resize_if_due()
            core, now_ns = self.core, time.monotonic_ns()
            datagrams = None if self.has_closed else core.poll_datagrams(now_ns)
            self._flush()
            if datagrams:
                self._network.recorder.datagrams(datagrams)
                await self._send(datagrams)
                core.handle_sent(time.monotonic_ns())
            core.payloads.streams.note_busy(time.monotonic_ns() - now_ns)
            if datagrams:
                await asyncio.sleep(0)
            else:
                self._sleeps_until_ns = self._deadline_ns()
                await sleep_until(self._sleeps_until_ns, self._wake)

    def _resize_if_due(self) -> None:
        """A new session would end a pipe, and fail the payloads on their way. Their clients have unicast meanwhile."""
        core, size = self.core, self.core.sizer.smaller_size
        if size and not (self.has_closed or core.has_payloads or core.pipe_group) and self._fit(size):
            log.warning("Only datagrams of up to %s bytes reach every client; going on with those", f"{size:,}")
            if not core.is_draft:
                self.begin_session(self.library)

    async def _send(self, datagrams: Slices) -> None:
        sender = self._network.sender
        while (sent := sender.send(datagrams)) < len(datagrams):
            datagrams = datagrams.take(slice(sent, None))
            if not sent:
                await writable(sender.socket)
        if sender.failure and self._complaints.permits(time.monotonic_ns()):
            log.warning("The station %s; it keeps trying", sender.failure)
