"""The client's side of pairing."""

import asyncio
import contextlib
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator
from typing import Self

from ...base.errors import JobError, MalformedError
from ...base.text import printable
from ...transport.crypto import pairing
from ...transport.crypto.keys import Key
from ...transport.crypto.pairing import Denial, Exchange, Grant, Reply, Start
from ...transport.mqtt.broker import GUEST_PASSWORD, Broker
from ...transport.mqtt.link import ControlLink
from ...transport.tasks import Tasks

_RETRY_S = 0.5


class ClosedError(JobError):
    """The station does not pair now."""


@contextlib.asynccontextmanager
async def _fixed_time() -> AsyncIterator[None]:
    """Hide from the station, which may be false, how long the arithmetic in this block takes."""
    started_s = time.monotonic()
    try:
        yield
    finally:
        await asyncio.sleep(pairing.pause_after(time.monotonic() - started_s))


class Pairing:
    """One try. It takes only the first reply, so whoever answers can test no more than one code."""

    def __init__(self, broker: Broker, code: str) -> None:
        self._client, self._tasks = secrets.randbits(62), Tasks()
        self._answers: deque[pairing.Message] = deque(maxlen=16)
        self._code = code
        broker, refusal = broker.with_login(GUEST_PASSWORD), pairing.NOT_PAIRING if broker.is_embedded else ""
        topic = broker.downlink_topic(self._client)
        self.link = ControlLink(broker, topic, self._handle, self._tasks.notify, refusal=refusal)

    async def __aenter__(self) -> Self:
        async with _fixed_time():
            self._exchange = Exchange(self._code, self.link.broker.channel, is_station=False)
        self._tasks.start("pairing", self.link.run())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._tasks.close()

    async def key(self) -> Key:
        """Wait for the station for as long as it takes."""
        reply = await self._ask(Start(self._exchange.element), Reply)
        assert isinstance(reply, Reply)
        async with _fixed_time():
            self._exchange.finish(reply.element)
        grant = await self._ask(self._exchange.proof, Grant)
        assert isinstance(grant, Grant)
        return self._exchange.open(grant)

    def _handle(self, data: bytes) -> None:
        with contextlib.suppress(MalformedError):
            self._answers.append(pairing.parse(data)[1])
            self._tasks.notify()

    async def _ask(self, message: pairing.Message, kind: type) -> pairing.Message:
        while True:
            await self._tasks.until(self.link.connected.is_set)
            self.link.publish(self.link.broker.uplink_topic, pairing.encode(self._client, message))
            await self._tasks.until_within(_RETRY_S, lambda: any(isinstance(a, kind | Denial) for a in self._answers))
            while self._answers:
                if isinstance(answer := self._answers.popleft(), Denial):
                    raise (ClosedError if answer.is_closed else JobError)(printable(answer.reason))
                if isinstance(answer, kind):
                    return answer
