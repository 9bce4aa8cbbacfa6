"""Sends what has been indexed while the rest of the source still is.

Each draft is a short session of its own, whose manifest has only the next stretch of the files. So drafts are
compressed, coded and repaired like everything else, and what clients hold is not sent. In the session of the whole
manifest, clients then hold all that the drafts have brought.

A head start is given only if it pays: the indexing will take a while, the awaited clients are there, and all of them
take drafts. Otherwise the same bytes would have to be sent twice.
"""

import asyncio
import time

from ...content.disk.meter import Meter
from ...content.source.drafts import Drafts
from ...content.source.library import Library
from .driver import Driver

# A change of session costs about a tenth of a second, and a drafted file costs a client this much more than another.
# So drafts are not worth it for less indexing than that.
_REMAINING_S_MIN, _FILE_S = 0.5, 100e-6
_CHECK_S, _ESTIMATE_S = 0.02, 0.1
# A draft is sized to take this long. Once the whole manifest is there, it waits for the draft no longer than that.
_DRAFT_S, _FIRST_SIZE, _GROWTH_MAX = 3, 32 << 20, 8
# Where the link outruns the indexer, chunks gather for this long.
_GAP_S = 0.5


class HeadStart:
    def __init__(self, driver: Driver, drafts: Drafts, meter: Meter) -> None:
        self._driver, self._drafts, self._meter = driver, drafts, meter
        self._admission = driver.core.admission

    async def run(self, indexing: asyncio.Task[None]) -> None:
        """Return when the whole manifest is to be served."""
        driver, size = self._driver, _FIRST_SIZE
        while not indexing.done():
            if not self._is_worthwhile:
                await asyncio.wait([indexing], timeout=_CHECK_S)
                continue
            started_s = time.monotonic()
            library = Library(self._drafts.take(size), driver.library.packet_size)
            driver.begin_session(library, is_draft=True)
            while not (driver.core.is_served or indexing.done()):
                await driver.tasks.until_within(_CHECK_S, lambda: driver.core.is_served)
            if not driver.core.is_served:
                await driver.tasks.until_within(_DRAFT_S, lambda: driver.core.is_served or self._admission.waiting)
            taken_s = time.monotonic() - started_s
            size = int(min(max(library.data_size * _DRAFT_S / taken_s, _FIRST_SIZE / 8), _GROWTH_MAX * size))
            await asyncio.wait([indexing], timeout=max(_GAP_S - taken_s, 0))

    @property
    def _is_worthwhile(self) -> bool:
        meter, clients = self._meter, self._driver.core.next_clients
        if not (self._drafts and len(clients) >= self._driver.core.room.gate.count):
            return False
        if not all(self._admission.hello_of(client).takes_drafts for client in clients):
            return False
        passed_s = time.monotonic() - meter.started_s
        left_size = meter.total_size - meter.done_size
        cost_s = _REMAINING_S_MIN + _FILE_S * self._drafts.file_count * left_size / max(meter.total_size, 1)
        is_long = passed_s * left_size >= cost_s * meter.done_size
        return meter.activity == "indexing" and passed_s >= _ESTIMATE_S and is_long
