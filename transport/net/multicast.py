"""The multicast sockets. Each uses the fastest calls that the system grants, and falls back to plain ones."""

import asyncio
import contextlib
import errno
import socket
import struct
import sys
import time
from collections.abc import Callable

from ...base.arrays import Slices
from ...base.build import IS_COMPILED
from ...base.errors import InputError, JobError
from ...base.platform.interfaces import Interface, find_interface, index_of
from ...base.platform.sockets import UDP_GRO, UDP_SEGMENT
from ...base.text import printable
from .network import family_of, is_group, is_source_specific

HAS_BATCHES = IS_COMPILED and sys.platform == "linux"
if HAS_BATCHES:
    from ...base.platform import mmsg

_SEND_BUFFER_SIZE = 4 << 20
RECEIVE_BUFFER_SIZE = 32 << 20
BUFFER_ADVICE = f"For speed, run: sysctl -w net.core.rmem_max={RECEIVE_BUFFER_SIZE}"
_SO_RCVBUFFORCE, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO, _IP_MULTICAST_ALL = 33, 10, 2, 49
_JOIN_SOURCE_GROUP, _LEAVE_SOURCE_GROUP = 46, 47
_IP_MTU, _IPV6_MTU = 14, 24
_PLAIN_BATCH = 256
_REOPEN_S = 1
_SLACK_NS = 1_000_000


def _granted(sock: socket.socket, level: int, option: int, value: int) -> bool:
    try:
        sock.setsockopt(level, option, value)
    except OSError:
        return False
    return True


async def readable(sock: socket.socket) -> None:
    await _until_ready(sock, asyncio.get_running_loop().add_reader, asyncio.get_running_loop().remove_reader)


async def writable(sock: socket.socket) -> None:
    await _until_ready(sock, asyncio.get_running_loop().add_writer, asyncio.get_running_loop().remove_writer)


async def _until_ready(sock: socket.socket, add: Callable[..., object], remove: Callable[[int], object]) -> None:
    ready, descriptor = asyncio.Event(), sock.fileno()  # Given the socket, asyncio would format its name each time.
    add(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        remove(descriptor)


def _membership(interface: Interface, group: str, source: str) -> tuple[int, int, int, bytes]:
    """The socket level, the options that join and leave, and their argument."""
    family = family_of(group)
    level = socket.IPPROTO_IP if family == socket.AF_INET else socket.IPPROTO_IPV6
    packed = socket.inet_pton(family, group)
    if is_source_specific(group) and sys.platform == "linux":  # Elsewhere a plain join works within one subnet.
        padding = bytes(2 if family == socket.AF_INET else 6)
        addresses = (struct.pack("H", family) + padding + part for part in (packed, socket.inet_pton(family, source)))
        request = struct.pack("I0P128s128s", index_of(interface), *addresses)
        return level, _JOIN_SOURCE_GROUP, _LEAVE_SOURCE_GROUP, request
    if family == socket.AF_INET6:
        return level, socket.IPV6_JOIN_GROUP, socket.IPV6_LEAVE_GROUP, packed + struct.pack("I", index_of(interface))
    if sys.platform == "linux":  # By the interface's index, which outlives its address.
        request = struct.pack("4s4xi", packed, index_of(interface))
        return level, socket.IP_ADD_MEMBERSHIP, socket.IP_DROP_MEMBERSHIP, request
    own = find_interface(interface.name).address if ":" in interface.address else interface.address
    return level, socket.IP_ADD_MEMBERSHIP, socket.IP_DROP_MEMBERSHIP, packed + socket.inet_aton(own)


class Sender:
    """What it cannot send counts as lost, and is repaired as any loss. A link or an address may come back."""

    def __init__(self, interface: Interface, group: str, port: int, ttl: int) -> None:
        self._interface, self._group, self._port, self._ttl = interface, group, port, ttl
        if family_of(interface.address) == socket.AF_INET6 != family_of(group):
            raise InputError(f"{interface.name} is used with IPv6, so --group must be an IPv6 group too")
        try:
            self.socket = self._open()
        except OSError as error:
            raise JobError(self._complaint(error)) from None
        self.address: str = self.socket.getsockname()[0].partition("%")[0]
        self.segmenting = HAS_BATCHES and _granted(self.socket, socket.IPPROTO_UDP, UDP_SEGMENT, 0)
        self.failure: str | None = None
        """Why the last datagrams were not sent, if so."""
        self._reopen_s = 0.0

    def _open(self) -> socket.socket:
        interface, sock = self._interface, socket.socket(family_of(self._group), socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            _granted(sock, socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_SIZE)
            if sock.family == socket.AF_INET:
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface.address))
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, bytes([self._ttl]))  # OpenBSD takes no int.
                if sys.platform == "linux":
                    sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)  # Never fragment.
                sock.bind((interface.address, 0))
                sock.connect((self._group, self._port))
            else:
                index = index_of(interface)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, self._ttl)
                _granted(sock, socket.IPPROTO_IPV6, socket.IPV6_DONTFRAG, 1)
                sock.connect((self._group, self._port, 0, index))
        except OSError:
            sock.close()
            raise
        return sock

    def _complaint(self, error: OSError) -> str:
        return f"cannot multicast to {self._group}:{self._port} on {self._interface.name}: {error.strerror or error}"

    @property
    def size_max(self) -> int | None:
        """The largest datagram that the route takes, if the system says. It can be less than the link does."""
        with contextlib.suppress(OSError):
            if sys.platform == "linux" and self.socket.family == socket.AF_INET:
                return self.socket.getsockopt(socket.IPPROTO_IP, _IP_MTU) - 28
            if sys.platform == "linux":
                return self.socket.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU) - 48
        return None

    def send(self, datagrams: Slices) -> int:
        """Return how many were taken. If none, wait until the socket is writable."""
        try:
            count = self._send(datagrams)
        except (BlockingIOError, InterruptedError):
            return 0
        except OSError as error:
            if error.errno == errno.ENOBUFS:  # The local queue is full.
                return 1
            self.failure = self._complaint(error)
            if error.errno == errno.EMSGSIZE:  # Smaller ones may follow.
                return 1
            self._reopen()
            return len(datagrams)
        self.failure = None
        return count

    def _send(self, datagrams: Slices) -> int:
        if not HAS_BATCHES:
            self.socket.send(datagrams[0])
            return 1
        try:
            return mmsg.send(self.socket, datagrams, segment=self.segmenting)
        except OSError as error:
            if not self.segmenting or error.errno not in (errno.EIO, errno.EINVAL):
                raise
        count = mmsg.send(self.socket, datagrams, segment=False)
        self.segmenting = False  # That has worked, so the driver cannot segment after all.
        return count

    def _reopen(self) -> None:
        """An interface that has been made anew needs a new socket."""
        if time.monotonic() >= self._reopen_s:
            self._reopen_s = time.monotonic() + _REOPEN_S
            with contextlib.suppress(OSError):
                self.socket, old = self._open(), self.socket
                old.close()

    def move(self, interface: Interface) -> None:
        """Send from this address from now on."""
        self._interface, self._reopen_s = interface, 0.0
        self._reopen()
        self.address = self.socket.getsockname()[0].partition("%")[0]

    def close(self) -> None:
        self.socket.close()


class Receiver:
    def __init__(self, interface: Interface, group: str, port: int, source: str, buffer_size: int = 0) -> None:
        """Join `group` on `interface`; for datagrams from `source` alone, if the group is source-specific."""
        if not is_group(group):
            raise JobError(f"the station offers '{printable(group)}', which is not a multicast group")
        self.socket = sock = socket.socket(family_of(group), socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._grow_buffer(buffer_size or RECEIVE_BUFFER_SIZE)
            if sys.platform == "linux" and sock.family == socket.AF_INET:
                sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)  # Only this interface's traffic.
            scope = (0, index_of(interface)) if sock.family == socket.AF_INET6 else ()
            try:
                sock.bind((group, port, *scope))
            except OSError as error:
                if error.errno != errno.EADDRNOTAVAIL:
                    raise
                sock.bind(("", port))  # Some systems bind only addresses of their own.
            self._level, self._join, self._leave, self._request = _membership(interface, group, source)
            sock.setsockopt(self._level, self._join, self._request)
        except OSError as error:
            sock.close()
            raise JobError(f"cannot join {group} port {port} on {interface.name}: {error.strerror or error}") from None
        self._arrival_ns = time.monotonic_ns()
        self._reader = mmsg.Reader(sock) if HAS_BATCHES else None
        if self._reader:
            _granted(sock, socket.IPPROTO_UDP, UDP_GRO, 1)

    def rejoin(self) -> None:
        """Tell the switches again that this host is a member."""
        for option in (self._leave, self._join):
            with contextlib.suppress(OSError):
                self.socket.setsockopt(self._level, option, self._request)

    def _grow_buffer(self, size: int) -> None:
        if sys.platform == "linux" and _granted(self.socket, socket.SOL_SOCKET, _SO_RCVBUFFORCE, size):
            return
        while size > 1 << 16 and not _granted(self.socket, socket.SOL_SOCKET, socket.SO_RCVBUF, size):
            size //= 2  # Linux caps the size silently; other systems refuse it.

    @property
    def buffer_size(self) -> int:
        """How many bytes of datagrams can wait. Linux doubles the setting to allow for its bookkeeping."""
        size = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        return size // 2 if sys.platform == "linux" else size

    def receive(self) -> tuple[Slices, int, bool]:
        """Return waiting datagrams, valid until the next call; the last one's arrival; whether more wait."""
        strings: list[bytes] = []
        with contextlib.suppress(BlockingIOError, InterruptedError):
            if self._reader:
                datagrams, wall_ns, more = self._reader.receive()
                # The kernel stamps by the wall clock, which can step. An impossible age shows that it has.
                now_ns, age_ns = time.monotonic_ns(), time.time_ns() - wall_ns
                self._arrival_ns = now_ns - age_ns if 0 <= age_ns <= now_ns - self._arrival_ns + _SLACK_NS else now_ns
                return datagrams, self._arrival_ns, more
            while len(strings) < _PLAIN_BATCH:
                strings.append(self.socket.recv(65536))
        return Slices.of(strings), time.monotonic_ns(), len(strings) == _PLAIN_BATCH

    def close(self) -> None:
        self.socket.close()
