"""Follows one client through a capture's sessions, rebuilds its files, and says why if that cannot be done."""

import contextlib
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from ..base.errors import InputError, JobError
from ..base.text import counted, listed, printable, size_text
from ..content.disk.walk import check_folder
from ..content.formats.entries import shown
from ..content.formats.skipped import headline, skipped_of
from ..content.target.choice import prefetch_folder
from ..transport.crypto.sealing import Seal
from ..transport.wire.control import Announcement, Named, Offer, Refusal, Report
from .connections import Control
from .files import Capture
from .live import Listener
from .playback import BATCH, Playback
from .rebuilding import Rebuilder, Replayed
from .sifting import Datagram, MessageReader, Sifter, own_traffic

_PATHS_SHOWN = 5
_NAMES_SHOWN = 20
_RECENT_MAX = 16384  # The datagrams that are kept to be played again.
_REMEMBERED_MAX = 16384  # The offers, and the clients' names.

_T = TypeVar("_T")


class Replay:
    """The replay of one client, by its name, through all sessions of a capture."""

    def __init__(self, name: str, into: Path, caches: Sequence[Path], seal: Seal) -> None:
        for folder in caches:
            check_folder(folder)
        prefetched = prefetch_folder(name)
        self._name, self._seal, self._into = name, seal, into
        self._caches = [*caches, *([prefetched] if prefetched.is_dir() else [])]
        self._sifter, self._reader = Sifter(), MessageReader(seal)
        self._offers: dict[int, tuple[Offer, Seal]] = {}
        """Each session's offer. A station offers the same to all clients."""
        self._names: dict[int, str | None] = {}
        """Each client's name, as the station knows it. None stands for one whose announcement is not there."""
        self._playback: Playback | None = None
        self._played: set[tuple[int, int]] = set()
        self._batch: list[bytes] = []
        self._recent: deque[bytes] = deque(maxlen=_RECENT_MAX)
        self._shortfalls: list[tuple[list[bytes] | None, bool, str]] = []
        """For each session that is not whole: the paths, if that is all; whether the client had them; and why."""
        self._payload_count = self._datagram_count = 0

    def run(self, capture: Capture, listener: Listener | None = None) -> Replayed:
        """Rebuild the client's files. With a `listener`, only the control messages come from the capture."""
        recorded = (item for _, item in own_traffic(capture, self._sifter))
        with contextlib.ExitStack() as stack:
            self._rebuilder = Rebuilder(stack, self._into, self._caches)
            items = (
                stack.enter_context(contextlib.closing(listener.mix(recorded, self._awaited_group)))
                if listener
                else None
            )
            for item in items or recorded:
                if isinstance(item, Control):
                    self._handle_control(item)
                elif not isinstance(item, Datagram):
                    self._handle_datagram(item)
                elif item.is_whole:
                    self._handle_datagram(item.data)
            for warning in (*self._sifter.warnings(), *self._reader.warnings()):
                capture.warn(warning)
            return self._conclude(capture)

    def _awaited_group(self) -> tuple[str, int] | None:
        self._flush()
        playback = self._playback
        return (playback.offer.group, playback.offer.port) if playback and not self._is_whole(playback) else None

    def _handle_datagram(self, data: bytes) -> None:
        self._datagram_count += 1
        self._batch.append(data)
        if len(self._batch) >= BATCH:
            self._flush()

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        self._recent += batch
        if self._playback:
            self._playback.play(batch)

    def _handle_control(self, item: Control) -> None:
        if not (message := self._reader.read(item)):
            return
        match message:
            case Offer():
                _remember(self._offers, message.session, (message, self._seal if item.is_sealed else Seal()))
            case Named():
                _remember(self._names, message.client, message.name)
            case Refusal():
                _remember(self._names, message.client, "")
            case Report() if message.client not in self._names:
                _remember(self._names, message.client, None)
            case Announcement() if not message.is_visitor:
                if self._names.get(message.client) is None:
                    _remember(self._names, message.client, message.name)
                if self._names[message.client] == self._name:
                    self._follow(message)
        playback = self._playback
        is_own = playback and message.client == playback.client
        if playback and is_own and getattr(message, "session", playback.offer.session) == playback.offer.session:
            if not isinstance(message, Report):
                self._flush()
            playback.handle(message)

    def _follow(self, announcement: Announcement) -> None:
        """Start a playback for this run of the client, and end the one before."""
        run, playback = (announcement.client, announcement.session), self._playback
        if run in self._played or announcement.session not in self._offers:
            return
        is_rival = playback and not playback.has_ended and playback.offer.session == announcement.session
        if is_rival and not announcement.has_manifest:  # The station may yet refuse it, or give it another name.
            return
        self._played.add(run)
        self._flush()
        if playback:
            self._end(playback, is_last=False)
        offer, seal = self._offers[announcement.session]
        self._playback = Playback(offer, announcement, seal, self._rebuilder, self._recent)

    def _is_whole(self, playback: Playback) -> bool:
        return self._rebuilder.is_complete and not (playback.lacks_payloads or self._rebuilder.unfinished)

    def _end(self, playback: Playback, *, is_last: bool) -> None:
        playback.finish()
        if not self._is_whole(playback) and not playback.offer.is_draft:
            paths = None if playback.lacks_payloads else self._rebuilder.unfinished or None
            self._shortfalls.append((paths, is_last or playback.has_succeeded, self._describe_shortfall(playback)))
        self._payload_count += playback.payload_count
        self._rebuilder.end_session()

    def _conclude(self, capture: Capture) -> Replayed:
        self._flush()
        if not (playback := self._playback):
            raise self._absence(capture)
        if playback.offer.is_draft:
            raise JobError(f"{capture.name} ends while the station is still indexing, before any file is whole")
        self._end(playback, is_last=True)
        for paths, was_due, text in reversed(self._shortfalls):
            if paths is None or not all(map(self._rebuilder.has_written, paths)):
                if was_due:
                    raise JobError(text)
                capture.warn(f"in a session that was broken off, {text}")
        if failed := self._rebuilder.failed:
            raise JobError(headline(skipped_of(failed)))
        if not playback.has_ended:
            capture.warn(
                f"the capture ends before '{printable(self._name)}' has left, so more may have been sent to it"
            )
        return self._rebuilder.total(self._payload_count)

    def _absence(self, capture: Capture) -> InputError | JobError:
        """The error for a capture that does not show the client, with the likeliest cause."""
        if self._reader.locked_count:
            return InputError(
                f"{capture.name} is encrypted{', with another key' if self._seal else '; give --key-file'}"
            )
        text = f"{capture.name} does not show '{printable(self._name)}' joining a station"
        names = [printable(name) for name in dict.fromkeys(self._names.values()) if name and name != self._name]
        if not self._reader.read_count or self._sifter.is_snapped:
            has_traffic = self._datagram_count or self._sifter.is_snapped
            text += f": {self._sifter.why_no_control if has_traffic else 'it has no xorcast traffic'}"
        elif {None, self._name} & {*self._names.values()}:
            text += ": it starts mid-session, or lacks those TCP segments; start capturing before the client"
        return JobError(f"{text}; it has {listed(names, _NAMES_SHOWN)}" if names else text)

    def _describe_shortfall(self, playback: Playback) -> str:
        cause = "; ".join(self._causes(playback)) or "some of the session's datagrams are not there"
        if not self._rebuilder.store:
            return f"the station's list of files is incomplete: {cause}"
        names = listed((f"'{shown(path)}'" for path in self._rebuilder.unfinished), _PATHS_SHOWN)
        want = f", for want of {counted(len(playback.missing), 'packet')}" if playback.missing else ""
        return f"{names or 'what was relayed or piped'} cannot be rebuilt{want}: {cause}"

    def _causes(self, playback: Playback) -> Iterator[str]:
        store = self._rebuilder.store
        if self._sifter.is_snapped:
            yield "packets are cut short by the capture's snap length"
        elif not self._datagram_count:
            yield "there are no datagrams, which travel by UDP"
        if store and playback.held and (size := store.size_of(playback.held - store.holds)):
            yield f"--cache lacks {size_text(size)} that {printable(self._name)} held"
        if playback.lacks_notices or self._sifter.has_holes:
            yield "some control messages are not there"
        if not (playback.has_succeeded or playback.has_ended):
            yield "the capture does not show the end of the delivery"


def _remember(memory: dict[int, _T], key: int, value: _T) -> None:
    memory[key] = value
    if len(memory) > _REMEMBERED_MAX:
        del memory[next(iter(memory))]
