"""Traffic through the real cores: a batch that is there from the start, or packets that arrive slot by slot."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Bools, Ints
from ..base.errors import InputError, JobError, check_range
from ..base.ranges import Ranges
from ..client.core.events import Payload
from ..station.core.settings import Settings
from ..transport.network import DEFAULT_GROUP, DEFAULT_PORT, LOOPBACK
from ..transport.pacing import SECOND_NS
from ..transport.recording import Recorder
from .link import Conditions
from .memory import CheckedStore, MemorySource
from .world import BROKER, Emulator, Host

SLOT_NS = SECOND_NS // 100
# A batch has no arrivals to keep step with, so its slots are shorter, and go in bursts.
_BATCH_SLOT_NS = SECOND_NS // 10_000
_BITS_MAX, _SIZE_MAX, _CELLS_MAX = 64_000, 1 << 30, 100_000_000
_SAMPLES = 400
_SERIAL_SIZE = 8
_ANY_MTU = 9000

Packet = tuple[Sequence[int], Sequence[int]]
"""The users who want it, and those who hold it."""


@dataclass
class Measurement:
    """Times are in slots. `uncoded_slots` is what the same packets, repairs included, take one by one."""

    delivered: int = 0
    slots: int = 0
    uncoded_slots: int = 0
    mean_delay: float = 0.0
    mean_backlog: float = 0.0
    final_backlog: int = 0
    verified: bool = True
    frames: dict[str, int] = field(default_factory=dict)
    searches_cut: int = 0
    backlogs: list[tuple[float, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Experiment:
    users: Sequence[str]
    settings: Settings
    conditions: Conditions
    bits: int
    seed: int
    record: str | os.PathLike[str] | None = None
    progress: Callable[[float], None] = lambda share: None

    def __post_init__(self) -> None:
        check_range("--bits", self.bits, 1, _BITS_MAX)
        check_range("--loss", self.conditions.loss, 0, 0.95)
        check_range("--loss-burst", self.conditions.burst, 1, 1000)
        check_range("--seed", self.seed, 0, 1 << 63)

    def check_batch(self, count: int) -> None:
        if count < 1 or count * self.bits // 8 > _SIZE_MAX or count * len(self.users) > _CELLS_MAX:
            raise InputError("a batch has from 1 packet to 1 GiB, and at most 100 million packets times users")

    def batch(self, wanted: Bools, held: Bools) -> Measurement:
        """Both have a row for each user, and a column for each packet."""
        size, count = -(-self.bits // 8), wanted.shape[1]
        source = MemorySource(count, size, np.random.default_rng(self.seed), 8 * size - self.bits)
        world = self._world(source, _BATCH_SLOT_NS, 1)
        measured = Measurement()
        owed = wanted.sum(axis=0)
        stores = [
            CheckedStore(source, *(Ranges.of(np.flatnonzero(row) + 1) for row in rows))
            for rows in zip(wanted, held, strict=True)
        ]

        def note(packets: Ints) -> None:
            owed[packets - 1] -= 1
            measured.delivered += (done := int((owed[packets - 1] == 0).sum()))
            measured.mean_delay += done * (world.now_ns - started_ns) / _BATCH_SLOT_NS / count

        with world.recorder:
            hosts, before = self._join(world, stores)
            started_ns = world.now_ns
            for store in stores:
                store.on_write = note
            while measured.delivered < count and not any(host.core.error for host in hosts):
                measured.backlogs.append(((world.now_ns - started_ns) / _BATCH_SLOT_NS, count - measured.delivered))
                world.run_for(max(count // _SAMPLES, 1) * _BATCH_SLOT_NS)
                self.progress(measured.delivered / count)
            world.run_until_ended()
        measured.final_backlog = count - measured.delivered
        measured.mean_backlog = float(np.mean([backlog for _, backlog in measured.backlogs]))
        return self._close(world, hosts, before, measured)

    def live(self, arrivals: Iterable[Sequence[Packet]], slots: int, rate: float) -> Measurement:
        """`arrivals` gives each slot's packets. A serial number goes before each one's bits, to tell them apart."""
        check_range("--slots", slots, 1, 10**8)
        size, random = -(-self.bits // 8), np.random.default_rng(self.seed)
        source = MemorySource(0, _SERIAL_SIZE + size, random)
        world, measured = self._world(source, SLOT_NS, rate), Measurement()
        waiting: dict[bytes, tuple[set[int], Sequence[int], int]] = {}
        serial, backlog_sum, delay_sum = 0, 0, 0

        def receive(user: int, payload: Payload) -> None:
            nonlocal delay_sum
            if user not in waiting.get(payload.data, [()])[0]:
                raise JobError("a client delivered a wrong payload")
            wanters, holders, slot = waiting[payload.data]
            wanters.remove(user)
            if not wanters:
                del waiting[payload.data]
                measured.delivered += 1
                delay_sum += (world.now_ns - started_ns) // SLOT_NS - slot
                for holder in holders:
                    world.hold(hosts[holder], payload.data, False)

        with world.recorder:
            hosts, before = self._join(world, [CheckedStore(source, Ranges(), Ranges()) for _ in self.users])
            for user, host in enumerate(hosts):
                host.on_payload = functools.partial(receive, user)
            world.run_for(-world.now_ns % SLOT_NS + SLOT_NS // 10)
            started_ns = world.now_ns - SLOT_NS // 10
            lead = -(-self.conditions.delay_ns // (SLOT_NS // 2))
            for slot, packets in zip(range(slots), arrivals, strict=False):
                for wanters, holders in packets:
                    bits = int.from_bytes(random.bytes(size)) >> 8 * size - self.bits
                    data = serial.to_bytes(_SERIAL_SIZE) + bits.to_bytes(size)
                    serial = serial + 1
                    waiting[data] = set(wanters), holders, slot
                    for holder in holders:
                        world.hold(hosts[holder], data)
                    names = [self.users[user] for user in wanters]
                    world.later(lead * SLOT_NS // 2 + 1, functools.partial(world.send, names, data))
                backlog_sum += len(waiting)
                if slot % max(slots // _SAMPLES, 1) == 0:
                    measured.backlogs.append((slot, len(waiting)))
                    self.progress(slot / slots)
                world.run_for(SLOT_NS)
        measured.final_backlog = len(waiting)
        measured.mean_backlog = backlog_sum / slots
        measured.mean_delay = delay_sum / max(measured.delivered, 1)
        return self._close(world, hosts, before, measured)

    def _world(self, source: MemorySource, slot_ns: int, rate: float) -> Emulator:
        settings = replace(self.settings, slot_rate=SECOND_NS / slot_ns, wait=len(self.users))
        world = Emulator(source, settings.resolve(_ANY_MTU, rate, self.seed)[0], self.seed)
        world.recorder = Recorder(self.record, BROKER, is_station=True, clock_ns=lambda: world.now_ns)
        world.recorder.use_group(LOOPBACK.address, DEFAULT_GROUP, DEFAULT_PORT)
        return world

    def _join(self, world: Emulator, stores: list[CheckedStore]) -> tuple[list[Host], Measurement]:
        """Return the hosts once all have joined, and what their manifest has cost."""
        hosts = [
            world.add_client(name, store.plan, self.conditions, stays=True)
            for name, store in zip(self.users, stores, strict=True)
        ]
        world.run_until(lambda: world.station.has_started)
        summary = world.station.summary()
        return hosts, Measurement(slots=summary.slots, uncoded_slots=summary.uncoded_slots, frames=summary.frames)

    @staticmethod
    def _close(world: Emulator, hosts: list[Host], before: Measurement, measured: Measurement) -> Measurement:
        summary = world.station.summary()
        measured.slots = summary.slots - before.slots
        measured.uncoded_slots = summary.uncoded_slots - before.uncoded_slots
        measured.frames = {kind: count - before.frames[kind] for kind, count in summary.frames.items()}
        measured.searches_cut = summary.searches_cut
        measured.verified = not any(host.core.error for host in hosts)
        return measured
