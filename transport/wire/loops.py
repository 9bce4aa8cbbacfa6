"""The compiled loops that write and check datagrams, and that frame them for a recording.

`check` is the first code to see bytes from the network. It reads nothing before it has checked the length.
"""

from typing import TYPE_CHECKING

from ...codec import mds
from ...codec.actions import Kind
from . import header

if TYPE_CHECKING:
    from ...base.arrays import Slices
    from ...codec.batch import Messages

try:
    import cython
except ImportError:
    from ...base import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from ...base.native import Bytes, Flag, Int, Ints, Void, copy, get_number, put_number, sum_pairs

_MAGIC = cython.declare(Int, int.from_bytes(header.MAGIC, "big"))
_VERSION = cython.declare(Int, header.VERSION)
_HEADER_SIZE = cython.declare(Int, header.HEADER_SIZE)
_TERM_SIZE = cython.declare(Int, header.TERM_SIZE)
_BEACON = cython.declare(Int, header.BEACON)
_DIRECT = cython.declare(Int, int(Kind.DIRECT))
_CYCLE = cython.declare(Int, int(Kind.CYCLE))
_CLIQUE = cython.declare(Int, int(Kind.CLIQUE))
_MDS = cython.declare(Int, mds.MDS)
_MDS_ROWS_MAX = cython.declare(Int, mds.ROWS_MAX)
_MDS_PACKETS_MAX = cython.declare(Int, mds.PACKETS_MAX)
_FOREIGN = cython.declare(Int, header.DROP_REASONS.index("not xorcast"))
_OTHER_VERSION = cython.declare(Int, header.DROP_REASONS.index("other version"))
_OTHER_SESSION = cython.declare(Int, header.DROP_REASONS.index("other session"))
_MALFORMED = cython.declare(Int, header.DROP_REASONS.index("malformed"))
_VALID = cython.declare(Int, len(header.DROP_REASONS))


def write_headers(datagrams: "Slices", messages: "Messages", stamp: header.Stamp) -> None:
    buffer: Bytes = datagrams.buffer
    offsets: Ints = datagrams.offsets
    kinds: Bytes = messages.kinds
    starts: Ints = messages.starts
    packets: Ints = messages.packets
    session: Int = stamp.session
    sequence: Int = stamp.sequence
    poll: Int = stamp.poll
    with cython.nogil:
        for message in range(len(kinds)):
            at, count = offsets[message], starts[message + 1] - starts[message]
            put_number(buffer, at, 2, _MAGIC)
            buffer[at + 2], buffer[at + 3] = _VERSION, kinds[message]
            put_number(buffer, at + 4, 4, session)
            put_number(buffer, at + 8, 6, sequence + message)
            buffer[at + 14], buffer[at + 15] = poll & 0xFF, count
            for term in range(count):
                put_number(buffer, at + _HEADER_SIZE + _TERM_SIZE * term, _TERM_SIZE, packets[starts[message] + term])


@cython.final
@cython.cclass
class Parser:
    """Reads one batch of datagrams, in two passes: `check`, and then `read_terms` once there is room for them."""

    _buffer: Bytes
    _offsets: Ints
    _sizes: Ints
    _session: Int
    _packet_size: Int
    _packet_count: Int

    def __init__(self, datagrams: "Slices", session: Int, packet_size: Int, packet_count: Int) -> None:
        self._buffer, self._offsets, self._sizes = datagrams.buffer, datagrams.offsets, datagrams.sizes
        self._session, self._packet_size, self._packet_count = session, packet_size, packet_count

    def check(self, kinds: Bytes, starts: Ints, offsets: Ints, sizes: Ints, tally: Ints) -> tuple[int, int]:
        """Describe each valid message and its payload, and count the datagrams by their verdicts in `tally`.

        Return the number of messages, and where the datagram with the highest sequence number is, or -1.
        """
        count: Int = 0
        newest: Int = -1
        sequence: Int = -1
        with cython.nogil:
            starts[0] = 0
            for datagram in range(len(self._sizes)):
                at, size = self._offsets[datagram], self._sizes[datagram]
                verdict = self._verdict(at, size)
                tally[verdict] += 1
                if verdict != _VALID:
                    continue
                if get_number(self._buffer, at + 8, 6) > sequence:
                    newest, sequence = at, get_number(self._buffer, at + 8, 6)
                if self._buffer[at + 3] != _BEACON:
                    terms = get_number(self._buffer, at + 15, 1)
                    kinds[count], starts[count + 1] = self._buffer[at + 3], starts[count] + terms
                    offsets[count] = at + _HEADER_SIZE + _TERM_SIZE * terms
                    sizes[count] = at + size - offsets[count]
                    count += 1
        return count, newest

    @cython.cfunc
    @cython.nogil
    def _verdict(self, at: Int, size: Int) -> Int:
        if size < 3 or get_number(self._buffer, at, 2) != _MAGIC:
            return _FOREIGN
        if self._buffer[at + 2] != _VERSION:
            return _OTHER_VERSION
        if size < _HEADER_SIZE:
            return _MALFORMED
        if get_number(self._buffer, at + 4, 4) != self._session:
            return _OTHER_SESSION
        kind, count = get_number(self._buffer, at + 3, 1), get_number(self._buffer, at + 15, 1)
        payload_size = size - _HEADER_SIZE - _TERM_SIZE * count
        if kind == _BEACON:
            return _VALID if count == 0 and payload_size == 0 else _MALFORMED
        is_mds: Flag = _MDS <= kind < _MDS + _MDS_ROWS_MAX and count <= _MDS_PACKETS_MAX
        if count == 0 or not (is_mds or kind == (_DIRECT if count == 1 else _CYCLE if count == 2 else _CLIQUE)):
            return _MALFORMED
        if not 0 < payload_size <= self._packet_size:
            return _MALFORMED
        for term in range(count):
            if get_number(self._buffer, at + _HEADER_SIZE + _TERM_SIZE * term, _TERM_SIZE) >= self._packet_count:
                return _MALFORMED
        return _VALID

    def read_terms(self, starts: Ints, payload_offsets: Ints, packets: Ints) -> None:
        for message in range(len(payload_offsets)):
            for term in range(starts[message], starts[message + 1]):
                at = payload_offsets[message] - _TERM_SIZE * (starts[message + 1] - term)
                packets[term] = get_number(self._buffer, at, _TERM_SIZE)


@cython.cfunc
@cython.nogil
def _put_little(blocks: Bytes, at: Int, value: Int) -> Void:
    for i in range(4):
        blocks[at + i] = value >> 8 * i & 0xFF


def fill_blocks(blocks: "Slices", headers: Bytes, protocol: Int, payloads: "Slices", time_ns: Int) -> None:
    """Make a pcapng packet block of each payload. `headers` are those of Ethernet, IP, and UDP or TCP."""
    out: Bytes = blocks.buffer
    block_offsets: Ints = blocks.offsets
    block_sizes: Ints = blocks.sizes
    buffer: Bytes = payloads.buffer
    offsets: Ints = payloads.offsets
    sizes: Ints = payloads.sizes
    is_udp: Flag = protocol == 17
    transport: Int = len(headers) - (8 if is_udp else 20)
    with cython.nogil:
        for index in range(len(sizes)):
            block, block_size, size = block_offsets[index], block_sizes[index], len(headers) + sizes[index]
            _put_little(out, block, 6)  # An enhanced packet block, of interface 0.
            _put_little(out, block + 4, block_size)
            _put_little(out, block + 12, time_ns >> 32)
            _put_little(out, block + 16, time_ns)
            _put_little(out, block + 20, size)
            _put_little(out, block + 24, size)
            _put_little(out, block + block_size - 4, block_size)
            frame = block + 28
            copy(out, frame, headers, 0, len(headers))
            copy(out, frame + len(headers), buffer, offsets[index], sizes[index])
            is_ipv4: Flag = transport == 34
            if is_ipv4:
                put_number(out, frame + 16, 2, size - 14)
                put_number(out, frame + 24, 2, 0xFFFF - sum_pairs(out, frame + 14, 20) % 0xFFFF)
            else:
                put_number(out, frame + 18, 2, size - transport)
            if is_udp:
                put_number(out, frame + transport + 4, 2, size - transport)
            addresses = 26 if is_ipv4 else 22  # They lie right before the transport header.
            total = sum_pairs(out, frame + addresses, size - addresses) + size - transport + protocol
            put_number(out, frame + transport + (6 if is_udp else 16), 2, 0xFFFF - total % 0xFFFF)
