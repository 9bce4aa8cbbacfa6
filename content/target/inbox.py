"""Writes the parts that arrive into a folder: those of other clients into `SENDER/`, a station's at the top."""

import os
import stat
from collections.abc import Collection
from typing import NamedTuple

import msgspec

from ...base.errors import JobError, MalformedError
from ..disk.holes import write_runs
from ..formats.entries import Entry, joined, kind_text, parent_of, shown
from ..formats.parts import Part
from .destination import Destination
from .placing import Placer
from .relay_rules import RelayRules
from .shortfall import Shortfall
from .staging import RELAYED, Staging


class Arrival(NamedTuple):
    """A file or folder that was sent has ended."""

    part: int
    """Which of the parts given to `write` was its last."""
    path: bytes
    is_whole: bool
    failure: str | None
    """What of it could not be written here."""


class _Unfinished(msgspec.Struct):
    path: bytes
    stage: bytes | None
    """None once it has failed."""
    size: int = 0


class Inbox:
    def __init__(self, destination: Destination, staging: Staging, *, is_exact: bool = False) -> None:
        self._destination, self._staging, self._is_exact = destination, staging, is_exact
        self.shortfall = Shortfall(destination.root)
        self._placer = Placer(staging, destination, self.shortfall, is_exact=is_exact)
        self._unfinished: dict[str | None, _Unfinished] = {}
        self._refusals: dict[str | None, str] = {}
        """For each sender, the first in the file or folder that it is sending."""
        self._unsent: set[bytes] = set()
        self._whole: list[tuple[Entry, bytes]] = []
        self._unflushed: set[bytes] = set()
        self.file_count = self.size = 0
        """Of what other clients have sent."""

    @property
    def unfinished(self) -> list[bytes]:
        return [file.path for file in self._unfinished.values()]

    def write(self, parts: list[tuple[str | None, bytes]], rules: RelayRules | None = None) -> list[Arrival]:
        """Take parts with their senders' names. On return, all that is whole is on the disk under its name.

        What another client may not write, or has sent malformed, is a failure for its sender alone.
        """
        ended: list[tuple[int, bytes, str | None]] = []
        for index, (sender, data) in enumerate(parts):
            top = os.fsencode(sender or "")
            try:
                part = Part.parse(data)
                self._take_if_allowed(sender, part, rules or RelayRules())
            except MalformedError as error:
                if sender is None:
                    raise
                self._abandon(self._unfinished.pop(sender, None))
                ended.append((index, top, f"what '{shown(top)}' has sent: {error}"))
                continue
            if part.is_last and b"/" not in part.entry.path:
                ended.append((index, joined(top, part.entry.path), self._refusals.pop(sender, None)))
        self._place_whole()
        self._flush(self._unflushed)
        self._unflushed.clear()
        self.shortfall.failed |= self._placer.unset
        self._placer.unset.clear()
        return [self._arrival(*ending) for ending in ended]

    def _arrival(self, index: int, top: bytes, refusal: str | None) -> Arrival:
        failed = {path: why for path, why in self.shortfall.failed.items() if (path + b"/").startswith(top + b"/")}
        ours = (f"'{shown(path)}': {reason}" for path, reason in failed.items() if path not in self._unsent)
        return Arrival(index, top, not failed and not refusal, refusal or next(ours, None))

    def _take_if_allowed(self, sender: str | None, part: Part, rules: RelayRules) -> None:
        """This is the only way from a part's paths to the disk. The station's own may be any."""
        top = os.fsencode(sender or "")
        entry = msgspec.structs.replace(part.entry, path=joined(top, part.entry.path))
        if sender is not None:
            paths = [entry.path] if part.same_as is None else [entry.path, joined(top, part.same_as)]
            if cause := next(filter(None, (rules.why_refuse(top, path) for path in paths)), None):
                self._abandon(self._unfinished.pop(sender, None))
                self._refusals.setdefault(sender, f"'{shown(entry.path)}': {cause}")
                return
        self._destination.spared.add(joined(top, part.entry.path.split(b"/")[0]))
        self._take(sender, entry, part)

    def _abandon(self, unfinished: _Unfinished | None) -> None:
        if unfinished and unfinished.stage:
            self._staging.discard(unfinished.stage)

    def _take(self, sender: str | None, entry: Entry, part: Part) -> None:
        path, placer = entry.path, self._placer
        unfinished = self._unfinished.pop(sender, None)
        if part.offset:
            if not unfinished or (unfinished.path, unfinished.size) != (path, part.offset):
                self._abandon(unfinished)
                raise MalformedError(f"the parts of '{shown(path)}' do not fit together")
            self._write_runs(sender, unfinished, entry, part)
            return
        self._abandon(unfinished)  # Its sender has restarted, or has given it up.
        if part.failure is not None:
            self.shortfall.failed[path] = f"on {shown(os.fsencode(sender or 'the station'))}, {part.failure[:200]}"
            self._unsent.add(path)
            return
        if entry.kind == stat.S_IFDIR and part.is_last:
            self._end_folder(entry)
            return
        self.shortfall.failed.pop(path, None)
        self._unsent.discard(path)
        unfinished = _Unfinished(path, None)
        if entry.is_special and not self._is_exact:
            self.shortfall.passed_over[path] = f"it is a {kind_text(entry.mode)}, which needs --archive"
        elif not self.shortfall.covers(path):
            with self.shortfall.trying(path):
                placer.make_parents(path)
                placer.check_name(path)
                unfinished.stage = self._begin(entry, part, os.fsencode(sender or ""))
                self._unflushed.add(parent_of(path))
        if entry.kind == stat.S_IFREG and part.same_as is None:
            self._write_runs(sender, unfinished, entry, part)

    def _begin(self, entry: Entry, part: Part, top: bytes) -> bytes | None:
        """Return the stage, if content is to follow."""
        if entry.kind == stat.S_IFDIR:
            self._placer.make_folder(entry)
        elif part.same_as is not None:
            self._place_whole()
            self._placer.link(entry, joined(top, part.same_as))
            self.file_count += entry.kind == stat.S_IFREG
        elif entry.kind != stat.S_IFREG:
            self._placer.create(entry)
        else:
            return self._staging.spare_for(entry.path, RELAYED)
        return None

    def _end_folder(self, entry: Entry) -> None:
        self._place_whole()
        if not self.shortfall.covers(entry.path):
            self._staging.clear(within=entry.path)
            with self.shortfall.trying(entry.path):
                self._placer.make_parents(entry.path)
                self._placer.make_folder(entry)
                self._placer.settle_folders([entry])
                self._unflushed.add(entry.path)

    def _write_runs(self, sender: str | None, file: _Unfinished, entry: Entry, part: Part) -> None:
        offset, file.size = file.size, file.size + part.size
        if file.stage:
            try:
                with open(self._destination.open(file.stage, os.O_WRONLY | os.O_CREAT), "wb", buffering=0) as staged:
                    write_runs(staged.fileno(), part.runs, offset)
                self.size += 0 if sender is None else part.size
            except OSError as error:
                self._staging.discard(file.stage)
                file.stage = None
                self.shortfall.note(entry.path, error)
        if not part.is_last:
            self._unfinished[sender] = file
        elif file.stage:
            self._whole.append((entry, file.stage))

    def _place_whole(self) -> None:
        whole, self._whole = self._whole, []
        self._flush([stage for _, stage in whole])
        for entry, stage in whole:
            with self.shortfall.trying(entry.path):
                self._placer.place(entry, stage)
                self.file_count += bool(parent_of(entry.path))
            self._staging.discard(stage)

    def _flush(self, paths: Collection[bytes]) -> None:
        try:
            self._destination.flush(paths, self._staging.homes)
        except OSError as error:
            raise JobError(f"cannot write '{shown(self._destination.root)}': {error.strerror}") from None
