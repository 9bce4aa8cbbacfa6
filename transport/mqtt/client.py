"""aiomqtt's client, with messages passed by plain calls, and with its races at the end of a connection mended.

This is the only module that touches what aiomqtt and paho keep private.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any

import aiomqtt
from paho.mqtt import client as paho

# Connecting blocks a thread that cannot be cancelled, so where a firewall is silent it holds up Ctrl-C.
_CONNECT_TIMEOUT_S = 1
_UNSENT_MAX = 10_000


class MqttClient(aiomqtt.Client):
    """aiomqtt spends several turns of the event loop, and a task, on each message."""

    @contextlib.asynccontextmanager
    async def connected(self, handle: Callable[[str, bytes], None]) -> AsyncIterator[None]:
        """`handle` gets the topic and payload of each message that is not a retained one."""
        self._handle, self._is_open = handle, True
        self._failure: asyncio.Future[Exception] = self._loop.create_future()
        self._client.connect_timeout = _CONNECT_TIMEOUT_S
        try:
            async with self:
                yield
        finally:
            self._is_open = False
            self._client._sock_close()  # aiomqtt leaves it open when the login is refused or times out.
            if self._disconnected.done() and not self._disconnected.cancelled():
                self._disconnected.exception()  # Or asyncio would log that nobody has looked at it.

    def send(self, topic: str, payload: bytes) -> bool:
        """Publish at QoS 0. Return whether the message was taken."""
        if self._disconnected.done() or len(self._client._out_packet) >= _UNSENT_MAX:
            return False
        self._client.publish(topic, payload)
        self._write()
        return True

    async def listen(self) -> None:
        """Wait while messages come. Raises MqttError when the connection ends, or whatever `handle` does."""
        ends: list[asyncio.Future[Any]] = [self._disconnected, self._failure]
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        raise self._failure.result() if self._failure.done() else aiomqtt.MqttError("the connection was lost")

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        """aiomqtt would wait out its timeout for an answer that can no longer come."""
        super()._on_disconnect(*arguments, **options)
        answers: list[asyncio.Future[Any]] = [self._connected, *self._pending_subscribes.values()]
        for answer in answers:
            if not answer.done():
                answer.set_exception(aiomqtt.MqttError("the connection was closed"))
                answer.exception()

    def _on_message(self, client: paho.Client, userdata: Any, message: paho.MQTTMessage) -> None:
        if not message.retain:  # paho holds a lock here, so an answer must wait until it has returned.
            self._loop.call_soon(self._deliver, message)

    def _deliver(self, message: paho.MQTTMessage) -> None:
        try:
            if self._is_open and not self._failure.done():
                self._handle(message.topic, bytes(message.payload))
        except Exception as error:  # asyncio would only log it.
            self._failure.set_result(error)

    def _on_socket_register_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        def watch() -> None:  # aiomqtt's own does not allow for a socket that has closed meanwhile.
            if sock.fileno() >= 0 and client.want_write():
                self._loop.add_writer(sock.fileno(), self._write)

        self._loop.call_soon_threadsafe(watch)

    def _write(self) -> None:
        try:
            self._client.loop_write()
        except OSError as error:
            if not self._disconnected.done():
                self._disconnected.set_exception(error)
