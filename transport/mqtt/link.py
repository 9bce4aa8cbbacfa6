"""A connection to the broker that mends itself. Messages may be lost while it is down."""

import asyncio
import contextlib
import logging
import random
import socket
import ssl
from collections.abc import Callable

import aiomqtt

from ...base.errors import JobError
from ...base.text import printable
from .broker import PASSWORD_VARIABLE, Broker

_RETRY_S_MIN, _RETRY_S_MAX = 0.02, 0.2
_TIMEOUT_S, _CONNECT_TIMEOUT_S = 3, 1
_OUTBOX_MAX = _INBOX_MAX = 10_000
_LOGIN_REFUSED = (4, 5, 134, 135)

# aiomqtt warns about ordinary events, such as a broker that has gone; the owner reports what matters.
_quiet = logging.getLogger("xorcast.transport.aiomqtt")
_quiet.propagate = False
_quiet.addHandler(logging.NullHandler())


def _is_cancelled() -> bool:
    """aiomqtt can swallow a cancellation, or replace it with an error from disconnecting."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


class ControlLink:
    def __init__(
        self,
        broker: Broker,
        topic: str,
        on_message: Callable[[bytes], None],
        on_connect: Callable[[], None] = lambda: None,
        will: bytes | None = None,
        refusal: str = "",
    ) -> None:
        """`refusal` is what to say if the broker refuses the login."""
        self._broker, self._topic, self._will = broker, topic, will
        self._refusal = refusal or (
            f"the broker at {broker} refused the login; give one as mqtt://USER@HOST and {PASSWORD_VARIABLE}"
        )
        self._on_message, self._on_connect = on_message, on_connect
        self._outbox: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue(_OUTBOX_MAX)
        self.connected, self._echoed = asyncio.Event(), asyncio.Event()
        self.failure = "no answer"
        """Why the link is down, when it is."""

    def publish(self, topic: str, payload: bytes) -> bool:
        """Return whether the message was taken."""
        if is_taken := self.connected.is_set() and not self._outbox.full():
            self._outbox.put_nowait((topic, payload))
        return is_taken

    async def flush(self) -> None:
        """Wait briefly for all that was published to pass the broker, as empty echoes show."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1):
                await self._outbox.join()
                for _ in range(2):
                    self._echoed.clear()
                    if self.publish(self._topic, b""):
                        await self._echoed.wait()

    async def run(self) -> None:
        """Stay connected until cancelled. Raises JobError if trying again cannot help."""
        retry_s = _RETRY_S_MIN
        while True:
            try:
                await self._converse()
            except aiomqtt.MqttError as error:
                self.failure = printable(str(error).rpartition("] ")[2])
                if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _LOGIN_REFUSED:
                    raise JobError(self._refusal) from None
                if "CERTIFICATE_VERIFY_FAILED" in str(error):
                    raise JobError(
                        f"cannot trust the broker at {self._broker}: {self.failure}; try SSL_CERT_FILE"
                    ) from None
            if _is_cancelled():
                return
            await asyncio.sleep(retry_s * random.uniform(0.5, 1))
            retry_s = min(2 * retry_s, _RETRY_S_MAX)

    async def _converse(self) -> None:
        broker = self._broker
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            tls_context=ssl.create_default_context() if broker.tls else None,
            will=aiomqtt.Will(broker.uplink_topic, self._will) if self._will else None,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            max_queued_incoming_messages=_INBOX_MAX,
            keepalive=15,
            timeout=_TIMEOUT_S,
            logger=_quiet,
        )
        # Connecting blocks a thread that cannot be cancelled, so where a firewall is silent it holds up Ctrl-C.
        client._client.connect_timeout = _CONNECT_TIMEOUT_S
        async with client:
            await client.subscribe(self._topic)
            writer = asyncio.create_task(self._write(client), name="xorcast MQTT writer")
            try:
                self.connected.set()
                self._on_connect()
                async for message in client.messages:
                    if not message.payload:
                        self._echoed.set()
                    elif message.topic.value == self._topic and not message.retain:
                        self._on_message(message.payload)
            finally:
                self.connected.clear()
                self._echoed.set()
                writer.cancel()
                await asyncio.wait([writer])
                while not self._outbox.empty():
                    self._outbox.get_nowait()
                    self._outbox.task_done()

    async def _write(self, client: aiomqtt.Client) -> None:
        while not _is_cancelled():
            topic, payload = await self._outbox.get()
            try:
                with contextlib.suppress(aiomqtt.MqttError):  # The reader notices a broken connection.
                    await client.publish(topic, payload)
            finally:
                self._outbox.task_done()
