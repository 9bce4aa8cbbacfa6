"""The `Station` and `Client` classes on real loopback sockets, with each kind of system call."""

import asyncio
import errno
import socket

import pytest
from trees import make_tree, noise, snapshot
from xorcast.client import Client
from xorcast.station import Station
from xorcast.transport import mmsg


def deliver(tmp_path, meanwhile=lambda port: None):
    async def main():
        async with (
            Station(library, port=0, rate=50e6) as station,
            Client(station.address, into=tmp_path / "into", name="ann") as client,
        ):
            waiting = asyncio.create_task(client.wait())
            while not waiting.done():
                meanwhile(int(station.address.rpartition(":")[2]))
                await asyncio.sleep(0.01)
            assert (await station.wait()).succeeded
            return await waiting

    library = make_tree(tmp_path / "library", {"image": noise(2_000_000)})
    progress = asyncio.run(asyncio.wait_for(main(), 120))
    assert snapshot(tmp_path / "into") == snapshot(library)
    return progress


def test_foreign_datagrams_are_counted_and_dropped(tmp_path):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as stranger:
        stranger.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        stranger.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        progress = deliver(tmp_path, lambda port: stranger.sendto(b"hello", ("239.255.88.67", port)))
    assert progress.dropped["not xorcast"] > 0


def test_portable_calls_do_where_linuxs_are_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(mmsg, "AVAILABLE", False)
    assert deliver(tmp_path).bytes_received == 2_000_000


@pytest.mark.skipif(not mmsg.AVAILABLE, reason="needs Linux")
def test_a_driver_that_refuses_segmentation_gets_single_datagrams(tmp_path, monkeypatch):
    modes, real_send = [], mmsg.send

    def send(sock, datagrams, *, segment):
        modes.append(segment)
        if segment:
            raise OSError(errno.EIO, "Input/output error")
        return real_send(sock, datagrams, segment=False)

    monkeypatch.setattr(mmsg, "send", send)
    deliver(tmp_path)
    assert modes.count(True) == 1
