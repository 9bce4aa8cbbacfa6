"""What a capture shows of one session: its clients and its datagrams, and what it does not show."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..base.text import counted, listed, printable
from ..transport.crypto.sealing import DatagramCipher, Seal
from ..transport.wire.control import Announcement, Closed, Left, Named, Offer, Outcome, Refusal, Report
from .messages import Message
from .tally import Tally

_CLIENTS_MAX, _NAMES_SHOWN = 4096, 5


@dataclass
class _Client:
    name: str | None = None
    outcome: str = "unfinished"
    is_visitor: bool = False
    has_gone: bool = False


class Session:
    def __init__(self, number: int) -> None:
        self.label, self.tally = f"{number:08x}", Tally()
        self.source, self.group, self.port = "", "", 0
        self.is_sealed = self._is_draft = self._is_closed = False
        self.cipher: DatagramCipher | None = None
        self._clients: dict[int, _Client] = {}
        self._reported_stop = 0
        """How far a client says that it has read."""

    def handle(self, message: Message, seal: Seal) -> None:
        match message:
            case Offer():
                self.source, self.group, self.port = message.source, message.group, message.port
                self.cipher = self.cipher or seal.for_datagrams(message.salt)
                self._is_draft = message.is_draft
            case Announcement():
                client = self._client(message.client)
                client.name, client.is_visitor = client.name or message.name, message.is_visitor
            case Named():
                self._client(message.client).name = message.name
            case Report():
                self._client(message.client)
                self._reported_stop = max(self._reported_stop, message.seen)
            case Outcome():
                self._client(message.client).outcome = "failed" if message.error else "done"
            case Refusal() if message.client in self._clients:
                self._clients[message.client].outcome = "failed"
            case Left():
                self.note_gone(message.client)
            case Closed():
                self._is_closed = True

    def note_gone(self, client: int) -> None:
        if client in self._clients:
            self._clients[client].has_gone = True

    def _client(self, number: int) -> _Client:
        if number not in self._clients and len(self._clients) < _CLIENTS_MAX:
            self._clients[number] = _Client()
        return self._clients.get(number) or _Client()

    @property
    def has_clients(self) -> bool:
        return bool(self._clients)

    def record(self) -> dict[str, Any]:
        tally, clients = self.tally, [c for c in self._clients.values() if c.name and not c.is_visitor]
        return {
            "session": self.label,
            "source": self.source,
            "group": self.group,
            "port": self.port,
            "encrypted": self.is_sealed,
            "draft": self._is_draft,
            "clients": [{"name": client.name, "outcome": client.outcome} for client in clients],
            "datagrams": sum(tally.messages),
            "bytes": tally.size,
            "slots": tally.slots,
            "uncoded_slots": tally.packets,
            "coding_gain": tally.packets / tally.slots if tally.packets else None,
            "frames": tally.frames,
            "gaps": tally.gaps,
            "missing": tally.missing,
            "duplicates": tally.duplicates,
        }

    def warnings(self) -> Iterator[str]:
        tally, clients = self.tally, [client for client in self._clients.values() if not client.is_visitor]
        if tally.first:
            yield f"the capture starts mid-session, after {counted(tally.first, 'datagram')}"
        if tally.missing:
            yield f"the capture lacks {counted(tally.missing, 'datagram')}, so frames and gain are estimates"
        if tally.hidden:
            yield (
                f"the snap length hides {counted(tally.hidden, 'datagram')} in merged packets, "
                "where kinds are guessed and loss cannot be seen"
            )
        elif self._reported_stop > tally.stop:
            count = counted(self._reported_stop - tally.stop, "datagram")
            yield f"the capture lacks the last {count} or more" if tally.stop else "the capture has none of its UDP"
        if tally.late:
            yield f"{counted(tally.late, 'datagram')} came too far out of order to be told from repeats"
        if tally.unread and tally.frames["cycle"] is not None:
            yield f"cannot read {counted(tally.unread, 'cycle message')}, so frames and gain are estimates"
        if nameless := sum(not client.name for client in clients):
            yield f"the capture does not show {counted(nameless, 'client')} joining"
        names = [printable(c.name) for c in clients if c.name and c.outcome != "failed" and not c.has_gone]
        if names and not (self._is_draft or self._is_closed):
            yield f"the capture ends before these clients have left: {listed(names, _NAMES_SHOWN)}"
