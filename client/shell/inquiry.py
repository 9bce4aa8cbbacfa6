"""Asks a running station about itself, without joining as a client."""

import secrets
from typing import Any, Self

from ...base.errors import JobError, MalformedError
from ...transport.crypto.signing import UnsignedError
from ...transport.tasks import Tasks
from ...transport.wire import control
from ..core.trust import Trust
from .access import Access, advice_for, check_timeout

_RETRY_S = 0.25


class Inquiry:
    def __init__(self, access: Access, timeout_s: float) -> None:
        check_timeout(timeout_s)
        self.access, self._timeout_s = access, timeout_s
        self._client, self._tasks = secrets.randbits(62), Tasks()
        self._answers: dict[type, Any] = {}
        self._trust = Trust(access.seal, access.station_key, access.broker.channel)
        self._mismatch: str | None = None

    async def __aenter__(self) -> Self:
        self.link = self.access.link(self._client, self._handle, self._tasks.notify)
        self._tasks.start("control", self.link.run())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._tasks.close()

    async def offer(self) -> control.Offer:
        offer: control.Offer = await self._ask(
            control.Hello(self._client, control.VERSION, wants_signature=self._trust.is_pinned), control.Offer
        )
        return offer

    async def summary(self, probe_session: int | None = None) -> dict[str, Any]:
        status: control.Status = await self._ask(
            control.Query(self._client, probe_session, self._trust.is_pinned, control.VERSION), control.Status
        )
        return status.summary

    def _handle(self, data: bytes) -> None:
        self._mismatch = self.access.seal.mismatch(data) or self._mismatch
        try:
            if (message := self._trust.read(data)) and message.client == self._client:
                self._answers[type(message)] = message
        except MalformedError as error:
            self._mismatch = str(error) if isinstance(error, UnsignedError) else self._mismatch
        self._tasks.notify()

    async def _ask(self, question: control.Uplink, kind: type) -> Any:
        self._answers.pop(kind, None)
        for _ in range(max(round(self._timeout_s / _RETRY_S), 1)):
            if await self._tasks.until_within(_RETRY_S, self.link.connected.is_set):
                sealed = self.access.seal.seal_uplink(self._client, control.encode(question))
                self.link.publish(self.access.broker.uplink_topic, sealed)
                if await self._tasks.until_within(_RETRY_S, lambda: kind in self._answers):
                    return self._answers[kind]
            if self._mismatch:
                raise JobError(self._mismatch)
        if control.Preparing in self._answers:
            raise JobError("the station answers, but is still reading its source; try again when it is serving")
        raise JobError(f"no station answered in {self._timeout_s:g} s; {advice_for(self.link)}")
