"""The multicast sockets, on loopback."""

import contextlib
import errno
import socket

from xorcast.transport.multicast import Receiver
from xorcast.transport.network import LOOPBACK


def test_a_refused_group_address_is_bound_the_portable_way(monkeypatch):
    def bind(sock, address, real=socket.socket.bind):
        if address[0].startswith("239."):
            raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")
        real(sock, address)

    monkeypatch.setattr(socket.socket, "bind", bind)
    with contextlib.closing(Receiver(LOOPBACK, "239.255.88.69", 7002, "127.0.0.1")) as receiver:
        assert receiver.socket.getsockname() == ("0.0.0.0", 7002)
