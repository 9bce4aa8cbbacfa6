"""Feeds a capture to the real client core, and rebuilds one client's files."""

import contextlib
import logging
import os
import select
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

from ..base.errors import InputError, JobError, MalformedError
from ..base.ranges import Ranges
from ..base.text import counted, listed, printable, size_text
from ..client.core.events import ManifestReceived, Payload, PayloadArrived, SessionOffered
from ..client.core.lifecycle import Phase
from ..client.core.protocol import ClientCore
from ..client.core.request import Request
from ..codec.batch import Slices
from ..content.disk.index import Indexer
from ..content.disk.memo import user_memo_folder
from ..content.disk.walk import check_folder
from ..content.formats.entries import shown
from ..content.formats.manifest import Shape
from ..content.formats.parts import Part
from ..content.formats.skipped import headline, skipped_of
from ..content.target.choice import select as choose
from ..content.target.destination import Destination
from ..content.target.drafts import Drafted, DraftStore
from ..content.target.folder import FolderStore, Options
from ..content.target.inbox import Inbox
from ..content.target.prefetch import prefetch_folder
from ..content.target.staging import OLD, PART, RELAYED, Staging
from ..content.target.store import Store
from ..transport import control
from ..transport.control import Announcement, Datagrams, Notes, Notices, Offer, Packs, Upload
from ..transport.mqtt.broker import Broker
from ..transport.multicast import Receiver
from ..transport.network import Interface
from ..transport.sealing import Seal, WrongKeyError
from ..transport.stream import fresh
from .container import Capture
from .layers import find_ip
from .sifting import Control, Datagram, Sifter

_BATCH = 512
_PATHS_SHOWN = 5
_RECENT_MAX, _OFFERS_MAX, _NAMES_MAX = 16384, 16384, 20
_OVERHEAR_SIZE = 128 << 20

log = logging.getLogger("xorcast.replay")


@dataclass(frozen=True)
class Replayed:
    files: int
    bytes: int
    bytes_decoded: int
    payloads: int


def own_traffic(capture: Capture) -> Iterator[tuple[int, Datagram | Control]]:
    sifter, time_ns = Sifter(), 0
    for record in capture:
        time_ns = record.time_ns or time_ns
        if not isinstance(packet := find_ip(record), str):
            for item in sifter.sift(packet):
                yield time_ns, item


class Replay:
    def __init__(self, name: str, into: Path, caches: Sequence[Path], seal: Seal) -> None:
        for folder in caches:
            check_folder(folder)
        prefetched = prefetch_folder(name)
        self._name, self._seal, self._into = name, seal, into
        self._folders = [into, *caches, *([prefetched] if prefetched.is_dir() else [])]
        self._offers: dict[int, Offer] = {}
        self._names: dict[str, None] = {}
        self._core: ClientCore | None = None
        self._store: Store | None = None
        self._announced: Announcement | None = None
        self._early: list[Notices | Packs] = []
        self._batch: list[bytes] = []
        self._recent: deque[bytes] = deque(maxlen=_RECENT_MAX)
        self._drafted = Drafted()
        self._awaits_pipe = False
        self._piped_size: int | None = None
        self._locked = self._cut = self._payloads = self._noted = 0

    def run(self, capture: Capture, live: tuple[Interface, tuple[str, int] | None, float] | None = None) -> Replayed:
        """With `live`, only control comes from the capture: datagrams come from a group, until it falls silent."""
        with contextlib.ExitStack() as self._stack:
            self._destination = self._stack.enter_context(contextlib.closing(Destination(self._into)))
            self._staging = Staging(self._destination)
            self._stack.callback(self._staging.clear, PART, OLD, RELAYED)
            self._inbox = Inbox(self._destination, self._staging)
            for _, item in own_traffic(capture):
                if isinstance(item, Control):
                    self._handle_control(item)
                elif not live:
                    self._handle_datagram(item)
            self._flush()
            if live and self._core:
                self._listen(self._core, *live)
            return self._conclude(capture)

    def _handle_datagram(self, item: Datagram) -> None:
        if not item.is_whole:
            self._cut += 1
        elif self._core is None:
            self._recent.append(item.data)
        else:
            self._batch.append(item.data)
            if len(self._batch) >= _BATCH:
                self._flush()

    def _handle_control(self, item: Control) -> None:
        try:
            message = item.read(self._seal)
        except WrongKeyError:
            self._locked += 1
            return
        core = self._core
        is_own = core and core.offer and getattr(message, "session", None) == core.offer.session
        is_own = is_own and message and core and message.client == core.client
        match message:
            case Offer():
                self._offers[message.client] = message
                if len(self._offers) > _OFFERS_MAX:
                    del self._offers[next(iter(self._offers))]
            case Announcement() if message.name != self._name:
                if len(self._names) < _NAMES_MAX:
                    self._names[message.name] = None
            case Announcement():
                if not is_own and (offer := self._offers.get(message.client)) and offer.session == message.session:
                    self._begin(offer, message, is_sealed=item.is_sealed)
                if message.has_manifest and not (self._announced and self._announced.has_manifest):
                    self._announced = message
            case Notes() if is_own and core:
                for note in fresh(self._noted, message.first, message.notes):
                    self._noted += 1
                    if isinstance(note, Upload):
                        core.upload(note)
                    else:
                        core.payloads.notes.append(note)
            case Notices() | Packs() | Datagrams() if is_own and core:
                self._flush()
                if isinstance(message, Datagrams) or core.phase.is_joined:
                    self._tell(core, message)
                elif len(self._early) < _RECENT_MAX:
                    self._early.append(message)

    def _begin(self, offer: Offer, announcement: Announcement, *, is_sealed: bool) -> None:
        self._flush()
        self._own_seal = self._seal if is_sealed else Seal()
        request = Request(self._name, patterns=announcement.patterns, overhear_size=_OVERHEAR_SIZE, overhears_all=True)
        core = self._core = ClientCore(request, offer.client, self._own_seal)
        core.start(0, takes_drafts=True)
        if isinstance(self._store, DraftStore):
            self._store.close()
        self._store = None
        self._announced = announcement
        self._noted = 0
        self._early = []
        is_legacy = announcement.version < control.VERSION
        offer = msgspec.structs.replace(offer, nonce=core.nonce, channel=Broker.channel)
        self._tell(core, msgspec.structs.replace(offer, second_manifest=None) if is_legacy else offer)
        self._batch = [*self._recent]
        self._recent.clear()

    def _tell(self, core: ClientCore, message: control.Downlink) -> None:
        core.handle_control(self._own_seal.seal_downlink(core.client, control.encode(message)), 0)
        self._serve(core)

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if self._core and batch:
            self._feed(self._core, Slices.of(batch))

    def _feed(self, core: ClientCore, datagrams: Slices) -> None:
        # The manifest may end inside a batch, and what follows it must find the store ready.
        while datagrams:
            count = min(len(core.missing), _BATCH) if core.phase is Phase.FETCHING else _BATCH
            core.handle_datagrams(datagrams.take(slice(count)), 0, 0)
            self._serve(core)
            datagrams = datagrams.take(slice(count, None))

    def _serve(self, core: ClientCore) -> None:
        for event in core.poll_events():
            if isinstance(event, SessionOffered):
                core.handle_joined(0, 0)
            elif isinstance(event, ManifestReceived):
                self._plan(core, event)
            elif isinstance(event, PayloadArrived) and event.is_file:
                self._take_part(event.payload)
            elif isinstance(event, PayloadArrived):
                self._payloads += 1
        while self._store and self._store.has_work:
            self._store.work()
        if self._store and self._store.has_news:
            core.handle_news(self._store.poll_news(), 0)
        core.poll_control()

    def _take_part(self, payload: Payload) -> None:
        if self._inbox.write([(payload.sender, payload.data)]) and payload.sender is None:
            last = Part.parse(payload.data)
            self._awaits_pipe, self._piped_size = False, last.offset + last.size

    def _plan(self, core: ClientCore, event: ManifestReceived) -> None:
        globs = None if core.request.patterns is None else [*map(os.fsdecode, core.request.patterns)]
        indexer = Indexer(user_memo_folder())
        indexes = [indexer.index_folder(folder) for folder in self._folders]
        for index in indexes if event.is_legacy else ():
            indexer.recut_for_legacy(index)
        try:
            manifest = event.parse()
            self._awaits_pipe = manifest.shape is Shape.STREAM and globs is not None
            choice, place = choose(None if self._awaits_pipe else globs, manifest), (self._destination, self._staging)
            if event.offer.is_draft:
                store: Store = DraftStore(choice, event.numbering, *place, indexes, self._drafted)
            else:
                drafted, self._drafted = self._drafted, Drafted()
                store = FolderStore(choice, event.numbering, *place, indexes, indexer.meter, Options(), drafted)
        except MalformedError as error:
            raise JobError(f"the session has no files to rebuild, as with one from the emulator: {error}") from None
        self._store = self._stack.enter_context(contextlib.closing(store))
        core.handle_store(store, 0)
        while self._early:
            self._tell(core, self._early.pop(0))

    def _listen(self, core: ClientCore, interface: Interface, group: tuple[str, int] | None, timeout_s: float) -> None:
        assert core.offer
        group = group or (core.offer.group, core.offer.port)
        with contextlib.closing(Receiver(interface, *group, interface.address)) as receiver:
            log.info("Listening to %s port %d on %s", *group, interface.name)
            while not self._is_complete(core) and select.select([receiver.socket], [], [], timeout_s)[0]:
                time.sleep(0.002)
                self._feed(core, receiver.receive()[0])

    def _is_complete(self, core: ClientCore) -> bool:
        is_pending = core.missing or self._inbox.unfinished or self._awaits_pipe or core.is_in_draft
        return bool(self._store and self._store.complete and not is_pending)

    def _conclude(self, capture: Capture) -> Replayed:
        core, store, name = self._core, self._store, printable(self._name)
        if core is None:
            if self._locked:
                advice = ", with another key" if self._seal else "; give --key-file"
                raise InputError(f"{capture.name} is encrypted{advice}")
            others = f"; it has {printable(', '.join(self._names))}" if self._names else ""
            raise JobError(f"{capture.name} does not show '{name}' joining a station{others}")
        if store and self._is_complete(core):
            if failed := store.shortfall.failed | self._inbox.shortfall.failed:
                raise JobError(headline(skipped_of(failed)))
            files = store.file_count + self._inbox.file_count + (self._piped_size is not None)
            in_parts = self._inbox.size + (self._piped_size or 0)
            return Replayed(files, store.total_size + in_parts, store.received_size + in_parts, self._payloads)
        if core.is_in_draft:
            raise JobError(f"{capture.name} ends while the station is still indexing, before any file is whole")
        lacking = self._announced.holds - store.holds if store and self._announced else Ranges()
        causes = []
        if self._cut:
            causes.append(f"{self._cut:,} datagrams are cut short by the capture's snap length")
        if store and store.size_of(lacking):
            causes.append(f"--cache lacks {size_text(store.size_of(lacking))} that {name} held")
        cause = "; ".join(causes) or "some of the session's datagrams are not there"
        if store is None:
            raise JobError(f"the station's list of files is incomplete: {cause}")
        names = listed((f"'{shown(path)}'" for path in (*store.unfinished, *self._inbox.unfinished)), _PATHS_SHOWN)
        count = counted(len(core.missing), "packet")
        raise JobError(f"{names or 'a relayed payload'} cannot be rebuilt, for want of {count}: {cause}")
