"""Linux's calls that move many datagrams at once: sendmmsg and recvmmsg, with UDP_SEGMENT and UDP_GRO.

The C structures are rows of 64-bit words, as on every little-endian 64-bit Linux.
"""

import ctypes
import mmap
import os
import socket
import sys

import numpy as np

from ..base.arrays import Ints
from ..base.jit import kernel
from ..codec.batch import Slices

AVAILABLE = sys.platform == "linux" and sys.byteorder == "little" and sys.maxsize > 1 << 32

SOL_UDP, UDP_SEGMENT, UDP_GRO = 17, 103, 104
_SO_TIMESTAMPNS = 35
_SEGMENTS_MAX, _GROUP_SIZE_MAX = 64, 65487

# One row is a struct mmsghdr, then the iovec and the control messages that it points to.
_IOV, _IOV_COUNT, _CONTROL, _CONTROL_SIZE, _SIZE = 2, 3, 4, 5, 7
_HEADER_WORDS, _EXTRA_WORDS = 8, 10
_SEGMENT_TYPE = UDP_SEGMENT << 32 | SOL_UDP
_GRO_TYPE = UDP_GRO << 32 | SOL_UDP
_TIMESTAMP_TYPE = _SO_TIMESTAMPNS << 32 | 1

# The odd size keeps the slots from all falling into the same sets of the CPU's cache.
_SLOT_SIZE = 65536 + 1600
_SLOTS = 512
_BATCH_SIZE = 2 << 20

_libc = ctypes.CDLL(None, use_errno=True) if AVAILABLE else None


def _call(name: str, sock: socket.socket, headers: Ints) -> int:
    function = getattr(_libc, name)
    count: int = function(sock.fileno(), ctypes.c_void_p(headers.ctypes.data), len(headers), 0, None)
    if count < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return count


def send(sock: socket.socket, datagrams: Slices, *, segment: bool) -> int:
    """Send on a connected socket, and return how many datagrams it took. They must lie end to end."""
    headers = np.zeros((len(datagrams), _HEADER_WORDS), np.int64)
    extras = np.empty((len(datagrams), _EXTRA_WORDS), np.int64)
    ends = _group(
        headers, extras, extras.ctypes.data, datagrams.buffer.ctypes.data + datagrams.offsets, datagrams.sizes,
        _SEGMENTS_MAX if segment else 1,
    )  # fmt: skip
    return int(ends[_call("sendmmsg", sock, headers[: len(ends)]) - 1])


@kernel("i8[::1](i8[:, ::1], i8[:, ::1], i8, i8[::1], i8[::1], i8)")
def _group(headers: Ints, extras: Ints, extras_address: int, addresses: Ints, sizes: Ints, most: int) -> Ints:
    """Describe runs of datagrams of one size, of which the last may be shorter. Return where each ends."""
    ends = np.empty(len(sizes), np.int64)
    start = count = 0
    while start < len(sizes):
        size = total = sizes[start]
        stop = start + 1
        while stop < min(len(sizes), start + most) and sizes[stop] <= size == sizes[stop - 1]:
            if total + sizes[stop] > _GROUP_SIZE_MAX:
                break
            total += sizes[stop]
            stop += 1
        extra = extras_address + count * _EXTRA_WORDS * 8
        extras[count, 0], extras[count, 1] = addresses[start], total
        headers[count, _IOV], headers[count, _IOV_COUNT] = extra, 1
        if stop - start > 1:
            extras[count, 2], extras[count, 3], extras[count, 4] = 18, _SEGMENT_TYPE, size
            headers[count, _CONTROL], headers[count, _CONTROL_SIZE] = extra + 16, 24
        ends[count] = start = stop
        count += 1
    return ends[:count]


class Reader:
    """Receives into slots that are used again by the next call."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        # Mapped, because numpy would ask for huge pages, and most of each slot is never touched.
        self._buffer = np.frombuffer(mmap.mmap(-1, _SLOTS * _SLOT_SIZE, mmap.MAP_PRIVATE), np.uint8)
        self._headers = np.zeros((_SLOTS, _HEADER_WORDS), np.int64)
        self._extras = np.zeros((_SLOTS, _EXTRA_WORDS), np.int64)
        self._extras[:, 0] = self._buffer.ctypes.data + np.arange(_SLOTS) * _SLOT_SIZE
        self._extras[:, 1] = _SLOT_SIZE
        self._headers[:, _IOV] = self._extras.ctypes.data + np.arange(_SLOTS) * _EXTRA_WORDS * 8
        self._headers[:, _IOV_COUNT] = 1
        self._headers[:, _CONTROL] = self._headers[:, _IOV] + 16
        self._slots = _BATCH_SIZE // _SLOT_SIZE

    def receive(self) -> tuple[Slices, int, bool]:
        """Return datagrams, when the last one arrived, and whether more may be waiting."""
        headers = self._headers[: self._slots]
        headers[:, _CONTROL_SIZE] = (_EXTRA_WORDS - 2) * 8
        count = _call("recvmmsg", self._socket, headers)
        offsets, sizes, arrival_ns = _split(headers[:count], self._extras)
        self._slots = min(_SLOTS, _BATCH_SIZE * count // (int(sizes.sum()) + 1))
        return Slices(self._buffer, offsets, sizes), arrival_ns, count == len(headers)


@kernel("Tuple((i8[::1], i8[::1], i8))(i8[:, ::1], i8[:, ::1])")
def _split(headers: Ints, extras: Ints) -> tuple[Ints, Ints, int]:
    """Cut what the kernel merged back into datagrams."""
    segment_sizes = np.empty(len(headers), np.int64)
    arrival_ns = count = 0
    for slot in range(len(headers)):
        size = max(headers[slot, _SIZE] & 0xFFFFFFFF, 1)
        segment_sizes[slot] = size
        word = 2
        while (word - 2) * 8 < headers[slot, _CONTROL_SIZE]:
            if extras[slot, word + 1] == _GRO_TYPE:
                segment_sizes[slot] = max(extras[slot, word + 2] & 0xFFFFFFFF, 1)
            elif extras[slot, word + 1] == _TIMESTAMP_TYPE:
                arrival_ns = extras[slot, word + 2] * 1_000_000_000 + extras[slot, word + 3]
            word += (extras[slot, word] + 7) // 8
        count += (size + segment_sizes[slot] - 1) // segment_sizes[slot]
    offsets, sizes = np.empty(count, np.int64), np.empty(count, np.int64)
    count = 0
    for slot in range(len(headers)):
        size = headers[slot, _SIZE] & 0xFFFFFFFF
        for start in range(0, max(size, 1), segment_sizes[slot]):
            offsets[count] = slot * _SLOT_SIZE + start
            sizes[count] = min(segment_sizes[slot], size - start)
            count += 1
    return offsets, sizes, arrival_ns
