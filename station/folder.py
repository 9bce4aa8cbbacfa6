"""The folder that a station serves: its index, and whether it has changed since."""

import time
from pathlib import Path

from ..codec.errors import InputError
from ..codec.text import counted, size_text
from ..content.index import Indexer, Tree, user_memo_folder, walk
from ..content.library import Library
from ..content.manifest import shown
from ..transport.control import MANIFEST_SIZE_MAX
from .roster import log

_SKIPPED_SHOWN = 5
_PAUSE_S_MIN = 2.0


class ServedFolder:
    def __init__(self, path: Path | None, packet_size: int) -> None:
        self._path, self._packet_size = path, packet_size
        self.indexer = Indexer(user_memo_folder())
        self._tree = Tree(b"")
        self._library: Library | None = None
        self._served = self._last = 0
        self.pause_s = _PAUSE_S_MIN
        """How long to wait before looking for changes, so that looking takes a small part of the time."""

    def index(self) -> Tree:
        if self._path is None:
            return Tree(b"")
        self.indexer.done_size = self.indexer.total_size = 0
        tree = self.indexer.index(self._path)
        self._served = tree.fingerprint
        return tree

    def load(self, tree: Tree | None = None) -> Library:
        self._close_library()
        self._tree = tree = tree or self.index()
        self._library = Library(tree, self._packet_size)
        if len(self._library.manifest) > MANIFEST_SIZE_MAX:
            raise InputError(f"'{shown(tree.root)}' is too large for one station; serve a part of it")
        for path, reason in sorted(tree.skipped.items())[:_SKIPPED_SHOWN]:
            log.warning("Not serving '%s': it is %s", shown(path), reason)
        if len(tree.skipped) > _SKIPPED_SHOWN:
            log.warning("Not serving %d more such paths", len(tree.skipped) - _SKIPPED_SHOWN)
        return self._library

    def has_changed(self) -> bool:
        """Whether the folder differs from what is served, and has stayed so since the last look."""
        if self._path is None or not self._path.is_dir():
            return False
        started, tree = time.monotonic(), Tree(self._tree.root)
        for _ in walk(tree):
            pass
        self.pause_s = max(_PAUSE_S_MIN, 20 * (time.monotonic() - started))
        is_steady = tree.fingerprint == self._last
        self._last = tree.fingerprint
        return is_steady and tree.fingerprint != self._served

    def __str__(self) -> str:
        return f"{counted(len(self._tree.manifest.files), 'file')} ({size_text(self.indexer.total_size)})"

    def _close_library(self) -> None:
        if self._library:
            for path in self._library.unreadable[:_SKIPPED_SHOWN]:
                log.warning("'%s' shrank or vanished while it was served", shown(path))
            self._library.close()

    def close(self) -> None:
        self.indexer.stop.set()
        self._close_library()
