"""Sums up a capture in one pass and in bounded memory: its hosts, and any xorcast sessions."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..codec.batch import Slices
from ..transport.control import Announcement, Datagrams, Offer, Outcome, Refusal
from ..transport.datagram import HEADER_SIZE, SEALED, TERM_SIZE
from ..transport.sealing import DatagramCipher, Seal, WrongKeyError
from .container import Capture
from .layers import address_text, find_ip
from .sifting import Control, Datagram, Sifter

KINDS = ("beacon", "direct", "cycle", "clique")
_CYCLE = KINDS.index("cycle")
_HOSTS_MAX, _SESSIONS_MAX, _CLIENTS_MAX = 100_000, 1000, 4096
_WINDOW = 1 << 16
_BUCKETS_MAX = 400

Lister = Callable[[float, int, int, str, list[int] | None], None]
"""Takes a datagram's time, session, sequence number, kind, and packets unless they are encrypted."""


@dataclass
class _Session:
    source: str = ""
    group: str = ""
    port: int = 0
    is_sealed: bool = False
    cipher: DatagramCipher | None = None
    names: dict[int, str] = field(default_factory=dict)
    outcomes: dict[int, str] = field(default_factory=dict)
    messages: list[int] = field(default_factory=lambda: [0] * 4)
    terms: int = 0
    linked: int = 0
    """Cycle messages that go on from the one before, in the same frame."""
    link: bytes = b""
    size: int = 0
    first: int = -1
    last: int = -1
    gaps: int = 0
    duplicates: int = 0
    unread: int = 0
    seen: bytearray = field(default_factory=lambda: bytearray(_WINDOW))

    def is_new(self, sequence: int) -> bool:
        if sequence > self.last:
            if self.last < 0:
                self.first = sequence
            elif sequence > self.last + 1:
                self.gaps += 1
                start = (self.last + 1) % _WINDOW
                count = min(sequence - self.last - 1, _WINDOW)
                head = min(count, _WINDOW - start)
                self.seen[start : start + head], self.seen[: count - head] = bytes(head), bytes(count - head)
            self.last = sequence
        elif self.last - sequence >= _WINDOW or self.seen[sequence % _WINDOW]:
            self.duplicates += 1
            return False
        self.first = min(self.first, sequence)
        self.seen[sequence % _WINDOW] = 1
        return True

    def record(self, number: int) -> dict[str, Any]:
        beacons, direct, cycle, clique = self.messages
        slots = direct + cycle + clique
        packets = self.terms - self.linked
        is_known = not self.unread
        return {
            "session": f"{number:08x}",
            "source": self.source,
            "group": self.group,
            "port": self.port,
            "encrypted": self.is_sealed,
            "clients": [
                {"name": name, "outcome": self.outcomes.get(c, "unfinished")} for c, name in self.names.items()
            ],
            "datagrams": slots + beacons,
            "bytes": self.size,
            "slots": slots,
            "uncoded_slots": packets if is_known else None,
            "coding_gain": packets / slots if slots and is_known else None,
            "frames": {"direct": direct, "cycle": cycle - self.linked if is_known else None, "clique": clique},
            "gaps": self.gaps,
            "missing": self.last - self.first + 1 - slots - beacons if self.last >= 0 else 0,
            "duplicates": self.duplicates,
        }


def _numbers_in(terms: bytes) -> list[int]:
    return [int.from_bytes(terms[at : at + TERM_SIZE]) for at in range(0, len(terms) - TERM_SIZE + 1, TERM_SIZE)]


class Inspection:
    def __init__(self, capture: Capture, seal: Seal, lister: Lister | None = None) -> None:
        self._seal, self._lister = seal, lister
        self._sessions: dict[int, _Session] = {}
        self._hosts: dict[bytes, list[int]] = {}
        self._skipped = Counter[str]()
        self.records = self.size = self.locked = self._opened = 0
        self._origin_ns: int | None = None
        self._bucket_ns, self._buckets = 1_000_000, dict[int, list[int]]()
        least_ns = most_ns = time_ns = 0
        sifter = Sifter()
        for record in capture:
            self.records = self.records + 1
            self.size = self.size + len(record.data)
            if record.time_ns is not None:
                if self._origin_ns is None:
                    self._origin_ns = record.time_ns
                time_ns = record.time_ns - self._origin_ns
                least_ns, most_ns = min(least_ns, time_ns), max(most_ns, time_ns)
            sizes = self._bucket(time_ns)
            sizes[0] += len(record.data)
            if isinstance(packet := find_ip(record), str):
                self._skipped[packet] += 1
                continue
            for side, address in enumerate((packet.source, packet.destination)):
                if counts := self._hosts.get(address):
                    counts[side] += 1
                elif len(self._hosts) < _HOSTS_MAX:
                    self._hosts[address] = [1 - side, side]
            for item in sifter.sift(packet):
                if isinstance(item, Control):
                    self._handle_control(item, time_ns)
                elif kind := self._handle_datagram(item, time_ns):
                    sizes[0], sizes[kind] = sizes[0] - len(item.data), sizes[kind] + len(item.data)
        self._duration_s = (most_ns - least_ns) / 1e9
        self._warning = capture.warning

    @property
    def has_wrong_key(self) -> bool:
        return bool(self._seal and self.locked and not self._opened)

    def _bucket(self, time_ns: int) -> list[int]:
        while abs(time_ns) >= _BUCKETS_MAX * self._bucket_ns:
            old = self._buckets
            self._buckets = {}
            self._bucket_ns = 2 * self._bucket_ns
            for index, sizes in old.items():
                self._buckets[index // 2] = [
                    a + b for a, b in zip(sizes, self._buckets.get(index // 2, [0] * 4), strict=True)
                ]
        index = time_ns // self._bucket_ns
        return self._buckets.get(index) or self._buckets.setdefault(index, [0] * 4)

    def _session(self, number: int) -> _Session:
        if number in self._sessions or len(self._sessions) >= _SESSIONS_MAX:
            return self._sessions.get(number) or _Session()
        return self._sessions.setdefault(number, _Session())

    def _handle_control(self, item: Control, time_ns: int) -> None:
        try:
            message = item.read(self._seal)
        except WrongKeyError:
            self.locked += 1
            return
        self._opened += item.is_sealed
        match message:
            case Offer():
                session = self._session(message.session)
                session.source, session.group, session.port = message.source, message.group, message.port
                session.cipher = session.cipher or self._seal.for_datagrams(message.salt)
            case Announcement() if len(names := self._session(message.session).names) < _CLIENTS_MAX:
                names[message.client] = message.name
            case Outcome() if message.client in (session := self._session(message.session)).names:
                session.outcomes[message.client] = "failed" if message.error else "done"
            case Refusal() if message.client in (session := self._session(message.session)).names:
                session.outcomes[message.client] = "failed"
            case Datagrams():
                for data in message.datagrams:
                    if len(data) >= HEADER_SIZE and data[3] & ~SEALED < len(KINDS):
                        self._count(self._session(message.session), data, time_ns)

    def _handle_datagram(self, item: Datagram, time_ns: int) -> int:
        session = self._session(int.from_bytes(item.data[4:8]))
        if not session.group:
            session.source = address_text(item.packet.source)
            session.group = address_text(item.packet.destination)
            session.port = item.port
        return self._count(session, item.data, time_ns)

    def _count(self, session: _Session, data: bytes, time_ns: int) -> int:
        """Return the datagram's kind, or 0 if it is a repeat."""
        kind = data[3] & ~SEALED
        count = data[15]
        sequence = int.from_bytes(data[8:14])
        follows = sequence == session.last + 1
        if not session.is_new(sequence):
            return 0
        session.messages[kind] += 1
        session.terms = session.terms + count
        session.size = session.size + len(data)
        terms: bytes | None = data[HEADER_SIZE : HEADER_SIZE + TERM_SIZE * count]
        if data[3] & SEALED:
            session.is_sealed, terms = True, None
            if (
                session.cipher
                and (kind == _CYCLE or self._lister)
                and (opened := session.cipher.open(Slices.of([data]))[0])
            ):
                terms = opened[0][HEADER_SIZE : HEADER_SIZE + TERM_SIZE * count]
        if kind == _CYCLE:
            session.unread += terms is None or len(terms) < 2 * TERM_SIZE
            session.linked += bool(terms and follows and terms[:TERM_SIZE] == session.link)
        session.link = terms[TERM_SIZE:] if kind == _CYCLE and terms else b""
        if self._lister:
            packets = None if terms is None else _numbers_in(terms)
            self._lister(time_ns / 1e9, int.from_bytes(data[4:8]), sequence, KINDS[kind], packets)
        return kind

    def record(self) -> dict[str, Any]:
        hosts = sorted(self._hosts.items(), key=lambda item: -sum(item[1]))
        return {
            "records": self.records,
            "captured_bytes": self.size,
            "duration_s": self._duration_s,
            "hosts": [
                {"address": address_text(a), "sent": sent, "received": received} for a, (sent, received) in hosts
            ],
            "without_ip": dict(self._skipped),
            "sessions": [session.record(number) for number, session in self._sessions.items()],
            "warning": self._warning,
        }

    def rates(self) -> dict[str, list[tuple[float, float]]]:
        """Megabits a second over time, for each kind of action and for all else."""
        indexes = range(min(self._buckets, default=0), max(self._buckets, default=0) + 2)
        step_s = self._bucket_ns / 1e9
        return {
            label: [(index * step_s, self._buckets.get(index, [0] * 4)[kind] * 8e-6 / step_s) for index in indexes]
            for kind, label in ((1, "direct"), (2, "cycle"), (3, "clique"), (0, "headers and all else"))
            if not kind or any(sizes[kind] for sizes in self._buckets.values())
        }
