"""Takes an ordinary capture as relay traffic, and sends it through the real station.

Each IP host is a user, and holds the packets that it has sent. Each unicast packet takes one slot, whatever its size.
Unless a channel or a cell limits the rate, a slot is so short that packets meet only if the station holds them back.

Every client hears every datagram, so a client for each of a thousand hosts would take hours. A host that has nothing
on its way can do nothing for a code, though. So a host has a client only while it has packets, and then passes it on.
"""

import dataclasses
import os
from collections import Counter, OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..analysis.static.problem import MATRIX_USERS_MAX, RelayProblem
from ..analysis.static.solver import solve
from ..analysis.sweeping import Note
from ..base.arrays import Bytes, Ints
from ..base.clock import MILLISECOND_NS, SECOND_NS
from ..base.errors import InputError
from ..base.ranges import Ranges
from ..captures.files import Capture
from ..captures.layers import address_text, find_ip
from ..codec.batch import Messages
from ..station.core.members.roster import CLIENTS_MAX
from .engine import Host
from .ledger import Ledger, Waiting, check_log_size
from .results import CaptureEmulation, UserFigures
from .setting import Setting
from .stores import CheckedStore, MemorySource
from .trial import SERIAL_SIZE, Choice, Counts, Feeder, Trial, deliver_batch, user_figures

_SLOT_NS = 1000
_SIZE_MAX = 2 << 30
# The bytes of memory that a packet takes beside its data.
_PACKET_COST = 200
# Of a longer packet, which an offload has merged, only this much is carried. It still counts with its whole size.
_CARRIED_SIZE_MAX = 1500
_FIRST_CLIENTS = 8
# Time in which nothing waits is skipped, but for this much. So a capture of a week takes no longer than its packets do.
_GAP_NS_MAX = SECOND_NS // 5
_SAMPLES = 400


class _Packet(NamedTuple):
    """One unicast IP packet of the capture."""

    time_ns: int
    """The time since the first packet."""
    sender: int
    recipient: int
    data: bytes
    size: int


@dataclass(frozen=True)
class Relayed:
    """A capture's unicast packets: at their recorded times, or as one batch."""

    hosts: list[str]
    packets: list[_Packet]
    skipped: dict[str, int]
    is_batch: bool

    @staticmethod
    def of(path: str | os.PathLike[str], *, is_batch: bool) -> "Relayed":
        numbers: dict[bytes, int] = {}
        packets: list[_Packet] = []
        skipped = Counter[str]()
        first_ns = None
        now_ns = 0
        size = 0
        for record in Capture(path):
            packet = find_ip(record)
            if isinstance(packet, str):
                skipped[packet] += 1
            elif packet.is_to_group:
                skipped["multicast or broadcast"] += 1
            elif not any(packet.source) or packet.source == packet.destination:
                skipped["no two distinct addresses"] += 1
            else:
                now_ns = max(now_ns, record.time_ns or 0)
                first_ns = now_ns if first_ns is None else first_ns
                sender, recipient = (numbers.setdefault(address, len(numbers)) for address in packet[:2])
                data = packet.data[:_CARRIED_SIZE_MAX]
                packets.append(_Packet(now_ns - first_ns, sender, recipient, data, packet.size))
                size += _PACKET_COST + (_CARRIED_SIZE_MAX if is_batch else len(data))
                if size > _SIZE_MAX:
                    raise InputError("a capture's packets may take at most 2 GiB; give a part of it")
        if is_batch and len(numbers) > CLIENTS_MAX:
            raise InputError(f"--batch takes at most {CLIENTS_MAX:,} hosts, not {len(numbers):,}; use --hold instead")
        return Relayed([*map(address_text, numbers)], packets, dict(skipped), is_batch)

    def check(self, setting: Setting, choice: Choice) -> None:
        if setting.has_log:
            check_log_size(len(self.packets))

    def run(self, setting: Setting, choice: Choice, note: Note) -> CaptureEmulation:
        return (_BatchRun if self.is_batch and self.packets else _TimedRun)(self, setting, choice).run(note)


class _ByteCounter:
    """Counts IP bytes on the air, where a message is as long as its longest packet."""

    def __init__(self) -> None:
        self.sizes: dict[int, int] = {}
        """Each packet's IP size, by the station's number for it."""
        self.coded = 0
        self.uncoded = 0
        self.manifest_count = 0
        """How often the station has sent its manifest, which is no packet of the capture."""

    def note_sent(self, plan: Messages) -> None:
        if len(plan):
            packets = plan.packets.tolist()
            sizes = [self.sizes.get(packet, 0) for packet in packets]
            self.coded += int(np.maximum.reduceat(sizes, plan.starts[:-1]).sum())
            if 0 in packets:
                self.manifest_count += 1
            self.uncoded += sum(dict(zip(packets, sizes, strict=True)).values())


class _CapturedSource(MemorySource):
    """A capture's packets, as a station's source."""

    def __init__(self, packets: Sequence[_Packet]) -> None:
        self._sizes = np.array([1, *(len(packet.data) for packet in packets)])
        super().__init__(len(packets), int(self._sizes.max()), np.random.default_rng(0))
        self._sizes[0] = self.packet_size
        for row, packet in zip(self.rows[1:], packets, strict=True):
            row[:] = np.frombuffer(packet.data.ljust(self.packet_size, b"\0"), np.uint8)

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        super().read(packets, rows)
        return self._sizes[packets]


class _BatchRun:
    """Relays a capture's packets as one batch."""

    def __init__(self, relayed: Relayed, setting: Setting, choice: Choice) -> None:
        self._relayed = relayed
        self._trial = Trial(setting, choice, _CapturedSource(relayed.packets), _SLOT_NS, None)

    def run(self, note: Note) -> CaptureEmulation:
        trial, relayed, counter = self._trial, self._relayed, _ByteCounter()
        wants: list[list[int]] = [[] for _ in relayed.hosts]
        holds: list[list[int]] = [[] for _ in relayed.hosts]
        for number, packet in enumerate(relayed.packets, 1):
            wants[packet.recipient].append(number)
            holds[packet.sender].append(number)
            counter.sizes[number] = packet.size
        stores = [
            CheckedStore(trial.source, Ranges.of(np.array(wanted, np.int64)), Ranges.of(np.array(held, np.int64)))
            for wanted, held in zip(wants, holds, strict=True)
        ]
        trial.engine.watchers.append(counter.note_sent)
        with trial.recording():
            ledger = deliver_batch(trial, stores, note, stays=False)
        hosts = [
            user_figures(host.core.name, ledger, user, trial.datagrams_of(host), MILLISECOND_NS, host)
            for user, host in enumerate(trial.engine.hosts)
        ]
        counts = trial.counts()
        figures = _figures(trial, relayed, ledger, counts, counter, hosts, ledger.backlogs(_SAMPLES))
        return dataclasses.replace(figures, optimal=not ledger.backlog and counts.slots <= _fewest_slots(relayed))


def _fewest_slots(relayed: Relayed) -> int:
    """A lower bound for any code. Only packets within a strongly connected set of hosts can be saved."""
    from networkx import DiGraph, strongly_connected_components

    links = Counter((packet.sender, packet.recipient) for packet in relayed.packets)
    graph: DiGraph[int] = DiGraph(list(links))
    slots = len(relayed.packets)
    for hosts in strongly_connected_components(graph):
        if len(hosts) == 1:
            continue
        slots -= sum(links[link] for link in graph.subgraph(hosts).edges)
        if len(hosts) <= MATRIX_USERS_MAX:
            slots += solve(RelayProblem([[links[a, b] for b in hosts] for a in hosts]), code="cyclic").lower_bound
        else:  # The packets that follow any one order of the hosts form no cycle, and so take a slot each.
            slots += sum(links[a, b] for a, b in graph.subgraph(hosts).edges if a < b)
    return slots


class _TimedRun:
    """Relays a capture's packets at their recorded times."""

    def __init__(self, relayed: Relayed, setting: Setting, choice: Choice) -> None:
        self._relayed, self._setting = relayed, setting
        size = SERIAL_SIZE + max((len(packet.data) for packet in relayed.packets), default=0)
        source = MemorySource(0, size, np.random.default_rng(choice.seed))
        # A packet that comes just as another's hold ends is still in time.
        hold_ms = setting.hold_ms and setting.hold_ms + 1 / MILLISECOND_NS
        first_users = setting.users[:_FIRST_CLIENTS] or [""]
        self._trial = Trial(
            dataclasses.replace(setting, users=first_users, hold_ms=hold_ms), choice, source, _SLOT_NS, None
        )
        self._feeder = Feeder(self._trial, len(setting.users))
        self._feeder.on_arrived, self._feeder.on_delivered = self._note_arrived, self._note_delivered
        self._counter = _ByteCounter()
        self._spare = OrderedDict[Host, None]()
        """The clients whose hosts have nothing on its way, the longest idle first."""
        self._loads = Counter[int]()
        """How many packets each host has on their way, as their sender or their recipient."""
        self._datagrams = np.zeros((len(setting.users), 2), np.int64)
        """For each host, the datagrams sent and lost while it had a client."""
        self._backlogs: list[tuple[float, float]] = []
        self._stride = max(len(relayed.packets) // (4 * _SAMPLES), 1)

    def run(self, note: Note) -> CaptureEmulation:
        trial, feeder, packets = self._trial, self._feeder, self._relayed.packets
        ledger = feeder.ledger
        with trial.recording():
            if packets:
                self._send_all(note)
        ledger.close()
        for user, host in feeder.hosts.items():
            self._datagrams[user] += trial.datagrams_of(host)
        hosts = [
            user_figures(name, ledger, user, self._datagrams[user].tolist(), MILLISECOND_NS, feeder.hosts.get(user))
            for user, name in enumerate(self._setting.users)
        ]
        counts, manifests = trial.counts(), self._counter.manifest_count
        counts = counts._replace(
            slots=counts.slots - manifests,
            uncoded_slots=counts.uncoded_slots - manifests,
            frames=counts.frames | {"direct": counts.frames["direct"] - manifests},
        )
        return _figures(trial, self._relayed, ledger, counts, self._counter, hosts, self._backlogs)

    def _send_all(self, note: Note) -> None:
        trial, feeder, packets = self._trial, self._feeder, self._relayed.packets
        engine, lead_ns = trial.engine, feeder.lead_ns
        for user in range(len(trial.setting.users)):
            self._add_client(user)
        trial.run_until_joined(lambda: engine.station.has_started)
        trial.start()
        trial.skip(-lead_ns)
        engine.watchers.append(self._counter.note_sent)
        for number, packet in enumerate(packets):
            self._run_to(packet.time_ns - lead_ns)
            if engine.has_failure:
                return
            note(number / len(packets))
            for user in (packet.sender, packet.recipient):
                self._add_load(user)
            feeder.offer(packet.time_ns, [packet.recipient], [packet.sender], packet.data)
        engine.run_until(lambda: not self._loads or engine.has_failure)

    def _run_to(self, time_ns: int) -> None:
        trial, engine = self._trial, self._trial.engine
        while self._loads and not engine.has_failure and engine.agenda.step(trial.start_ns + time_ns):
            pass
        if not self._loads:
            trial.skip(max(time_ns - trial.now_ns - _GAP_NS_MAX, 0))
        if not engine.has_failure:
            engine.agenda.run_to(trial.start_ns + time_ns)

    def _add_client(self, user: int) -> Host:
        host = self._feeder.add_client(f"client {len(self._trial.engine.hosts) + 1}", self._setting.ways[user])
        self._feeder.assign(user, host)
        self._spare[host] = None
        return host

    def _add_load(self, user: int) -> None:
        """Note one more packet for a host, and give it a client if it has none."""
        feeder, trial = self._feeder, self._trial
        if user not in feeder.hosts and self._spare:
            self._reassign(next(iter(self._spare)), user)
        elif user not in feeder.hosts:
            name = self._add_client(user).core.name
            trial.run_until_joined(lambda: not trial.engine.station.roster.why_unreachable(name))
        self._spare.pop(feeder.hosts[user], None)
        self._loads[user] += 1

    def _reassign(self, host: Host, user: int) -> None:
        feeder, ways = self._feeder, self._setting.ways[user]
        earlier, datagrams = feeder.user_of[host], self._trial.datagrams_of(host)
        self._datagrams[earlier] += datagrams
        self._datagrams[user] -= datagrams
        del feeder.hosts[earlier]
        feeder.assign(user, host)
        if ways != self._setting.ways[earlier]:
            host.port.down.change(ways.down)
            host.port.up.change(ways.up)

    def _note_arrived(self, packet: int) -> None:
        serial = self._feeder.ledger.waiting[packet].serial
        self._counter.sizes[packet] = self._relayed.packets[serial].size
        self._sample(serial)

    def _note_delivered(self, waiting: Waiting) -> None:
        packet = self._relayed.packets[waiting.serial]
        for user in (packet.sender, packet.recipient):
            self._loads[user] -= 1
            if not self._loads[user]:
                del self._loads[user]
                self._spare[self._feeder.hosts[user]] = None
        self._sample(waiting.serial)

    def _sample(self, serial: int) -> None:
        if serial % self._stride == 0:
            self._backlogs.append((self._trial.now_ns / SECOND_NS, self._feeder.ledger.backlog))


def _figures(
    trial: Trial,
    relayed: Relayed,
    ledger: Ledger,
    counts: Counts,
    counter: _ByteCounter,
    hosts: Sequence[UserFigures],
    backlogs: list[tuple[float, float]],
) -> CaptureEmulation:
    return CaptureEmulation(
        **trial.common_figures(ledger, counts),
        bytes=counter.coded,
        uncoded_bytes=counter.uncoded,
        mean_delay=ledger.delay_sum_ns / max(ledger.delivered, 1) / MILLISECOND_NS,
        max_delay=ledger.longest_delay_ns / MILLISECOND_NS,
        delay_percentiles={
            percent: None if delay_ns is None else delay_ns / MILLISECOND_NS
            for percent, delay_ns in ledger.delay_percentiles_ns().items()
        },
        optimal=True if relayed.is_batch else None,
        users=len(relayed.hosts),
        hosts=tuple(hosts),
        skipped=relayed.skipped,
        backlogs=backlogs,
        packets=ledger.log.columns(relayed.hosts) if ledger.log else {},
    )
