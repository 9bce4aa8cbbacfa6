"""The embedded broker with other people's clients, and our client with brokers that misbehave."""

import asyncio
import contextlib
import shutil
import struct

import aiomqtt
import psutil
import pytest
from xorcast.base.platform.interfaces import LOOPBACK
from xorcast.codec import InputError, JobError
from xorcast.transport.mqtt import embedded
from xorcast.transport.mqtt.broker import Broker
from xorcast.transport.mqtt.embedded import EmbeddedBroker
from xorcast.transport.mqtt.link import ControlLink

from tests.support.live import in_background, live, until

HOST = "127.0.0.1"
ACCEPTED, UNAVAILABLE = b"\x20\x02\0\0", b"\x20\x02\0\3"


@contextlib.asynccontextmanager
async def broker(password=None):
    """Yield it, and the list of what the station has been sent."""
    heard = []
    with contextlib.closing(EmbeddedBroker(LOOPBACK, 0, password)) as server:
        async with in_background(server.run("up", heard.append)):
            yield server, heard


async def log_in(port, identifier=b"", keepalive_s=0, will=b""):
    """Return the answer, and the connection. The will goes to the topic `up`."""
    fields = [identifier, b"up", will] if will else [identifier]
    body = b"\0\4MQTT\4" + struct.pack(">BH", 6 if will else 2, keepalive_s)
    body += b"".join(len(field).to_bytes(2) + field for field in fields)
    reader, writer = await asyncio.open_connection(HOST, port)
    writer.write(bytes([0x10, len(body)]) + body)
    return await reader.readexactly(4), reader, writer


@live
async def test_paho_publishes_at_each_qos_and_subscribes_with_wildcards(*_):
    async with (
        broker("secret") as (server, heard),
        aiomqtt.Client(HOST, server.port, username="x", password="secret") as client,
    ):
        await client.subscribe("down/+/#", qos=1)
        for qos in range(3):
            await client.publish("up", bytes([qos]) * 300_000, qos=qos)
        assert heard == [bytes([qos]) * 300_000 for qos in range(3)]
        assert not server.publish("elsewhere/a/b", b"no")
        assert server.publish("down/a/b/c", b"yes")
        assert (await anext(client.messages)).payload == b"yes"


@pytest.mark.skipif(not shutil.which("mosquitto_sub"), reason="needs mosquitto-clients")
@live
async def test_mosquittos_clients_work_and_need_the_password(*_):
    async def start(program, password, *flags):
        login = "-h", HOST, "-p", str(server.port), "-u", "x", "-P", password
        return await asyncio.create_subprocess_exec(program, *login, *flags, stdout=-1, stderr=-1)

    async with broker("secret") as (server, heard):
        assert await (await start("mosquitto_pub", "wrong", "-t", "up", "-m", "forged")).wait() != 0
        assert await (await start("mosquitto_pub", "secret", "-t", "up", "-m", "hello", "-q", "2")).wait() == 0
        assert heard == [b"hello"]
        listener = await start("mosquitto_sub", "secret", "-t", "down", "-C", "1")
        await until(lambda: server.publish("down", b"answer"))
        assert (await listener.communicate())[0] == b"answer\n"


@live
async def test_a_client_that_has_lost_power_expires_and_its_will_is_published(*_):
    async with broker() as (server, heard):
        _, reader, writer = await log_in(server.port, keepalive_s=1, will=b"gone")
        assert await reader.read() == b""
        assert heard == [b"gone"]
        writer.close()


@live
async def test_past_the_limit_newcomers_get_an_answer_and_a_returning_client_its_place(_, monkeypatch):
    monkeypatch.setattr(embedded, "CONNECTIONS_MAX", 300)
    async with broker() as (server, _):
        logins = [await log_in(server.port, b"c%d" % number) for number in (*range(301), 7)]
        assert [answer for answer, *_ in logins] == [ACCEPTED] * 300 + [UNAVAILABLE, ACCEPTED]
        assert await logins[7][1].read() == b""
        for *_, writer in logins:
            writer.close()


@live
async def test_what_is_not_mqtt_ends_that_connection_alone(*_):
    async with broker() as (server, _):
        for junk in (b"GET / HTTP/1.1\r\n\r\n" * 9, b"\x10\xff\xff\xff\xff\x7f", b"\x10\x02\0\x09", b"\x30\x03\0\1a"):
            reader, writer = await asyncio.open_connection(HOST, server.port)
            writer.write(junk)
            assert await reader.read() == b""
            writer.close()
        answer, _, writer = await log_in(server.port)
        assert answer == ACCEPTED
        writer.close()


@contextlib.asynccontextmanager
async def link_to(answer):
    """Yield a link to a broker that does `answer` with each connection, and the list of those."""
    connections = []

    async def serve(reader, writer):
        connections.append(writer)
        with contextlib.closing(writer):
            await reader.read(1000)
            await answer(reader, writer)

    async with await asyncio.start_server(serve, HOST, 0) as server:
        yield ControlLink(Broker(HOST, server.sockets[0].getsockname()[1]), "down", lambda _: None), connections


@live
async def test_a_refused_subscription_or_client_id_is_named(*_):
    async def refuse_topic(reader, writer):
        writer.write(ACCEPTED)
        writer.write(b"\x90\x03" + (await reader.read(1000))[2:4] + b"\x80")
        await reader.read(1000)

    async def refuse_id(reader, writer):
        writer.write(b"\x20\x02\0\2")
        await reader.read(1000)

    for answer, cause in ((refuse_topic, "refuses the topic down"), (refuse_id, "refuses client ids")):
        async with link_to(answer) as (link, _):
            with pytest.raises(JobError, match=cause):
                await link.run()


def test_a_connection_that_closes_after_the_login_is_tried_again_and_leaks_nothing(caplog):
    async def hang_up(reader, writer):
        writer.write(ACCEPTED)
        await reader.read(1000)

    async def main():
        async with link_to(hang_up) as (link, connections), in_background(link.run()):
            before = psutil.Process().num_fds()
            await until(lambda: len(connections) >= 8)
            assert psutil.Process().num_fds() <= before + 3

    asyncio.run(asyncio.wait_for(main(), 30))
    assert caplog.text == ""


@pytest.mark.parametrize("password", ["a/b#c?d", "p@ss:word", "100%25"])
def test_a_password_may_have_any_character(password):
    parsed = Broker.parse(f"mqtt://me:{password}@host/room")
    assert (parsed.password, parsed.host, parsed.channel) == (password.replace("%25", "%"), "host", "room")


@live
async def test_a_client_that_answers_each_message_still_reads_the_last_ones_of_a_broker_that_ends(*_):
    heard = []
    async with broker() as (server, _):
        link = ControlLink(
            Broker(HOST, server.port), "down", lambda data: heard.append(data) or link.publish("up", data)
        )
        running = asyncio.create_task(link.run())
        await link.connected.wait()
        for number in range(100):
            server.publish("down", bytes([number]))
        await server.hang_up()
    await until(lambda: not link.connected.is_set())
    running.cancel()
    assert heard == [bytes([number]) for number in range(100)]


def test_an_address_in_another_encoding_is_refused():
    with pytest.raises(InputError, match="not UTF-8"):
        Broker.parse("mqtt://me:caf\udce9@host")
