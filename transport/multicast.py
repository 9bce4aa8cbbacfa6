"""The multicast sockets. Each uses the fastest calls that the system grants, and falls back to plain ones."""

import contextlib
import errno
import socket
import struct
import sys
import time

from ..base.build import IS_COMPILED
from ..base.errors import InputError, JobError
from ..base.text import printable
from ..codec.batch import Slices
from .network import UDP_GRO, UDP_SEGMENT, Interface, family_of, find_interface, is_group, is_source_specific

HAS_BATCHES = IS_COMPILED and sys.platform == "linux"
if HAS_BATCHES:
    from . import mmsg

_SEND_BUFFER_SIZE = 4 << 20
RECEIVE_BUFFER_SIZE = 32 << 20
BUFFER_ADVICE = f"For speed, run: sysctl -w net.core.rmem_max={RECEIVE_BUFFER_SIZE}"
_SO_RCVBUFFORCE, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO, _IP_MULTICAST_ALL = 33, 10, 2, 49
_JOIN_SOURCE_GROUP, _LEAVE_SOURCE_GROUP = 46, 47
_PLAIN_BATCH = 256


def _granted(sock: socket.socket, level: int, option: int, value: int) -> bool:
    try:
        sock.setsockopt(level, option, value)
    except OSError:
        return False
    return True


def _index_of(interface: Interface) -> int:
    return socket.if_nametoindex(find_interface(interface.address).name)


def _membership(interface: Interface, group: str, source: str) -> tuple[int, int, int, bytes]:
    """The socket level, the options that join and leave, and their argument."""
    family = family_of(group)
    level = socket.IPPROTO_IP if family == socket.AF_INET else socket.IPPROTO_IPV6
    packed = socket.inet_pton(family, group)
    if is_source_specific(group) and sys.platform == "linux":  # Elsewhere a plain join works within one subnet.
        padding = bytes(2 if family == socket.AF_INET else 6)
        addresses = (struct.pack("H", family) + padding + part for part in (packed, socket.inet_pton(family, source)))
        request = struct.pack("I0P128s128s", _index_of(interface), *addresses)
        return level, _JOIN_SOURCE_GROUP, _LEAVE_SOURCE_GROUP, request
    if family == socket.AF_INET6:
        return level, socket.IPV6_JOIN_GROUP, socket.IPV6_LEAVE_GROUP, packed + struct.pack("I", _index_of(interface))
    own = find_interface(interface.name).address if ":" in interface.address else interface.address
    return level, socket.IP_ADD_MEMBERSHIP, socket.IP_DROP_MEMBERSHIP, packed + socket.inet_aton(own)


class Sender:
    def __init__(self, interface: Interface, group: str, port: int, ttl: int) -> None:
        self._where = f"{group}:{port} on {interface.name}"
        if family_of(interface.address) == socket.AF_INET6 != family_of(group):
            raise InputError(f"{interface.name} is used with IPv6, so --group must be an IPv6 group too")
        self.socket = sock = socket.socket(family_of(group), socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            _granted(sock, socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_SIZE)
            if sock.family == socket.AF_INET:
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface.address))
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
                if sys.platform == "linux":
                    sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)  # Never fragment.
                sock.bind((interface.address, 0))
                sock.connect((group, port))
            else:
                index = _index_of(interface)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
                _granted(sock, socket.IPPROTO_IPV6, socket.IPV6_DONTFRAG, 1)
                sock.connect((group, port, 0, index))
            self.address: str = sock.getsockname()[0].partition("%")[0]
        except OSError as error:
            sock.close()
            raise JobError(f"cannot multicast to {self._where}: {error.strerror}") from None
        self.segmenting = HAS_BATCHES and _granted(sock, socket.IPPROTO_UDP, UDP_SEGMENT, 0)

    def send(self, datagrams: Slices) -> int:
        """Return how many were taken. If none, wait until the socket is writable."""
        try:
            if HAS_BATCHES:
                return mmsg.send(self.socket, datagrams, segment=self.segmenting)
            self.socket.send(datagrams[0])
        except (BlockingIOError, InterruptedError):
            return 0
        except OSError as error:
            if self.segmenting and error.errno in (errno.EIO, errno.EINVAL):
                self.segmenting = False  # The driver cannot do it after all.
                return self.send(datagrams)
            if error.errno != errno.ENOBUFS:  # That one is loss in the local queue, repaired as any other.
                raise JobError(f"cannot multicast to {self._where}: {error.strerror}") from None
        return 1

    def close(self) -> None:
        self.socket.close()


class Receiver:
    def __init__(self, interface: Interface, group: str, port: int, source: str) -> None:
        """Join `group` on `interface`; for datagrams from `source` alone, if the group is source-specific."""
        if not is_group(group):
            raise JobError(f"the station offers '{printable(group)}', which is not a multicast group")
        self.socket = sock = socket.socket(family_of(group), socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._grow_buffer()
            if sys.platform == "linux" and sock.family == socket.AF_INET:
                sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)  # Only this interface's traffic.
            scope = (0, _index_of(interface)) if sock.family == socket.AF_INET6 else ()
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
        self._reader = mmsg.Reader(sock) if HAS_BATCHES else None
        if self._reader:
            _granted(sock, socket.IPPROTO_UDP, UDP_GRO, 1)

    def rejoin(self) -> None:
        """Tell the switches again that this host is a member."""
        for option in (self._leave, self._join):
            with contextlib.suppress(OSError):
                self.socket.setsockopt(self._level, option, self._request)

    def _grow_buffer(self) -> None:
        if sys.platform == "linux" and _granted(self.socket, socket.SOL_SOCKET, _SO_RCVBUFFORCE, RECEIVE_BUFFER_SIZE):
            return
        size = RECEIVE_BUFFER_SIZE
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
                return self._reader.receive()
            while len(strings) < _PLAIN_BATCH:
                strings.append(self.socket.recv(65536))
        return Slices.of(strings), time.time_ns(), len(strings) == _PLAIN_BATCH

    def close(self) -> None:
        self.socket.close()
