"""A client's disk: its indexes, its stores and the files that it relays, all worked on in one thread."""

import asyncio
import contextlib
import functools
import threading
import time
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self, TypeVar

from ..content.destination import Destination
from ..content.index import Indexer, Tree, user_memo_folder
from ..content.manifest import Manifest, shown
from ..content.patterns import Choice, select
from ..content.prefetch import prefetch_folder, select_share
from ..content.relayed import Inbox, parts_of
from ..content.store import Store
from .core import log
from .events import ManifestReceived

_INDEX_FRESH_S = 5

_T = TypeVar("_T")


class Files:
    def __init__(self, name: str, into: Path, caches: Sequence[Path]) -> None:
        self._name, self._into, self._caches = name, into, caches
        self._indexer = Indexer(user_memo_folder())
        self._has_planned = False
        self.inbox: Inbox | None = None

    async def __aenter__(self) -> Self:
        self._destination = Destination(self._into)
        self.inbox = Inbox(self._destination)
        self._thread = ThreadPoolExecutor(1, "xorcast disk")
        self._early_index = self._thread.submit(self._index, self._into)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._indexer.stop.set()
        await asyncio.to_thread(self._thread.shutdown)
        self._destination.close()

    def run(self, work: Callable[[], _T]) -> asyncio.Future[_T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _index(self, first: Path) -> tuple[list[Tree], float]:
        prefetched = prefetch_folder(self._name)
        folders = [first, self._into, *self._caches, *([prefetched] if prefetched.is_dir() else [])]
        return [self._indexer.index(folder) for folder in dict.fromkeys(folders)], time.monotonic()

    @contextlib.asynccontextmanager
    async def store(self, event: ManifestReceived, patterns: Sequence[str] | None) -> AsyncIterator[Store]:
        def trees() -> list[Tree]:
            early, indexed_s = self._early_index.result()
            is_stale = self._has_planned or time.monotonic() - indexed_s > _INDEX_FRESH_S
            self._has_planned = True
            return self._index(self._into)[0] if is_stale else early

        async with self._open(event, functools.partial(select, patterns), self._destination, trees) as store:
            yield store

    @contextlib.asynccontextmanager
    async def prefetch_store(self, event: ManifestReceived, fraction: float) -> AsyncIterator[Store]:
        folder = prefetch_folder(self._name)
        choose = functools.partial(select_share, self._name, fraction)
        destination = await self.run(lambda: Destination(folder))
        try:
            async with self._open(event, choose, destination, lambda: self._index(folder)[0]) as store:
                yield store
        finally:
            self._thread.submit(destination.close)

    @contextlib.asynccontextmanager
    async def _open(
        self,
        event: ManifestReceived,
        choose: Callable[[Manifest], Choice],
        destination: Destination,
        trees: Callable[[], list[Tree]],
    ) -> AsyncIterator[Store]:
        stop, offer = threading.Event(), event.offer
        try:
            store = await self.run(
                lambda: Store(event.manifest, offer.packet_size, offer.packet_count, choose, destination, trees(), stop)
            )
            try:
                yield store
            finally:
                self._thread.submit(store.close)
        finally:
            stop.set()

    async def parts(self, path: Path) -> AsyncIterator[bytes]:
        skipped: dict[bytes, str] = {}
        parts = parts_of(path, skipped)
        while (part := await self.run(lambda: next(parts, None))) is not None:
            yield part
        for inner, reason in skipped.items():
            log.warning("Not sending '%s': it is %s", shown(inner), reason)
