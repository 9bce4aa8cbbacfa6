"""A capture: the records of one file or of several, and the warnings about what they lack."""

import heapq
import itertools
import logging
import os
from collections.abc import Iterator

from ..base.errors import InputError
from .files import CaptureFile, Record

log = logging.getLogger("xorcast.captures")


class Capture:
    """Iterate once. The parts may be given in any order, and may overlap in time."""

    def __init__(self, *paths: str | os.PathLike[str]) -> None:
        if paths.count("-") > 1:
            raise InputError("standard input can be read only once")
        self._parts = [CaptureFile(path) for path in paths]
        self.name = self._parts[0].name if len(paths) == 1 else "the capture"
        self._warnings: list[str] = []

    @property
    def warning(self) -> str | None:
        """All warnings, a line each."""
        return "\n".join(self._warnings) or None

    def warn(self, text: str) -> None:
        self._warnings.append(text)
        log.warning("%s", text)

    def __iter__(self) -> Iterator[Record]:
        yield from self._parts[0].records() if len(self._parts) == 1 else _merged(self._parts)
        for part in self._parts:
            if part.warning:
                self.warn(part.warning)


def _merged(parts: list[CaptureFile]) -> Iterator[Record]:
    """In the order of time. A file is open only while its records are due, as there may be thousands."""
    heap: list[tuple[int, int, Record, Iterator[Record]]] = []
    for place, part in enumerate(parts):
        records = part.records()
        if first := next(records, None):
            if not part.is_pipe:
                records.close()
            rest: Iterator[Record] = records if part.is_pipe else itertools.islice(part.records(), 1, None)
            heapq.heappush(heap, (first.time_ns or 0, place, first, rest))
    while heap:
        time_ns, place, record, rest = heap[0]
        yield record
        if following := next(rest, None):
            heapq.heapreplace(heap, (following.time_ns or time_ns, place, following, rest))
        else:
            heapq.heappop(heap)
