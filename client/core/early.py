"""Coded messages that have overtaken the notices of their payloads, kept until those come."""

import numpy as np

from ...base.arrays import Slices
from ...codec.batch import Messages

# The station counts on this only for small payloads, whose notices follow within a tenth of a second.
_COUNT_MAX = 512


class EarlyMessages:
    def __init__(self) -> None:
        self._batches: list[tuple[Messages, list[bytes]]] = []
        self._count = 0

    def add(self, messages: Messages, payloads: Slices, unnoticed: int) -> None:
        """Keep those that combine a packet numbered from `unnoticed` with another. The oldest give way."""
        is_early = np.maximum.reduceat(messages.packets, messages.starts[:-1]) >= unnoticed
        if len(chosen := np.flatnonzero(is_early & (messages.term_counts > 1))[-_COUNT_MAX:]):
            self._batches.append((messages.take(chosen), [payloads[index] for index in chosen.tolist()]))
            self._count += len(chosen)
        while self._count > _COUNT_MAX:
            self._count -= len(self._batches.pop(0)[1])

    def poll(self) -> tuple[Messages, Slices] | None:
        batches, self._batches, self._count = self._batches, [], 0
        if not batches:
            return None
        messages = sum((messages for messages, _ in batches[1:]), batches[0][0])
        return messages, Slices.of([payload for _, payloads in batches for payload in payloads])
