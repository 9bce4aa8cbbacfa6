"""A station and its clients on virtual time, for a test to drive step by step."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..analysis.dynamic.traffic import Traffic
from ..base.arguments import naming_arguments
from ..base.clock import SECOND_NS
from ..base.errors import InputError, JobError, check_range
from ..base.text import printable
from ..client.core.events import Payload
from ..client.core.lifecycle import Phase
from ..client.core.protocol import ClientCore
from ..station.core.members.roster import CLIENTS_MAX
from ..station.core.payloads.relay import GRACE_NS
from ..station.core.sending.schedule import Source
from ..station.core.settings import Settings
from ..station.core.summary import StationSummary
from ..station.selector.policies import OwnPolicy
from ..transport.channel.assignment import Channels, assign
from ..transport.channel.words import Conditions
from ..transport.wire import control
from .cell import Radio
from .engine import Engine, Host, quietly
from .network import Medium
from .setting import DELAY_MS, with_delay
from .stores import CheckedStore, MemorySource, SharedPacks
from .trial import PORT_RATE
from .workloads import ETHERNET_MTU, Folder

if TYPE_CHECKING:
    from ..content.source.library import Library


_SECONDS_MAX = 10**8


@dataclass(kw_only=True)
class Receipt:
    """What has become of a payload so far."""

    done: bool = False
    """Whether the delivery has ended, well or not."""
    error: str | None = None
    """Why some recipient has not confirmed it."""


class _Send(NamedTuple):
    """A payload that waits for its turn, as a program waits in `await send(...)`."""

    names: list[str]
    data: bytes
    receipt: Receipt
    due_ns: int
    """When the payload ceases to wait for its recipients."""


class WorldClient:
    """One run of a client in a `World`, from `World.join`."""

    name: str
    received: list[Payload]
    """The payloads that its program has been given, in order."""
    on_payload: Callable[[Payload], object] | None
    """A function to call with each payload. It may send, but not let time pass."""

    def _attach(self, world: "World", host: Host) -> None:
        self._world, self._engine, self._host = world, world._engine, host
        self.name = host.core.name
        self.received = []
        self.on_payload = None
        self._sends = deque[_Send]()
        self._receipts: dict[int, Receipt] = {}
        host.on_payload = self._take

    def _take(self, payload: Payload) -> None:
        self.received.append(payload)
        if on_payload := self.on_payload:  # Outside the core, so that its errors reach the test.
            self._engine.later(0, lambda: on_payload(payload))

    @property
    def is_running(self) -> bool:
        """False once the client has left, died or failed."""
        return self._host.running and self._host.core.phase is not Phase.ENDED

    @property
    def has_files(self) -> bool:
        """Whether the client has joined, and has got all of the world's source, if there is one."""
        store = self._host.store
        return isinstance(store, CheckedStore) and store.source is self._world._source and store.complete

    @property
    def error(self) -> str | None:
        """Why the client has failed, if it has."""
        return self._host.core.error

    def send(self, to: str | Iterable[str], payload: control.Data) -> Receipt:
        """Relay a payload to other clients."""
        self._check_running()
        return self._world._queue(self._sends, control.checked_recipients(to), payload)

    def hold(self, payload: control.Data) -> None:
        """Keep these bytes as side information. What the station is given to send next waits until it knows."""
        self._check_running()
        self._engine.hold(self._host, control.checked_payload(payload))

    def release(self, payload: control.Data) -> None:
        """Undo `hold`."""
        self._engine.hold(self._host, control.checked_payload(payload), False)

    def change(self, channel: Channels = None, *, uplink: Channels = None) -> None:
        """Give the client another channel, another way back, or both. The empty string is a perfect one."""
        port = self._host.port
        changes = [(port.down, channel, "channel"), (port.up, uplink, "uplink")]
        parsed = [(link, _conditions(self.name, words, what)) for link, words, what in changes if words is not None]
        for link, conditions in parsed:
            link.change(conditions)

    def leave(self) -> None:
        """End the client in good order."""
        with quietly():
            self._engine.leave(self._host)

    def kill(self) -> None:
        """End the client without warning, as a crash does."""
        if self.is_running:
            self._engine.kill(self._host)

    def _check_running(self) -> None:
        if not self.is_running:
            raise JobError(f"'{printable(self.name)}' has ended; join again to go on")

    def _pump(self) -> None:
        """Upload what can go, and take the receipts that have come."""
        core = self._host.core
        while self._sends and self.is_running and core.phase.is_joined:
            names, data, receipt, _ = self._sends[0]
            if not core.payloads.uploads.has_room_for(names):
                break
            self._receipts[self._engine.upload(self._host, names, data)] = receipt
            self._sends.popleft()
        _fill_receipts(self._receipts, self._host.receipts)
        if not self.is_running:
            _abandon(self._receipts, "the client has ended", self._sends)


@naming_arguments
class World:
    """A real station's core and its clients' cores, in which time passes only when it is told to.

    The station sends payloads, and serves the file or folder `source`, if any, to each client that joins. `cell` puts
    all traffic on one Wi-Fi channel. The other arguments are those of `xorcast.station.Station`. The same `seed` and
    the same calls give the same events.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | None = None,
        *,
        cell: str | None = None,
        rate: float | None = None,
        slot_rate: float | None = None,
        policy: str | OwnPolicy = "ratio",
        traffic: Traffic | None = None,
        max_cycle: int | None = None,
        max_clique: int | None = None,
        hold_ms: float = 0,
        wait: int = 1,
        seed: int = 0,
    ) -> None:
        check_range("seed", seed, 0, 1 << 63)
        check_range("wait", wait, 1, CLIENTS_MAX)
        settings = Settings(rate, slot_rate, policy, traffic, max_cycle, max_clique, wait, hold_ms)
        schedule, packet_size = settings.resolve(ETHERNET_MTU, seed=seed)
        self._packet_size = packet_size
        self._packs: dict[Source, SharedPacks] = {}
        """The packs of each library that has been served."""
        self._source: Source
        if source is None:
            self._source = MemorySource(0, packet_size, np.random.default_rng(seed))
        else:
            self._source = self._index(source)
        radio = None if cell is None else Radio.parse(cell)
        slot_ns = round(SECOND_NS / slot_rate) if slot_rate else 0
        medium = Medium(radio, slot_ns, None if slot_rate else max(PORT_RATE, rate or 0))
        # Any channel may come to flip bits, and only a key lets clients tell.
        self._engine = Engine(self._source, schedule, seed, key=bytes(32), medium=medium)
        self._engine.on_packed = lambda packed: self._packs[self._engine.succession.source].note_made(packed)
        self._clients: list[WorldClient] = []
        self._sends = deque[_Send]()
        self._receipts: dict[int, Receipt] = {}
        self._is_running = False

    @property
    def now_s(self) -> float:
        """The virtual time, in seconds from the world's start."""
        return self._engine.now_ns / SECOND_NS

    def join(self, name: str, channel: Channels = None, *, uplink: Channels = None) -> WorldClient:
        """Start a client. It joins as time passes. One that has the name of an ended client is its restart."""
        control.check_name(name)
        down, up = _conditions(name, channel, "channel"), _conditions(name, uplink, "uplink")
        client = WorldClient()
        client._attach(
            self, self._engine.add_client(name, lambda _: self._store_for(client._host), down, up, stays=True)
        )
        self._clients.append(client)
        return client

    def send(self, to: str | Iterable[str] | None, payload: control.Data) -> Receipt:
        """Send a payload from the station to these clients, or with None to all that are running."""
        if to is None:
            to = [client.name for client in self._clients if client.is_running]
        return self._queue(self._sends, control.checked_recipients(to), payload)

    def restart_station(self) -> None:
        """Replace the station without warning. Payloads that it had yet to deliver fail."""
        self._pump()
        _abandon(self._receipts, "the station restarted", self._sends)
        self._engine.start_station(self._source)

    def run(self, seconds: float) -> None:
        """Let this much time pass."""
        self._run(lambda: False, seconds)

    def run_until(self, condition: Callable[[], object], timeout: float = 600) -> None:
        """Let time pass until `condition()` is true. Raises JobError if that takes more than `timeout` seconds."""
        if not self._run(condition, timeout):
            raise JobError(f"the condition is still false after {timeout:g} s of virtual time")

    def settle(self, timeout: float = 600) -> None:
        """Let time pass until each running client has its files, and every payload has ended, well or not."""
        if not self._run(self._is_settled, timeout):
            raise JobError(f"the world has not settled in {timeout:g} s of virtual time")

    def summary(self) -> StationSummary:
        """The clients and the traffic so far, as the station sees them."""
        return self._engine.station.summary(self._engine.now_ns)

    def _index(self, path: str | os.PathLike[str]) -> "Library":
        from ..content.source.library import Library

        library = Library(Folder.of(path).release, self._packet_size)
        self._packs[library] = SharedPacks(library)
        return library

    def _change_source(self, path: str | os.PathLike[str]) -> None:
        """Serve this file or folder as the next release, once that interrupts nobody."""
        self._source = self._index(path)
        with quietly():
            self._engine.change_source(self._source)

    def _store_for(self, host: Host) -> CheckedStore:
        """A client keeps its store from session to session while the source stays the same. A new store is empty."""
        assert host.core.offer
        source = self._engine.sources[host.core.offer.session]
        if isinstance(host.store, CheckedStore) and host.store.source is source:
            return host.store
        if packs := self._packs.get(source):
            return CheckedStore(source, packs.library.layout.chunk_packets, packs=packs)
        return CheckedStore(source)

    def _queue(self, sends: deque[_Send], names: list[str], payload: control.Data) -> Receipt:
        sends.append(_Send(names, control.checked_payload(payload), Receipt(), self._engine.now_ns + GRACE_NS))
        return sends[-1].receipt

    def _run(self, condition: Callable[[], object], seconds: float) -> bool:
        check_range("the time", seconds, 0, _SECONDS_MAX)
        if self._is_running:
            raise InputError("time cannot pass inside on_payload, a policy or a condition")
        self._is_running = True
        agenda = self._engine.agenda
        end_ns = agenda.now_ns + round(seconds * SECOND_NS)
        try:
            with quietly():
                while True:
                    self._pump()
                    if condition():
                        return True
                    due_ns = self._sends[0].due_ns if self._sends and self._sends[0].due_ns > agenda.now_ns else end_ns
                    if agenda.step(min(due_ns, end_ns)):
                        continue
                    if agenda.now_ns >= end_ns:
                        return False
                    agenda.run_to(min(due_ns, end_ns))
        finally:
            self._is_running = False
            for packs in self._packs.values():
                packs.library.close()

    def _pump(self) -> None:
        """Submit the payloads that can go, and take the receipts that have come."""
        engine = self._engine
        while self._sends and self._can_go(self._sends[0]):
            names, data, receipt, _ = self._sends.popleft()
            self._receipts[engine.send(names, data)] = receipt
        _fill_receipts(self._receipts, engine.receipts)
        for client in self._clients:
            if client._sends or client._receipts:
                client._pump()

    def _can_go(self, send: _Send) -> bool:
        station = self._engine.station
        if not station.has_room_for(send.names):
            return False
        running = [client._host.core for client in self._clients if client.is_running]
        if any(core.name in send.names and not self._is_known(core) for core in running):
            return False  # It will join or fail.
        is_ready = station.has_started and not station.roster.why_wait_for(send.names)
        are_holds_known = not any(core.payloads.held and len(core.payloads.notes) for core in running)
        return (is_ready and are_holds_known) or self._engine.now_ns >= send.due_ns

    def _is_known(self, core: ClientCore) -> bool:
        member = self._engine.station.roster.find(core.client)
        return member is not None and member.profile.has_manifest

    def _is_settled(self) -> bool:
        if self._sends or self._receipts or self._engine.station.has_payloads:
            return False
        running = [client for client in self._clients if client.is_running]
        if any(client._sends or client._receipts or not client.has_files for client in running):
            return False
        return all(self._is_known(client._host.core) for client in running) and not self._engine.agenda.has_due


def _conditions(name: str, words: Channels, what: str) -> Conditions:
    return with_delay(assign([name], words, what)[0], DELAY_MS)


def _fill_receipts(receipts: dict[int, Receipt], outcomes: dict[int, str | None]) -> None:
    while outcomes:
        ticket, error = outcomes.popitem()
        if receipt := receipts.pop(ticket, None):
            receipt.done, receipt.error = True, error


def _abandon(receipts: dict[int, Receipt], cause: str, sends: deque[_Send]) -> None:
    for receipt in [*receipts.values(), *(send.receipt for send in sends)]:
        receipt.done, receipt.error = True, f"delivery is unconfirmed: {cause}"
    receipts.clear()
    sends.clear()
