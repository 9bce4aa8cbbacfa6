"""Two-packet XORs against memcpy, on 512 MiB, which no CPU cache holds."""

import timeit
from collections.abc import Callable

import numpy as np
from xorcast.base.arrays import Bytes, Ints, Slices, keep_freed_memory
from xorcast.base.ranges import Ranges
from xorcast.codec import Kind
from xorcast.codec.batch import Messages, gather_xor
from xorcast.codec.peeling import BatchDecoder

_SIZE, _COUNT, _BATCH = 1360, 196_608, 512
_ROUNDS = 40


def _best_s(*works: Callable[[], object]) -> list[float]:
    """Each one's best time. They take turns, so that all meet the same conditions."""
    rounds = [[timeit.timeit(work, number=1) for work in works] for _ in range(_ROUNDS)]
    return [min(times) for times in zip(*rounds, strict=True)]


class _Side:
    def __init__(self, rows: Bytes) -> None:
        self._rows = rows

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        rows[:] = self._rows[packets[0] : packets[-1] + 1]  # One stretch, as a file gives it.
        return np.full(len(packets), _SIZE)


def run() -> None:
    keep_freed_memory()
    rows = np.frombuffer(bytearray(np.random.default_rng(0).bytes(2 * _COUNT * _SIZE)), np.uint8).reshape(-1, _SIZE)
    pairs = np.stack([np.arange(_COUNT), _COUNT + np.arange(_COUNT)], axis=1).ravel()
    messages = Messages(np.full(_COUNT, Kind.CYCLE, np.uint8), np.arange(0, 2 * _COUNT + 1, 2), pairs)
    payloads = Slices.empty(np.full(_COUNT, _SIZE))
    gather_xor(rows, messages.starts, messages.packets, payloads)
    copy = np.ones_like(payloads.buffer)

    parts = np.arange(_COUNT).reshape(-1, _BATCH)
    batches = [(messages.take(part), payloads.take(part)) for part in parts]
    decoder = BatchDecoder(_SIZE)
    wants = Ranges.span(0, _COUNT)
    holds = Ranges.span(_COUNT, 2 * _COUNT)

    def decode(batch: tuple[Messages, Slices]) -> Bytes:
        return decoder.decode(*batch, wants, holds, _Side(rows))[1]

    assert np.array_equal(decode(batches[-1]), rows[parts[-1]])
    copy_s, encode_s, decode_s = _best_s(
        lambda: np.copyto(copy, rows[:_COUNT].ravel()),
        lambda: gather_xor(rows, messages.starts, messages.packets, payloads),
        lambda: [len(decode(batch)) for batch in batches],
    )
    print(f"memcpy {_COUNT * _SIZE / copy_s / 1e9:.1f} GB/s")
    print(f"encoding {copy_s / encode_s:.0%} of that; decoding, with its planning, {copy_s / decode_s:.0%}")
