"""Writes and parses data datagrams, a batch at a time. docs/wire-format.md defines the bytes."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bytes, Ints, distinct, get_number, put_number
from ..base.jit import helper, kernel
from ..codec.actions import Kind
from ..codec.batch import Messages, PacketReader, Slices, gather_xor

VERSION = 1
HEADER_SIZE = 16
TERM_SIZE = 5
TERMS_MAX = 255
PACKET_COUNT_MAX = 1 << 8 * TERM_SIZE
SEAL_SIZE = 16
"""The cipher's tag. Room is left for it with or without a key, so packets are numbered alike."""
SEALED = 0x80
"""The bit that an encrypted datagram has in its kind."""
IP_OVERHEAD = 28
LINK_OVERHEAD = 14 + IP_OVERHEAD
"""The Ethernet, IPv4 and UDP headers, which count towards rates and airtime."""

PROBE, PROBE_COUNT = b"XP\x01", 100

_MAGIC = int.from_bytes(b"XC")
_BEACON = 0
_DIRECT = int(Kind.DIRECT)
_CYCLE = int(Kind.CYCLE)
_CLIQUE = int(Kind.CLIQUE)
_DROP_REASONS = ("not xorcast", "other version", "other session", "malformed")


def packet_size_for(mtu: int, terms: int) -> int:
    """The largest packet of which `terms` can be XORed in one unfragmented datagram."""
    return mtu - IP_OVERHEAD - size_for(0, terms)


def size_for(packet_size: int, terms: int) -> int:
    """The size of an encrypted datagram that XORs this many whole packets."""
    return HEADER_SIZE + terms * TERM_SIZE + packet_size + SEAL_SIZE


def wire_size(datagrams: Slices) -> int:
    return int(datagrams.sizes.sum()) + LINK_OVERHEAD * len(datagrams)


@dataclass(frozen=True)
class Stamp:
    """The header fields of a batch. Its datagrams are numbered upwards from `sequence`."""

    session: int
    sequence: int
    poll: int


def beacon(stamp: Stamp) -> Slices:
    """A datagram with no message, from which clients learn what they have missed."""
    nothing = Messages(np.full(1, _BEACON, np.uint8), np.zeros(2, np.int64), np.zeros(0, np.int64))
    return _with_headers(nothing, np.zeros(1, np.int64), stamp)[0]


def probes(size: int) -> Slices:
    """Datagrams outside any session, by turns small and of `size`, from which loss and MTU can be told."""
    return Slices.of([(PROBE + bytes([n])).ljust(size if n & 1 else 0, b"\0") for n in range(PROBE_COUNT)])


def encode(messages: Messages, reader: PacketReader, packet_size: int, stamp: Stamp) -> tuple[Slices, Ints, Ints]:
    """Return a datagram for each message; the distinct packets in them, in order; and their sizes."""
    packets, terms = distinct(messages.packets)
    rows = np.empty((len(packets), packet_size), np.uint8)
    sizes = reader.read(packets, rows)
    datagrams, payloads = _with_headers(messages, np.maximum.reduceat(sizes[terms], messages.starts[:-1]), stamp)
    gather_xor(rows, messages.starts, terms, payloads)
    return datagrams, packets, sizes


def _with_headers(messages: Messages, payload_sizes: Ints, stamp: Stamp) -> tuple[Slices, Slices]:
    header_sizes = HEADER_SIZE + TERM_SIZE * messages.term_counts
    datagrams = Slices.empty(header_sizes + payload_sizes)
    _write_headers(
        datagrams.buffer, datagrams.offsets, messages.kinds, messages.starts, messages.packets,
        stamp.session, stamp.sequence, stamp.poll,
    )  # fmt: skip
    return datagrams, Slices(datagrams.buffer, datagrams.offsets + header_sizes, payload_sizes)


@dataclass(frozen=True)
class Parsed:
    """The valid part of a batch. `received` counts beacons too; `newest` is None if it is 0."""

    messages: Messages
    payloads: Slices
    received: int
    newest: Stamp | None
    drops: dict[str, int]


def parse(datagrams: Slices, session: int, packet_size: int, packet_count: int) -> Parsed:
    """Check each datagram. Bad ones are counted by reason; no bytes can make this raise."""
    kinds, starts, packets, offsets, sizes, tally = _parse(
        datagrams.buffer, datagrams.offsets, datagrams.sizes, session, packet_size, packet_count
    )
    *dropped, sequence, poll = tally.tolist()
    return Parsed(
        Messages(kinds, starts, packets),
        Slices(datagrams.buffer, offsets, sizes),
        len(datagrams) - sum(dropped),
        Stamp(session, sequence, poll) if sequence >= 0 else None,
        {reason: count for reason, count in zip(_DROP_REASONS, dropped, strict=True) if count},
    )


@kernel("void(u1[::1], i8[::1], u1[::1], i8[::1], i8[::1], i8, i8, i8)")
def _write_headers(
    buffer: Bytes, offsets: Ints, kinds: Bytes, starts: Ints, packets: Ints, session: int, sequence: int, poll: int
) -> None:
    for message in range(len(kinds)):
        at, count = offsets[message], starts[message + 1] - starts[message]
        put_number(buffer, at, 2, _MAGIC)
        buffer[at + 2] = VERSION
        buffer[at + 3] = kinds[message]
        put_number(buffer, at + 4, 4, session)
        put_number(buffer, at + 8, 6, sequence + message)
        buffer[at + 14] = poll & 0xFF
        buffer[at + 15] = count
        for term in range(count):
            put_number(buffer, at + HEADER_SIZE + TERM_SIZE * term, TERM_SIZE, packets[starts[message] + term])


@helper
def _fault(buffer: Bytes, at: int, size: int, session: int, packet_size: int, packet_count: int) -> int:
    """The index of the reason to drop a datagram, or -1."""
    if size < 3 or get_number(buffer, at, 2) != _MAGIC:
        return 0
    if buffer[at + 2] != VERSION:
        return 1
    if size < HEADER_SIZE:
        return 3
    if get_number(buffer, at + 4, 4) != session:
        return 2
    kind, count = buffer[at + 3], get_number(buffer, at + 15, 1)
    payload_size = size - HEADER_SIZE - TERM_SIZE * count
    if kind == _BEACON:
        return -1 if count == 0 and payload_size == 0 else 3
    fits = (kind == _DIRECT and count == 1) or (kind == _CYCLE and count == 2) or (kind == _CLIQUE and count > 2)
    if not fits or not 0 < payload_size <= packet_size:
        return 3
    for term in range(count):
        if get_number(buffer, at + HEADER_SIZE + TERM_SIZE * term, TERM_SIZE) >= packet_count:
            return 3
    return -1


@kernel("Tuple((u1[::1], i8[::1], i8[::1], i8[::1], i8[::1], i8[::1]))(u1[::1], i8[::1], i8[::1], i8, i8, i8)")
def _parse(
    buffer: Bytes, offsets: Ints, sizes: Ints, session: int, packet_size: int, packet_count: int
) -> tuple[Bytes, Ints, Ints, Ints, Ints, Ints]:
    tally = np.zeros(6, np.int64)  # Drops for each reason, then the newest sequence number and its poll.
    tally[4] = -1
    kinds = np.empty(len(sizes), np.uint8)
    starts = np.zeros(len(sizes) + 1, np.int64)
    payload_offsets = np.empty(len(sizes), np.int64)
    payload_sizes = np.empty(len(sizes), np.int64)
    count = 0
    for datagram in range(len(sizes)):
        at = offsets[datagram]
        fault = _fault(buffer, at, sizes[datagram], session, packet_size, packet_count)
        if fault >= 0:
            tally[fault] += 1
            continue
        sequence = get_number(buffer, at + 8, 6)
        if sequence > tally[4]:
            tally[4], tally[5] = sequence, buffer[at + 14]
        if buffer[at + 3] != _BEACON:
            terms = get_number(buffer, at + 15, 1)
            kinds[count] = buffer[at + 3]
            starts[count + 1] = starts[count] + terms
            payload_offsets[count] = at + HEADER_SIZE + TERM_SIZE * terms
            payload_sizes[count] = at + sizes[datagram] - payload_offsets[count]
            count += 1
    packets = np.empty(starts[count], np.int64)
    for message in range(count):
        for term in range(starts[message], starts[message + 1]):
            packets[term] = get_number(
                buffer, payload_offsets[message] - TERM_SIZE * (starts[message + 1] - term), TERM_SIZE
            )
    return kinds[:count], starts[: count + 1], packets, payload_offsets[:count], payload_sizes[:count], tally
