"""How a program reaches one station, and the two short conversations that need no session: inquiring and pairing."""

import asyncio
import contextlib
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Any, Self, TypeVar, cast

from ...base.errors import InputError, JobError, MalformedError
from ...base.tasks import Tasks
from ...base.text import printable
from ...transport.crypto import pairing
from ...transport.crypto.keys import Key
from ...transport.crypto.pairing import Denial, Exchange, Grant, Reply, Start
from ...transport.crypto.sealing import MISSING_KEY, WRONG_KEY, Seal
from ...transport.crypto.signing import UnsignedError
from ...transport.mqtt.broker import GUEST_PASSWORD, Broker
from ...transport.mqtt.link import ControlLink, Doorbell
from ...transport.net.network import is_local
from ...transport.wire import control
from ..core.contact import Trust

_T = TypeVar("_T")

_INQUIRY_RETRY_S = 0.25
_PAIRING_RETRY_S = 0.5


def check_timeout(seconds: float) -> None:
    if not 0 < seconds < 1e9:
        raise InputError("--timeout must be a positive number of seconds")


class Access:
    """One station's broker, with a key to try on it."""

    def __init__(self, broker: Broker, key: Key | None, advice: str = "") -> None:
        """`advice` is what to say if another station answers."""
        self.key = key
        self.seal = Seal(key.secret if key else None, advice)
        self.station_key = key.station if key else None
        self.broker = broker.with_login(self.seal.broker_password)

    def link(
        self,
        client: int,
        on_message: Callable[[bytes], None],
        on_connect: Callable[[], None],
        will: bytes | None = None,
        doorbell: Doorbell | None = None,
    ) -> ControlLink:
        refusal = self.seal.refusal(WRONG_KEY if self.seal else MISSING_KEY) if self.broker.is_embedded else ""
        topic = self.broker.downlink_topic(client)
        return ControlLink(self.broker, topic, on_message, on_connect, will, refusal, doorbell)


def advice_for(link: ControlLink) -> str:
    """What to try when no station answers."""
    broker = link.broker
    if link.connected.is_set():
        return f"the broker at {broker} is up, so start the station, with the same URL"
    flag = " with --interface" if broker.is_embedded and not is_local(broker.host) else ""
    return f"check that it runs{flag}, and that {broker} can be reached ({link.failure})"


class Inquiry:
    """Asks a running station about itself, without joining as a client."""

    def __init__(self, access: Access, timeout_s: float) -> None:
        check_timeout(timeout_s)
        self.access, self._timeout_s = access, timeout_s
        self._client = secrets.randbits(62)
        self._tasks = Tasks()
        self._answers: dict[type, Any] = {}
        self._trust = Trust(access.seal, access.station_key, access.broker.channel)
        self._key_error: str | None = None

    async def __aenter__(self) -> Self:
        self.link = self.access.link(self._client, self._handle, self._tasks.notify)
        self._tasks.start("control", self.link.run())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._tasks.close()

    async def offer(self) -> control.Offer:
        hello = control.Hello(self._client, control.VERSION, wants_signature=self._trust.is_pinned)
        return await self._ask(hello, control.Offer)

    async def summary(self, probe_session: int | None = None) -> dict[str, Any]:
        query = control.Query(self._client, probe_session, self._trust.is_pinned, control.VERSION)
        return (await self._ask(query, control.Status)).summary

    def _handle(self, data: bytes) -> None:
        self._key_error = self.access.seal.mismatch(data) or self._key_error
        try:
            if (message := self._trust.read(data)) and message.client == self._client:
                self._answers[type(message)] = message
        except UnsignedError as error:
            self._key_error = str(error)
        except MalformedError:
            pass
        self._tasks.notify()

    async def _ask(self, question: control.Uplink, kind: type[_T]) -> _T:
        self._answers.pop(kind, None)
        for _ in range(max(round(self._timeout_s / _INQUIRY_RETRY_S), 1)):
            if await self._tasks.until_within(_INQUIRY_RETRY_S, self.link.connected.is_set):
                sealed = self.access.seal.seal_uplink(self._client, control.encode(question))
                self.link.publish(self.access.broker.uplink_topic, sealed)
                if await self._tasks.until_within(_INQUIRY_RETRY_S, lambda: kind in self._answers):
                    return cast(_T, self._answers[kind])
            if self._key_error:
                raise JobError(self._key_error)
        if control.Preparing in self._answers:
            raise JobError("the station answers, but is still reading its source; try again when it is serving")
        raise JobError(f"no station answered in {self._timeout_s:g} s; {advice_for(self.link)}")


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
    """One try at pairing. It takes only the first reply, so whoever answers can test no more than one code."""

    def __init__(self, broker: Broker, code: str) -> None:
        self._client = secrets.randbits(62)
        self._tasks = Tasks()
        self._answers: deque[pairing.Message] = deque(maxlen=16)
        self._code = code
        broker = broker.with_login(GUEST_PASSWORD)
        refusal = pairing.NOT_PAIRING if broker.is_embedded else ""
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
        """Return the station's key, waiting for as long as it takes."""
        reply = await self._ask(Start(self._exchange.element), Reply)
        async with _fixed_time():
            self._exchange.finish(reply.element)
        grant = await self._ask(self._exchange.proof, Grant)
        return self._exchange.open(grant)

    def _handle(self, data: bytes) -> None:
        with contextlib.suppress(MalformedError):
            self._answers.append(pairing.parse(data)[1])
            self._tasks.notify()

    async def _ask(self, message: pairing.Message, kind: type[_T]) -> _T:
        while True:
            await self._tasks.until(self.link.connected.is_set)
            self.link.publish(self.link.broker.uplink_topic, pairing.encode(self._client, message))
            await self._tasks.until_within(
                _PAIRING_RETRY_S, lambda: any(isinstance(answer, kind | Denial) for answer in self._answers)
            )
            while self._answers:
                answer = self._answers.popleft()
                if isinstance(answer, Denial):
                    raise (ClosedError if answer.is_closed else JobError)(printable(answer.reason))
                if isinstance(answer, kind):
                    return answer
