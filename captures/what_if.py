"""Takes an ordinary capture as relay traffic, and finds what coding would have saved.

Each IP host is a user, and each unicast packet takes one slot, whatever its size. A packet that
closes a cycle of waiting ones leaves with them at once; any other waits until its hold ends.
"""

from collections import Counter, deque
from dataclasses import dataclass, field

from bitarray import bitarray

from ..analysis.static.problem import MATRIX_USERS_MAX, RelayProblem
from ..analysis.static.solver import solve
from ..base.errors import InputError
from ..codec.actions import Action
from ..codec.bits import Decoder, encode
from .container import Capture
from .layers import find_ip

_WAITING_SIZE_MAX = 2 << 30
_PACKET_COST = 300
_HOSTS_MAX = 1_000_000
_SEARCH_STEPS = 2000
_SAMPLES_MAX = 3000

Link = tuple[bytes, bytes]


@dataclass
class Savings:
    """Delays are in milliseconds, and bytes are those of the IP packets, on the downlink."""

    delivered: int = 0
    slots: int = 0
    uncoded_slots: int = 0
    bytes: int = 0
    uncoded_bytes: int = 0
    mean_delay: float = 0.0
    max_delay: float = 0.0
    verified: bool = True
    optimal: bool | None = None
    """For a batch: whether no code is shorter."""
    users: int = 0
    frames: dict[str, int] = field(default_factory=lambda: {"direct": 0, "cycle": 0, "clique": 0})
    skipped: dict[str, int] = field(default_factory=dict)


@dataclass(slots=True)
class _Packet:
    link: Link
    data: bytes
    size: int
    time_ns: int
    has_left: bool = False


class WhatIf:
    def __init__(self, hold_ns: int | None, max_cycle: int) -> None:
        """Without a `hold_ns`, the whole capture is one batch."""
        self._hold_ns, self._max_cycle = hold_ns, max_cycle
        self._waiting: dict[bytes, dict[bytes, deque[_Packet]]] = {}
        self._by_age: deque[_Packet] = deque()
        self._size = self._delay_ns = 0
        self.savings = Savings()
        self.backlogs: list[tuple[float, float]] = []
        """Samples of how many packets wait, by seconds from the first."""
        self._start_ns: int | None = None
        self._changes, self._stride = 0, 1

    def run(self, capture: Capture) -> Savings:
        savings = self.savings
        skipped = Counter[str]()
        hosts = set[bytes]()
        now_ns = 0
        for record in capture:
            if isinstance(packet := find_ip(record), str):
                skipped[packet] += 1
            elif packet.is_to_group or not any(packet.source) or packet.source == packet.destination:
                skipped["multicast or broadcast" if packet.is_to_group else "no two distinct addresses"] += 1
            else:
                now_ns = max(now_ns, record.time_ns or 0)
                if self._start_ns is None:
                    self._start_ns = now_ns
                if len(hosts) < _HOSTS_MAX:
                    hosts.update(packet[:2])
                self._arrive(_Packet(packet[:2], packet.data, packet.size, now_ns if self._hold_ns is not None else 0))
                self._note_backlog(now_ns)
        if self._hold_ns is None:
            self._clear_batch()
        self._expire(None)
        savings.mean_delay = self._delay_ns / 1e6 / max(savings.delivered, 1)
        savings.users, savings.skipped = len(hosts), dict(skipped)
        return savings

    def _note_backlog(self, now_ns: int) -> None:
        if self._changes % self._stride == 0:
            waiting = self.savings.uncoded_slots - self.savings.delivered
            self.backlogs.append(((now_ns - (self._start_ns or 0)) / 1e9, waiting))
        self._changes += 1
        if len(self.backlogs) > _SAMPLES_MAX:
            self.backlogs = self.backlogs[::3]  # An odd step keeps both rises and falls.
            self._stride *= 3

    def _arrive(self, packet: _Packet) -> None:
        if self._hold_ns is not None:
            self._expire(packet.time_ns)
        self.savings.uncoded_slots += 1
        self.savings.uncoded_bytes += packet.size
        self._size += len(packet.data) + _PACKET_COST
        if self._size > _WAITING_SIZE_MAX:
            raise InputError("more than 2 GiB of packets wait at once; give a shorter --hold, or a part of the capture")
        self._waiting.setdefault(packet.link[0], {}).setdefault(packet.link[1], deque()).append(packet)
        self._by_age.append(packet)
        # In a batch, pairs are always worth taking at once; longer cycles are left to the solver.
        size_max = min(self._max_cycle, 2) if self._hold_ns is None else self._max_cycle
        if cycle := self._shortest_cycle(packet.link, size_max):
            self._send(cycle, packet.time_ns)
        while self._by_age and self._by_age[0].has_left:
            self._by_age.popleft()

    def _expire(self, now_ns: int | None) -> None:
        while self._by_age and (now_ns is None or self._by_age[0].time_ns + (self._hold_ns or 0) < now_ns):
            if not (packet := self._by_age.popleft()).has_left:
                self._send([packet.link], packet.time_ns + (self._hold_ns or 0))
                if self._hold_ns is not None:
                    self._note_backlog(packet.time_ns + self._hold_ns)

    def _shortest_cycle(self, link: Link, size_max: int) -> list[Link] | None:
        paths, reached, steps = deque([[link]]), {link[1]}, _SEARCH_STEPS
        while paths and len(path := paths.popleft()) < size_max and steps > 0:
            onward = self._waiting.get(end := path[-1][1], {})
            if link[0] in onward:
                return [*path, (end, link[0])]
            for host in onward if len(path) + 1 < size_max else ():
                if (steps := steps - 1) > 0 and host not in reached:
                    reached.add(host)
                    paths.append([*path, (end, host)])
        return None

    def _clear_batch(self) -> None:
        from networkx import DiGraph, strongly_connected_components

        graph: DiGraph[bytes] = DiGraph([(a, b) for a, onward in self._waiting.items() for b in onward])
        self.savings.optimal = self._max_cycle >= len(graph) > 0 or not graph
        for hosts in (sorted(part) for part in strongly_connected_components(graph) if len(part) > 1):
            if len(hosts) <= min(MATRIX_USERS_MAX, self._max_cycle):
                solution = solve(
                    RelayProblem([[len(self._waiting[a].get(b, ())) for b in hosts] for a in hosts]), code="cyclic"
                )
                self.savings.optimal &= solution.slots == solution.lower_bound
                for step in (step for step in solution.steps if step.kind == "cycle"):
                    ends = [[hosts[int(number) - 1] for number in name.split(">")] for name in step.packets]
                    for _ in range(step.repeats):
                        self._send([(a, b) for a, b in ends], 0)
                continue
            self.savings.optimal = False
            for link in graph.subgraph(hosts).edges:
                while link[1] in self._waiting.get(link[0], ()):
                    if not (cycle := self._shortest_cycle(link, self._max_cycle)):
                        break
                    self._send(cycle, 0)

    def _send(self, links: list[Link], now_ns: int) -> None:
        """Each link's recipient is the next one's sender, and so holds the next packet."""
        packets, savings = [self._pop(link) for link in links], self.savings
        action = Action.cycle(range(len(packets)))
        if len(packets) > 1:
            size = max(len(packet.data) for packet in packets)
            payloads = {
                number: bitarray(buffer=packet.data.ljust(size, b"\0")) for number, packet in enumerate(packets)
            }
            sent = [(message, encode(message, payloads)) for message in action.messages]
            for number in payloads:
                held = (number + 1) % len(packets)
                decoder = Decoder(8 * size, {held: payloads[held]})
                for message, payload in sent:
                    decoder.receive(message, payload)
                savings.verified &= (
                    links[held][0] == links[number][1] and decoder.packets.get(number) == payloads[number]
                )
        savings.delivered += len(packets)
        savings.slots += len(action.messages)
        savings.bytes += sum(max(packets[number].size for number in message) for message in action.messages)
        savings.frames[action.kind.name.lower()] += 1
        for packet in packets:
            self._delay_ns += now_ns - packet.time_ns
            savings.max_delay = max(savings.max_delay, (now_ns - packet.time_ns) / 1e6)
            self._size -= len(packet.data) + _PACKET_COST
            packet.has_left, packet.data = True, b""

    def _pop(self, link: Link) -> _Packet:
        onward = self._waiting[link[0]]
        packet = onward[link[1]].popleft()
        if not onward[link[1]]:
            del onward[link[1]]
            if not onward:
                del self._waiting[link[0]]
        return packet
