"""Cuts content into holes and content-defined chunks, so that equal data gets equal names wherever it lies.

The result depends on the bytes alone: not on how they were read, nor on whether zeros take room on the disk.
"""

from collections.abc import Iterable, Iterator

from pyfastcdc import FastCDC

from .chunks import CHUNK_SIZE_MAX, CHUNK_SIZE_MIN, CHUNK_SIZE_TARGET, HOLE_SIZE_MIN, record_of, record_of_hole
from .runs import Run, split_zeros


def cut(runs: Iterable[Run]) -> Iterator[bytes]:
    """Yield the record of each chunk and hole."""
    chunker, zeros = Chunker(), 0
    for run in runs:
        for piece in [run] if isinstance(run, int) else split_zeros(run):
            if isinstance(piece, int):
                zeros += piece
                continue
            if zeros:
                yield from _pass_zeros(chunker, zeros)
                zeros = 0
            yield from chunker.add(piece)
    yield from _pass_zeros(chunker, zeros)
    yield from chunker.finish()


def _pass_zeros(chunker: "Chunker", count: int) -> list[bytes]:
    return [*chunker.finish(), record_of_hole(count)] if count >= HOLE_SIZE_MIN else chunker.add(bytes(count))


class Chunker:
    """Cuts one stretch of data that comes in pieces."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self._size = 0

    def add(self, data: bytes) -> list[bytes]:
        self._pieces.append(data)
        self._size += len(data)
        if self._size <= CHUNK_SIZE_MAX:
            return []
        *whole, last = self._take()
        self._pieces, self._size = [bytes(last)], len(last)  # It may go on in the next piece.
        return [record_of(chunk) for chunk in whole]

    def finish(self) -> list[bytes]:
        return [record_of(chunk) for chunk in self._take() if chunk]

    def _take(self) -> list[memoryview]:
        data = memoryview(b"".join(self._pieces))
        self._pieces, self._size = [], 0
        if len(data) <= CHUNK_SIZE_MIN:
            return [data]
        cuts = FastCDC(CHUNK_SIZE_TARGET, min_size=CHUNK_SIZE_MIN, max_size=CHUNK_SIZE_MAX).cut_buf(data)
        return [data[chunk.offset : chunk.offset + chunk.length] for chunk in cuts]
