"""The `Station` and `Client` classes on real loopback sockets, with each kind of system call."""

import asyncio
import contextlib
import errno
import socket
import subprocess
import sys

import pytest
from xorcast.base.platform import datagrams as batches
from xorcast.client import Client
from xorcast.client.shell import job
from xorcast.codec import InputError, JobError
from xorcast.station import Station
from xorcast.station.core.payloads import outbox
from xorcast.station.shell import sending
from xorcast.transport.net import multicast

from tests.support.paths import ROOT
from tests.support.trees import make_tree, noise, snapshot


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
    monkeypatch.setattr(batches, "HAS_BATCHES", False)
    assert deliver(tmp_path).bytes_received == 2_000_000


@pytest.mark.skipif(not batches.HAS_BATCHES, reason="needs Linux and the compiled loops")
def test_a_driver_that_refuses_segmentation_gets_single_datagrams(tmp_path, monkeypatch):
    modes, real_send = [], batches.mmsg.send

    def send(sock, datagrams, *, segment):
        modes.append(segment)
        if segment:
            raise OSError(errno.EIO, "Input/output error")
        return real_send(sock, datagrams, segment=False)

    monkeypatch.setattr(batches.mmsg, "send", send)
    deliver(tmp_path)
    assert modes.count(True) == 1


def test_the_station_pushes_back_until_the_client_reads(monkeypatch):
    monkeypatch.setattr(outbox, "CLIENT_SIZE_MAX", 100_000)
    monkeypatch.setattr(job, "_UNREAD_SIZE_MAX", 100_000)
    payloads, deliveries = [noise(40_000, seed) for seed in range(30)], []

    async def main():
        async with Station(port=0) as station, Client(station.address, name="ann") as ann:

            async def send_all():
                for payload in payloads:
                    deliveries.append(await station.send("ann", payload))

            sender = asyncio.create_task(send_all())
            while sum(delivery.done() for delivery in deliveries) < 3:
                await asyncio.sleep(0.01)
            await asyncio.sleep(0.2)
            assert len(deliveries) == 6
            assert [(await anext(ann)).data for _ in payloads] == payloads
            await asyncio.gather(sender, *deliveries)

    asyncio.run(asyncio.wait_for(main(), 120))


def test_mistakes_raise_clear_exceptions_and_iteration_ends_with_the_station(monkeypatch):
    monkeypatch.setattr(sending, "GRACE_NS", 10**8)

    async def main():
        async with contextlib.AsyncExitStack() as clients:
            async with Station(port=0) as station:
                ann = await clients.enter_async_context(Client(station.address, name="ann"))
                await ann.wait()
                for to, payload, cause in [
                    ("ann", bytes(17 << 20), "16 MiB"),
                    ("ann", "text", "must be bytes"),
                    ("nobody", b"", "no client named 'nobody'"),
                    ([], b"", "recipients"),
                ]:
                    with pytest.raises(InputError, match=cause):
                        await station.send(to, payload)
                await (await station.send("ann", noise(3_000_000)))
            assert [len(payload.data) async for payload in ann] == [3_000_000]
            for closed in (station, ann):
                with pytest.raises(JobError, match="closed"):
                    await closed.send("ann", b"")

    asyncio.run(asyncio.wait_for(main(), 120))


def test_a_station_and_a_client_run_once_and_only_inside_their_blocks():
    async def main():
        station, unentered = Station(port=0), Client("127.0.0.1")
        for call in (station.wait, station.serve_forever, unentered.wait):
            with pytest.raises(JobError, match="inside `async with`"):
                await call()
        async with station, Client(station.address) as client:
            await client.wait()
        for used in (station, client):
            with pytest.raises(JobError, match="runs once"):
                await used.__aenter__()

    asyncio.run(asyncio.wait_for(main(), 120))


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_examples_run(path, tmp_path):
    slots = "40" if path.stem == "own_policy" else "200"
    result = subprocess.run([sys.executable, path, slots], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout
    assert (tmp_path / "own_policy.png").exists() == (path.stem == "own_policy")


def test_a_small_receive_buffer_does_and_its_setting_is_named(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(multicast, "RECEIVE_BUFFER_SIZE", 208 << 10)
    deliver(tmp_path)
    assert "net.core.rmem_max" in caplog.text
