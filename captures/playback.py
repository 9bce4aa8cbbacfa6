"""Plays one client's part in one session to the real client core."""

from collections.abc import Collection

import msgspec

from ..base.arrays import Slices
from ..base.ranges import Ranges
from ..client.core.events import ManifestReceived, PayloadArrived, SessionOffered
from ..client.core.protocol import ClientCore
from ..client.core.request import Request
from ..transport.crypto.sealing import Seal
from ..transport.mqtt.broker import Broker
from ..transport.wire import control
from ..transport.wire.capabilities import Capabilities
from ..transport.wire.control import (
    Announcement,
    Batch,
    Closed,
    Datagrams,
    Left,
    Notes,
    Notices,
    Offer,
    Outcome,
    Packs,
    Piece,
    Report,
    Upload,
    Vanished,
    Withdrawn,
)
from ..transport.wire.stream import fresh
from .rebuilding import Rebuilder
from .sifting import Message

BATCH = 512
_EARLY_MAX = 16384
_OVERHEAR_SIZE = 128 << 20


class Playback:
    """Feeds a real client core the recorded messages and datagrams, and hands what it decodes to a `Rebuilder`."""

    def __init__(
        self, offer: Offer, announcement: Announcement, seal: Seal, rebuilder: Rebuilder, recent: Collection[bytes]
    ) -> None:
        """`recent` always has the latest datagrams. They are played again when more of them may be of use."""
        self.client, self.offer = announcement.client, offer
        self._seal, self._rebuilder, self._recent = seal, rebuilder, recent
        request = Request(
            announcement.name, patterns=announcement.patterns, overhear_size=_OVERHEAR_SIZE, overhears_all=True
        )
        self._core = core = ClientCore(request, self.client, seal)
        self._early: list[Notices | Packs] = []
        self._pieces: list[bytes] = []
        self._withdrawn: set[Withdrawn] = set()
        self._note_count = self._notice_count = self._arrived_count = 0
        self.held: Ranges | None = None
        """What the recorded client had of the files when it began."""
        self.has_succeeded = self.has_ended = False
        """What the capture shows of the recorded client."""
        core.start(0, takes_drafts=True)
        if not Capabilities.of(announcement.version).reads_second_manifest:
            offer = msgspec.structs.replace(offer, second_manifest=None, version=1)
        self._tell(msgspec.structs.replace(offer, client=self.client, nonce=core.nonce, channel=Broker.channel))
        self.play_recent()

    @property
    def missing(self) -> Ranges:
        return self._core.missing

    @property
    def lacks_notices(self) -> bool:
        """Whether the recorded client was told of payloads in messages that are not there."""
        return self._core.phase.is_joined and self._notice_count > self._core.payloads.notices_read

    @property
    def lacks_payloads(self) -> bool:
        files = Ranges.span(0, max(self.offer.packet_count, self.offer.first_payload))
        return bool(self.missing - files) or self.lacks_notices

    @property
    def payload_count(self) -> int:
        return max(self._arrived_count - len(self._withdrawn), 0)

    def handle(self, message: Message) -> None:
        match message:
            case Announcement() | Report():
                self._notice_count = max(self._notice_count, message.noticed)
                if isinstance(message, Announcement) and message.has_manifest and self.held is None:
                    self.held = message.holds
            case Outcome():
                self.has_succeeded = message.error is None
            case Left() | Vanished() | Closed():
                self.has_ended = True
            case Notes():
                self._take_notes(message)
            case Notices() | Packs() if not self._core.phase.is_joined:
                if len(self._early) < _EARLY_MAX:
                    self._early.append(message)
            case Notices():
                self._notice_count = max(self._notice_count, message.first + len(message.notices))
                self._withdrawn.update(notice for notice in message.notices if isinstance(notice, Withdrawn))
                self._tell(message)
            case Packs() | Datagrams() | Batch():
                self._tell(message)

    def _take_notes(self, message: Notes) -> None:
        """Give the core what the client uploaded, which is side information. It numbers the notes as the client did."""
        for note in fresh(self._note_count, message.first, message.notes):
            self._note_count += 1
            if isinstance(note, Piece):
                self._pieces.append(note.data)
            elif isinstance(note, Upload):
                self._core.upload(msgspec.structs.replace(note, data=b"".join([*self._pieces, note.data])))
                self._pieces.clear()
            else:
                self._core.payloads.notes.append(note)

    def play(self, datagrams: list[bytes]) -> None:
        for start in range(0, len(datagrams), BATCH):
            self._core.handle_datagrams(Slices.of(datagrams[start : start + BATCH]), 0, 0)
            self._handle_events()

    def play_recent(self) -> None:
        session = self.offer.session.to_bytes(4)
        self.play([data for data in self._recent if data[4:8] == session])

    def finish(self) -> None:
        """Play the recent datagrams again while that helps. Some may have come before they could be decoded."""
        before = None
        while self.missing and self.missing != before:
            before = self.missing
            self.play_recent()

    def _tell(self, message: control.Downlink) -> None:
        self._core.handle_control(self._seal.seal_downlink(self.client, control.encode(message)), 0)
        self._handle_events()

    def _handle_events(self) -> None:
        core = self._core
        for event in core.poll_events():
            if isinstance(event, SessionOffered):
                core.handle_joined(0, 0)
            elif isinstance(event, ManifestReceived):
                core.handle_store(self._rebuilder.plan(event, core.request.patterns), 0)
                while self._early:
                    self.handle(self._early.pop(0))
                self.play_recent()
            elif isinstance(event, PayloadArrived) and event.is_file:
                self._rebuilder.write_part(event.payloads[0])
            elif isinstance(event, PayloadArrived):
                self._arrived_count += len(event.payloads)
        while (store := self._rebuilder.store) and (store.has_work or store.has_news):
            while store.has_work:
                store.work()
            core.handle_news(store.poll_news(), 0)
        core.payloads.release_settled()
        core.poll_control()
