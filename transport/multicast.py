"""The multicast sockets. Each uses the fastest calls that the system grants, and falls back to plain ones."""

import contextlib
import errno
import socket
import sys
import time

from ..codec.batch import Slices
from ..codec.errors import JobError, printable
from . import mmsg
from .network import Interface, is_group

_SEND_BUFFER_SIZE = 4 << 20
RECEIVE_BUFFER_SIZE = 32 << 20
_SO_RCVBUFFORCE, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO, _IP_MULTICAST_ALL = 33, 10, 2, 49
_PLAIN_BATCH = 256


def _granted(sock: socket.socket, level: int, option: int, value: int) -> bool:
    try:
        sock.setsockopt(level, option, value)
    except OSError:
        return False
    return True


class Sender:
    def __init__(self, interface: Interface, group: str, port: int, ttl: int) -> None:
        self._where = f"{group}:{port} on {interface.name}"
        self.socket = sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface.address))
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            _granted(sock, socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_SIZE)
            if sys.platform == "linux":
                sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)  # Never fragment.
            sock.bind((interface.address, 0))
            sock.connect((group, port))
        except OSError as error:
            sock.close()
            raise JobError(f"cannot multicast to {self._where}: {error.strerror}") from None
        self.segmenting = mmsg.AVAILABLE and _granted(sock, mmsg.SOL_UDP, mmsg.UDP_SEGMENT, 0)

    def send(self, datagrams: Slices) -> int:
        """Return how many were taken. If none, wait until the socket is writable."""
        try:
            if mmsg.AVAILABLE:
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
    def __init__(self, address: str, group: str, port: int) -> None:
        """Join `group` on the interface that has `address`."""
        if not is_group(group):
            raise JobError(f"the station offers '{printable(group)}', which is not a multicast group")
        self.socket = sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._grow_buffer()
            if sys.platform == "linux":
                sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)  # Only this interface's traffic.
            sock.bind((group, port))
            membership = socket.inet_aton(group) + socket.inet_aton(address)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        except OSError as error:
            sock.close()
            raise JobError(f"cannot join {group}:{port} on {address}: {error.strerror}") from None
        self._inbox = mmsg.Inbox(sock) if mmsg.AVAILABLE else None
        if self._inbox:
            _granted(sock, mmsg.SOL_UDP, mmsg.UDP_GRO, 1)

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
            if self._inbox:
                return self._inbox.receive()
            while len(strings) < _PLAIN_BATCH:
                strings.append(self.socket.recv(65536))
        return Slices.of(strings), time.time_ns(), len(strings) == _PLAIN_BATCH

    def close(self) -> None:
        self.socket.close()
