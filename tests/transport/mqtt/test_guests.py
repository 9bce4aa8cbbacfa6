"""What those without the key get from the embedded broker, and what they can make a station keep."""

import asyncio
import contextlib
import resource
import socket

import psutil
import pytest
from xorcast.base.clock import SECOND_NS
from xorcast.base.platform.interfaces import LOOPBACK
from xorcast.station.core.members.pairing import PairingDesk
from xorcast.transport.crypto import pairing
from xorcast.transport.crypto.pairing import Exchange, Start
from xorcast.transport.mqtt import connection, embedded, packets
from xorcast.transport.mqtt.embedded import EmbeddedBroker
from xorcast.transport.mqtt.packets import Answer, Kind

from tests.support.live import fetch, in_background, live, until
from tests.support.programs import free_port, started
from tests.support.trees import make_tree
from tests.transport.crypto.test_pairing import CODE, KEY

UP, DOWN = b"xorcast/default/up", b"xorcast/default/down/"
START = Start(Exchange(CODE, "default", is_station=False).element)


def strings(*fields):
    return b"".join(len(field).to_bytes(2) + field for field in fields)


def login(identifier=b"", password=b"pairing"):
    """It has a will, and asks to stay for ever."""
    return packets.encode(Kind.CONNECT, b"\0\4MQTT\4\xc6\0\0", strings(identifier, UP, b"will", b"xorcast", password))


def subscription(*patterns):
    return packets.encode(Kind.SUBSCRIBE, b"\0\1", *(strings(pattern) + b"\0" for pattern in patterns))


def publication(payload, topic=UP):
    return packets.encode(Kind.PUBLISH, strings(topic), payload)


class Host:
    def __init__(self):
        self.is_pairing, self.pairings, self.others = True, [], []

    def handle_pairing(self, data, address):
        self.pairings.append(data)


@contextlib.asynccontextmanager
async def broker():
    """Yield it, its station, and a function that connects and sends."""

    async def connect(data, source="127.0.0.1"):
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port, local_addr=(source, 0))
        stack.callback(writer.close)
        writer.write(data)
        return reader, writer

    with contextlib.ExitStack() as stack:
        server, host = stack.enter_context(contextlib.closing(EmbeddedBroker(LOOPBACK, 0, "secret"))), Host()
        async with in_background(server.run(UP.decode(), host.others.append, host)):
            yield server, host, connect


async def answer_of(reader):
    return (await reader.readexactly(4))[3]


@live
async def test_a_guest_has_only_its_own_exchange(*_):
    own = pairing.encode(7, START)
    async with broker() as (server, host, connect):
        client, _ = await connect(login(b"same", b"secret") + subscription(b"#"))
        await client.readexactly(9)
        guest, writer = await connect(login(b"same") + subscription(b"#", DOWN + b"+", UP, DOWN + b"7", DOWN + b"8"))
        assert (await guest.readexactly(13))[-5:] == b"\x80\x80\x80\0\x80"
        for payload, topic in ((b"hello", UP), (pairing.encode(8, START), UP), (own, DOWN + b"7"), (own, UP)):
            writer.write(publication(payload, topic))
        await until(lambda: host.pairings)
        for payload in (b"for a client", own):
            server.publish(DOWN.decode() + "7", payload)
        writer.write(b"\x30\xff\x7f")  # The start of a packet that is too large.
        assert await guest.read() == publication(own, DOWN + b"7")
        assert (host.pairings, host.others) == ([own], [])
        assert await client.read(1000) == publication(b"for a client", DOWN + b"7")


@live
async def test_once_pairing_has_closed_only_xorcasts_own_clients_may_hear_so(*_):
    async with broker() as (_, host, connect):
        host.is_pairing = False
        answers = [await answer_of((await connect(login(name)))[0]) for name in (b"", b"any", b"xorcast" + b"0" * 16)]
        assert answers == [Answer.NOT_AUTHORISED, Answer.NOT_AUTHORISED, Answer.ACCEPTED]


@live
async def test_guests_and_strangers_are_dropped_in_time_whatever_they_send(_, monkeypatch):
    monkeypatch.setattr(embedded, "_SWEEP_S", 0.02)
    monkeypatch.setattr(connection, "_LOGIN_S", 0.2)
    monkeypatch.setattr(connection, "_GUEST_S", 0.2)
    async with broker() as (server, _, connect):
        writers = [(await connect(start))[1] for start in (b"\x10\xff\x07", login() + b"\x30\xff\x07")]
        await until(lambda: server._connections)
        for _ in range(500):  # Fewer bytes than would end the packets.
            if not server._connections:
                break
            for writer in writers:
                writer.write(b"\0")
            await asyncio.sleep(0.02)
        assert server._connections == []


@live
async def test_a_full_quota_costs_the_busiest_address_its_oldest_guest(_, monkeypatch):
    monkeypatch.setattr(embedded, "_GUESTS_MAX", 4)
    async with broker() as (server, _, connect):
        for source in ["127.0.0.2"] + ["127.0.0.1"] * 9:
            assert await answer_of((await connect(login(), source))[0]) == Answer.ACCEPTED
        assert sorted(guest.address for guest in server._guests) == ["127.0.0.1"] * 3 + ["127.0.0.2"]
        sockets = [guest._transport.get_extra_info("socket") for guest in server._guests]
        assert all(each.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY) for each in sockets)


def test_a_flood_of_starts_holds_up_only_its_own_address_and_is_forgotten():
    desk = PairingDesk(CODE, KEY, "default", 0)
    for client in range(2000):
        desk.handle(pairing.encode(client, Start(b"")), 0, "flood")
    assert not desk.handle(pairing.encode(5001, START), 0, "flood")
    assert desk.handle(pairing.encode(5002, START), 0, "pupil")
    desk.handle_timer(60 * SECOND_NS)
    assert not desk._tries and not desk._tries_by_address


@pytest.mark.parametrize(("elapsed_s", "total_s"), [(0, 0.1), (0.012, 0.1), (0.099, 0.1), (0.13, 0.2)])
def test_an_answer_leaves_at_a_time_that_does_not_show_the_arithmetics(elapsed_s, total_s):
    assert elapsed_s + pairing.pause_after(elapsed_s) == pytest.approx(total_s)


@live
async def test_a_station_under_a_memory_cap_pairs_and_serves_among_more_guests_than_it_admits(tmp_path, monkeypatch):
    source, port = make_tree(tmp_path / "source", {"f": b"1"}), free_port()
    with started("station", source, "--pair", "--port", port) as station, contextlib.ExitStack() as stack:
        words = station.stdout.readline().split()
        code, address = words[words.index("--code") + 1], f"127.0.0.1:{port}"
        assert (await fetch(address, tmp_path / "keyed", code=code)).outcome == "done"
        process = psutil.Process(station.pid)
        before = process.memory_info()
        process.rlimit(resource.RLIMIT_DATA, (before.data + (96 << 20),) * 2)

        for number in range(800):  # None of them reads. Most wait, and the rest flood.
            own = subscription(DOWN + b"%x" % number, b"#")
            start = publication(pairing.encode(number, START))
            data = [login() + own + start] * 6 + [login() + own + start * 4000, b"\x10\xff\xff\x3f" + bytes(300_000)]
            guest = stack.enter_context(socket.create_connection(("127.0.0.1", port), source_address=("127.0.0.2", 0)))
            guest.setblocking(False)
            with contextlib.suppress(OSError):
                guest.send(data[number % 8])
        assert (await fetch(address, tmp_path / "again")).outcome == "done"
        monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "newcomer"))
        assert (await fetch(address, tmp_path / "paired", code=code)).outcome == "done"
        assert len(process.net_connections("tcp")) < 512 + 10
        assert process.memory_info().rss - before.rss < 32 << 20
