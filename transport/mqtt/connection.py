"""One client's connection to the embedded broker."""

import asyncio
import contextlib
import time
from typing import Protocol

from ...base.errors import MalformedError
from ..control import MESSAGE_SIZE_MAX
from ..pairing import is_pairing
from . import packets
from .packets import Answer, Fields, Kind, Login

_LOGIN_S = 10
_LOGIN_SIZE_MAX, _PACKET_SIZE_MAX = 8 << 10, MESSAGE_SIZE_MAX + (64 << 10)
# Messages for a client that does not read are dropped past this, as QoS 0 allows.
_UNSENT_SIZE_MAX = 16 << 20
_SUBSCRIPTIONS_MAX, _PATTERN_SIZE_MAX = 16, 1024
_REFUSED = 0x80


class Hub(Protocol):
    """The broker, as a connection sees it."""

    def handle_open(self, connection: "Connection") -> None: ...

    def handle_login(self, connection: "Connection", login: Login) -> Answer: ...

    def handle_closed(self, connection: "Connection") -> None: ...

    def is_guest(self, connection: "Connection") -> bool: ...

    def subscribe(self, connection: "Connection", pattern: bytes) -> None: ...

    def unsubscribe(self, connection: "Connection", pattern: bytes) -> None: ...

    def route(self, topic: bytes, payload: bytes) -> None: ...


class Connection(asyncio.Protocol):
    def __init__(self, hub: Hub) -> None:
        self._hub, self._buffer = hub, bytearray()
        self.login: Login | None = None
        self._patterns: set[bytes] = set()
        self._heard_s = time.monotonic()
        self.has_ended = self._is_trusted = False
        self._is_sending = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self._hub.handle_open(self)

    def connection_lost(self, _: Exception | None) -> None:
        self.end()

    def is_dead(self, now_s: float) -> bool:
        """MQTT allows one and a half times the keepalive that the client has named, and 0 means for ever."""
        limit_s = 1.5 * self.login.keepalive_s if self.login else _LOGIN_S
        return 0 < limit_s < now_s - self._heard_s

    @property
    def _unsent_size(self) -> int:
        return self._transport.get_write_buffer_size()

    def send(self, packet: bytes) -> bool:
        if is_taken := self._is_sending and not self._transport.is_closing() and self._unsent_size < _UNSENT_SIZE_MAX:
            self._transport.write(packet)
        return is_taken

    def stop_sending(self) -> None:
        self._is_sending = False
        with contextlib.suppress(OSError):
            self._transport.write_eof()

    def end(self, *, has_will: bool = True) -> None:
        if self.has_ended:
            return
        self.has_ended = True
        self._transport.abort() if self._unsent_size else self._transport.close()
        for pattern in self._patterns:
            self._hub.unsubscribe(self, pattern)
        self._hub.handle_closed(self)
        if has_will and self._is_trusted and self.login and self.login.will:
            self._hub.route(*self.login.will)

    def data_received(self, data: bytes) -> None:
        buffer, at = self._buffer, 0
        buffer += data
        try:
            while not self.has_ended and (body := packets.measure(buffer, at)):
                start, stop = body
                if stop - start > (_PACKET_SIZE_MAX if self._is_trusted else _LOGIN_SIZE_MAX):
                    raise MalformedError("an MQTT packet is too large")
                if stop > len(buffer):
                    break
                self._handle(buffer[at], Fields(bytes(memoryview(buffer)[start:stop])))
                at = stop
        except MalformedError:
            self.end()
        del buffer[:at]
        if self.login:
            self._heard_s = time.monotonic()

    def _handle(self, first_byte: int, fields: Fields) -> None:
        kind = first_byte >> 4
        if (kind == Kind.CONNECT) == bool(self.login):
            raise MalformedError("an MQTT connection starts with one login")
        match kind:
            case Kind.PUBLISH:
                self._handle_publish(first_byte >> 1 & 3, fields)
            case Kind.CONNECT:
                self._handle_login(Login.parse(fields))
            case Kind.SUBSCRIBE:
                number, granted = fields.take(2), bytearray()
                while fields:
                    granted.append(0 if self._subscribe(fields.string()) else _REFUSED)
                    fields.take(1)  # The QoS that it asks for.
                self.send(packets.encode(Kind.SUBACK, number, bytes(granted)))
            case Kind.UNSUBSCRIBE:
                number = fields.take(2)
                while fields:
                    if (pattern := fields.string()) in self._patterns:
                        self._patterns.remove(pattern)
                        self._hub.unsubscribe(self, pattern)
                self.send(packets.encode(Kind.UNSUBACK, number))
            case Kind.PUBREL:
                self.send(packets.encode(Kind.PUBCOMP, fields.take(2)))
            case Kind.PINGREQ:
                self.send(packets.encode(Kind.PINGRESP))
            case _:
                self.end(has_will=kind != Kind.DISCONNECT)

    def _handle_login(self, login: Login | None) -> None:
        answer = self._hub.handle_login(self, login) if login else Answer.WRONG_VERSION
        self.send(packets.encode(Kind.CONNACK, bytes([0, answer])))
        if answer is Answer.ACCEPTED:
            self.login, self._is_trusted = login, not self._hub.is_guest(self)
        else:
            self.end()

    def _handle_publish(self, qos: int, fields: Fields) -> None:
        topic = fields.string()
        if qos:
            self.send(packets.encode(Kind.PUBACK if qos == 1 else Kind.PUBREC, fields.take(2)))
        payload = fields.rest()
        if self._is_trusted or (is_pairing(payload) and topic.endswith(b"/up")):
            self._hub.route(topic, payload)

    def _subscribe(self, pattern: bytes) -> bool:
        if is_granted := len(self._patterns) < _SUBSCRIPTIONS_MAX and 0 < len(pattern) <= _PATTERN_SIZE_MAX:
            self._patterns.add(pattern)
            self._hub.subscribe(self, pattern)
        return is_granted
