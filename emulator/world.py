"""One station and its clients on virtual time. One seed decides everything that happens."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..base.errors import JobError, XorcastError
from ..client.core.events import ManifestReceived, Payload, PayloadArrived, SessionOffered, UploadEnded
from ..client.core.lifecycle import Phase
from ..client.core.protocol import ClientCore
from ..client.core.request import OVERHEAR_SIZE, Request
from ..codec.batch import Slices
from ..content.source.library import Library
from ..content.source.packing import Packed, Result
from ..content.target.store import Store
from ..station.core.admission import Identity
from ..station.core.gate import Gate
from ..station.core.protocol import StationCore
from ..station.core.room import Room
from ..station.core.transmitter import Schedule, Source
from ..transport import control
from ..transport.mqtt.broker import Broker
from ..transport.multicast import RECEIVE_BUFFER_SIZE
from ..transport.network import DEFAULT_GROUP, DEFAULT_PORT, LOOPBACK
from ..transport.recording import Recorder
from ..transport.sealing import Seal
from .link import Conditions, Link
from .memory import CheckedStore

# How long a survey or a pack takes. Real time would keep a seed from deciding everything.
_JOB_NS = 5_000_000

BROKER = Broker(LOOPBACK.address, DEFAULT_PORT)
Planner = Callable[[ManifestReceived], Store | CheckedStore]


@dataclass
class Host:
    core: ClientCore
    link: Link
    plan: Planner
    store: Store | CheckedStore | None = None
    running: bool = True
    """A host that is not running neither hears nor says anything."""
    connected: bool = True
    """Whether control messages get through."""
    timer_ns: int | None = None
    stays: bool = False
    """Whether it goes on taking payloads once it has its files."""
    ended_ns: int | None = None
    on_payload: Callable[[Payload], None] = lambda payload: None
    receipts: dict[int, str | None] = field(default_factory=dict)


def _is_at_rest(host: Host) -> bool:
    is_idle = host.core.phase is Phase.STAYING and not host.core.payloads.uploads.size
    return not host.running or is_idle or host.core.phase is Phase.ENDED


class Emulator:
    def __init__(self, source: Source, schedule: Schedule, seed: int, *, key: bytes | None = None) -> None:
        self._seal = Seal(key)
        self.recorder = Recorder(None, BROKER, is_station=True)
        self.receipts: dict[int, str | None] = {}
        self._tickets = itertools.count()
        self._seed, self._random = seed, np.random.default_rng(seed)
        self._schedule = schedule
        self._agenda: list[tuple[int, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._hosts: dict[int, Host] = {}
        self.now_ns = 0
        self.control_messages = self.control_size = 0
        self.start_station(source)

    def start_station(self, source: Source) -> None:
        """Replace the station by a new one, as a restart does."""
        identity = Identity(
            int(self._random.integers(1 << 32)), self._random.bytes(16), LOOPBACK.address, DEFAULT_GROUP, DEFAULT_PORT
        )
        self._source = source
        self.station = StationCore(source, self._schedule, identity, self._seal, Room(Gate(self._schedule.wait)))
        self._station_timer_ns: int | None = None

    def add_client(
        self,
        name: str,
        plan: Planner,
        conditions: Conditions,
        *,
        stays: bool = False,
        overhear_size: int = OVERHEAR_SIZE,
    ) -> Host:
        core = ClientCore(Request(name, overhear_size=overhear_size), len(self._hosts), self._seal)
        core.start(self.now_ns)
        host = self._hosts[core.client] = Host(core, Link(conditions, self._random.spawn(1)[0]), plan, stays=stays)
        self.resume(host)
        return host

    def kill(self, host: Host) -> None:
        """End a client without warning. The broker publishes its will."""
        host.running = False
        will = self._seal.seal_uplink(host.core.client, control.encode(control.Vanished(host.core.client)))
        self.later(host.link.conditions.delay_ns, partial(self._tell_station, will))

    def leave(self, host: Host) -> None:
        self._feed(host, lambda _: host.core.leave())

    def send(self, names: list[str], data: bytes) -> int:
        """Return the ticket under which the outcome will be in `receipts`."""
        ticket = next(self._tickets)
        self.station.outbox.submit(names, data, ticket, self.now_ns)
        self._at(self.now_ns, self._drain_station)
        return ticket

    def upload(self, host: Host, names: list[str], data: bytes) -> int:
        """Return the ticket under which the outcome will be in the host's `receipts`."""
        self._at(self.now_ns, partial(self._feed, host, lambda _: None))
        return host.core.upload(control.Upload(names, False, data))

    def hold(self, host: Host, data: bytes, is_held: bool = True) -> None:
        host.core.payloads.hold(data, is_held)
        self._at(self.now_ns, partial(self._feed, host, lambda _: None))

    def resume(self, host: Host) -> None:
        host.running = host.connected = True
        host.timer_ns = None
        self._feed(host, host.core.handle_connected)

    def later(self, delay_ns: int, happen: Callable[[], object]) -> None:
        self._at(self.now_ns + delay_ns, happen)

    def run_for(self, duration_ns: int) -> None:
        end_ns = self.now_ns + duration_ns
        while self._agenda and self._agenda[0][0] <= end_ns:
            self._step()
        self.now_ns = end_ns

    def run_until_ended(self, steps_max: int = 10_000_000) -> None:
        """Run until the station and every running client are done."""
        self.run_until(lambda: self.station.is_finished and all(map(_is_at_rest, self._hosts.values())), steps_max)

    def run_until(self, condition: Callable[[], object], steps_max: int = 1_000_000_000) -> None:
        for _ in range(steps_max):
            if condition() or not self._agenda:
                return
            self._step()
        raise JobError(f"the emulation with seed {self._seed} did not end in {steps_max} steps")

    def _step(self) -> None:
        self.now_ns, _, happen = heapq.heappop(self._agenda)
        happen()

    def _at(self, at_ns: int, happen: Callable[[], object]) -> None:
        heapq.heappush(self._agenda, (max(at_ns, self.now_ns), next(self._order), happen))

    def _carry_control(self, host: Host, data: bytes, deliver: Callable[[], None]) -> None:
        if host.connected:
            self.control_messages += 1
            self.control_size += len(data)
            self._at(self.now_ns + host.link.conditions.delay_ns, deliver)

    def _tell_station(self, data: bytes) -> None:
        self.recorder.control(data)
        self.station.handle_control(data, self.now_ns)
        self._drain_station()

    def _drain_station(self) -> None:
        for ticket, job in self.station.poll_jobs(self.now_ns):
            assert isinstance(self._source, Library)
            if isinstance(result := self._source.packer.run(job), Packed):
                result = result._replace(cpu_ns=_JOB_NS)
            self.later(_JOB_NS, partial(self._end_job, self.station, ticket, result))
        for client, answer in self.station.poll_control(self.now_ns):
            self.recorder.control(answer, client)
            host = self._hosts[client]
            self._carry_control(host, answer, partial(self._feed, host, partial(host.core.handle_control, answer)))
        self.receipts.update(self.station.outbox.poll_ended())
        deadline_ns = self.station.poll_deadline_ns()
        if deadline_ns is not None and (self._station_timer_ns is None or deadline_ns < self._station_timer_ns):
            self._station_timer_ns = deadline_ns
            self._at(deadline_ns, partial(self._wake_station, deadline_ns))

    def _end_job(self, station: StationCore, ticket: int, result: Result) -> None:
        station.handle_result(ticket, result, self.now_ns)
        self._drain_station()

    def _wake_station(self, timer_ns: int) -> None:
        if timer_ns != self._station_timer_ns:
            return
        self._station_timer_ns = None
        if datagrams := self.station.poll_datagrams(self.now_ns):
            self.recorder.datagrams(datagrams)
            for host in (host for host in self._hosts.values() if host.core.phase is not Phase.ENDED):
                for at_ns, arrived in host.link.carry(datagrams, self.now_ns):
                    self._at(at_ns, partial(self._receive, host, arrived))
        self._drain_station()

    def _receive(self, host: Host, datagrams: Slices) -> None:
        self._feed(host, partial(host.core.handle_datagrams, datagrams, self.now_ns))

    def _wake_client(self, host: Host, timer_ns: int) -> None:
        if timer_ns == host.timer_ns:
            host.timer_ns = None
            self._feed(host, lambda _: None)

    def _feed(self, host: Host, handle: Callable[[int], None]) -> None:
        """Do for a client's core what its shell does, with a disk that takes no time."""
        core = host.core
        if not host.running or core.phase is Phase.ENDED:
            return
        try:
            handle(self.now_ns)
            self._serve(host)
        except XorcastError as error:
            core.finish(str(error), self.now_ns)
        core.handle_timer(self.now_ns)
        if core.poll_deadline_ns() is None:
            self._serve(host)
        for data in core.poll_control():
            self._carry_control(host, data, partial(self._tell_station, data))
        deadline_ns = core.poll_deadline_ns()
        if deadline_ns is None:
            host.ended_ns = self.now_ns
        elif host.timer_ns is None or deadline_ns < host.timer_ns:
            host.timer_ns = deadline_ns
            self._at(deadline_ns, partial(self._wake_client, host, deadline_ns))

    def _serve(self, host: Host) -> None:
        core = host.core
        for event in core.poll_events():
            match event:
                case SessionOffered():
                    core.handle_joined(RECEIVE_BUFFER_SIZE, self.now_ns)
                case ManifestReceived():
                    planned = host.store = host.plan(event)
                    core.handle_store(planned, self.now_ns)
                case PayloadArrived():
                    for payload in core.payloads.unwithdrawn(event):
                        host.on_payload(payload)
                    core.take(1)
                case UploadEnded():
                    host.receipts[event.ticket] = event.error
        if core.phase is Phase.STAYING and not host.stays:
            core.leave()
        if (store := host.store) is None or core.phase is not Phase.RECEIVING:
            return
        if isinstance(store, Store):
            while store.has_work or store.has_news:
                if store.has_work:
                    store.work()
                if store.has_news:
                    core.handle_news(store.poll_news(), self.now_ns)
            if store.complete:
                core.note_failures(store.shortfall.failed)
        if store.complete:
            core.finish(None, self.now_ns)
