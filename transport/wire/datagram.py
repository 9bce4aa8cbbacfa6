"""Writes and parses data datagrams, a batch at a time. docs/wire-format.md defines the bytes."""

import msgspec
import numpy as np

from ...base.arrays import Ints, Slices, distinct
from ...codec import mds
from ...codec.batch import Messages, PacketReader, gather_xor
from . import loops
from .header import BEACON, DROP_REASONS
from .header import HEADER_SIZE as HEADER_SIZE
from .header import SEAL_SIZE as SEAL_SIZE
from .header import SEALED as SEALED
from .header import TERM_SIZE as TERM_SIZE
from .header import VERSION as VERSION
from .header import Stamp as Stamp

TERMS_MAX = 255
PACKET_COUNT_MAX = 1 << 8 * TERM_SIZE
IP_OVERHEAD = 28
"""The IPv4 and UDP headers."""
IPV6_EXTRA = 20
LINK_OVERHEAD = 14 + IP_OVERHEAD
"""The Ethernet, IPv4 and UDP headers, which count towards rates and airtime."""

PROBE = b"XP\x01"
"""How a probe begins."""
PROBE_COUNT = 100


def packet_size_for(mtu: int, terms: int) -> int:
    """The largest packet of which `terms` can be XORed in one unfragmented datagram."""
    return mtu - IP_OVERHEAD - size_for(0, terms)


def size_for(packet_size: int, terms: int) -> int:
    """The size of an encrypted datagram that XORs this many whole packets."""
    return HEADER_SIZE + terms * TERM_SIZE + packet_size + SEAL_SIZE


def wire_size(datagrams: Slices) -> int:
    return int(datagrams.sizes.sum()) + LINK_OVERHEAD * len(datagrams)


def beacon(stamp: Stamp) -> Slices:
    """A datagram with no message, from which clients learn what they have missed."""
    nothing = Messages(np.full(1, BEACON, np.uint8), np.zeros(2, np.int64), np.zeros(0, np.int64))
    return _with_headers(nothing, np.zeros(1, np.int64), stamp)[0]


def probes(size: int) -> Slices:
    """Datagrams outside any session, by turns small and of `size`, from which loss and MTU can be told."""
    return Slices.of([(PROBE + bytes([n])).ljust(size if n & 1 else 0, b"\0") for n in range(PROBE_COUNT)])


def count_probes(datagrams: Slices) -> int:
    long = datagrams.take(np.flatnonzero(datagrams.sizes >= len(PROBE)))
    heads = long.buffer[long.offsets[:, None] + np.arange(len(PROBE))]
    return int((heads == np.frombuffer(PROBE, np.uint8)).all(axis=1).sum())


def sequences_of(datagrams: Slices) -> Ints:
    """The sequence numbers of datagrams that are known to be valid."""
    digits = datagrams.buffer[datagrams.offsets[:, None] + np.arange(8, 14)]
    sequences: Ints = digits @ 256 ** np.arange(5, -1, -1)
    return sequences


def encode(messages: Messages, reader: PacketReader, packet_size: int, stamp: Stamp) -> tuple[Slices, Ints, Ints]:
    """Return a datagram for each message; the distinct packets in them, in order; and their sizes."""
    packets, terms = distinct(messages.packets)
    rows = np.empty((len(packets), packet_size), np.uint8)
    sizes = reader.read(packets, rows)
    datagrams, payloads = _with_headers(messages, np.maximum.reduceat(sizes[terms], messages.starts[:-1]), stamp)
    gather_xor(rows, messages.starts, terms, payloads)
    mds.scale(messages, rows, terms, payloads)
    return datagrams, packets, sizes


def _with_headers(messages: Messages, payload_sizes: Ints, stamp: Stamp) -> tuple[Slices, Slices]:
    header_sizes = HEADER_SIZE + TERM_SIZE * messages.term_counts
    datagrams = Slices.empty(header_sizes + payload_sizes)
    loops.write_headers(datagrams, messages, stamp)
    return datagrams, Slices(datagrams.buffer, datagrams.offsets + header_sizes, payload_sizes)


class Parsed(msgspec.Struct, frozen=True):
    """The valid part of a batch. `received` counts beacons too; `newest` is None if it is 0."""

    messages: Messages
    payloads: Slices
    received: int
    newest: Stamp | None
    drops: dict[str, int]


def parse(datagrams: Slices, session: int, packet_size: int, packet_count: int) -> Parsed:
    """Check each datagram. Bad ones are counted by reason; no bytes can make this raise."""
    parser = loops.Parser(datagrams, session, packet_size, packet_count)
    size = len(datagrams)
    kinds = np.empty(size, np.uint8)
    tally = np.zeros(len(DROP_REASONS) + 1, np.int64)
    starts, offsets, sizes = np.empty((3, size + 1), np.int64)
    count, newest = parser.check(kinds, starts, offsets, sizes, tally)
    messages = Messages(kinds[:count], starts[: count + 1], np.empty(starts[count], np.int64))
    payloads = Slices(datagrams.buffer, offsets[:count], sizes[:count])
    parser.read_terms(messages.starts, payloads.offsets, messages.packets)
    *dropped, received = tally.tolist()
    return Parsed(
        messages,
        payloads,
        received,
        Stamp.of(datagrams.buffer[newest : newest + HEADER_SIZE].tobytes()) if received else None,
        {reason: count for reason, count in zip(DROP_REASONS, dropped, strict=True) if count},
    )
