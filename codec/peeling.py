"""The batched decoder: peel messages on packet numbers alone, then XOR only what that plan needs.

A message with one unknown packet reveals it, which may leave another message with one unknown. That solves every XOR
action, because a cycle's messages form a path. For example, whoever holds X3 gets X2 from X2+X3, and X1 from X1+X2.

A batch takes three steps. `Peeler.plan` works out which messages lead to wanted packets. The held packets that those
need are read, all at once. `Peeler.execute` then does the XORs.

A cycle's message that cannot be used yet may be once its neighbours arrive. So the newest `pending_max` of them are
kept, and put before the next batch. Any other message that cannot be used at once is dropped.
"""

import numpy as np

from ..base.arrays import Bytes, Ints, Slices, distinct
from ..base.ranges import Ranges
from .batch import Messages, PacketReader
from .loops import Peeler, copy_payloads

CYCLE_MAX = 256
"""The longest cycle whose messages all fit among the pending ones, with room for reordering."""


class BatchDecoder:
    """Decodes direct, cycle and clique messages, a batch at a time."""

    def __init__(self, packet_size: int, pending_max: int = 2 * CYCLE_MAX) -> None:
        self._packet_size = packet_size
        self._pending_max = pending_max
        self._pending = Messages.none()
        self._pending_rows = np.zeros(0, np.uint8)
        self._peeler = Peeler(packet_size)

    @property
    def pending(self) -> int:
        return len(self._pending)

    def decode(
        self, messages: Messages, payloads: Slices, wants: Ranges, holds: Ranges, reader: PacketReader
    ) -> tuple[Ints, Bytes]:
        """Return the wanted packets that these messages reveal, in order, and a row for each."""
        if len(self._pending):
            messages = self._pending + messages
        packets, terms = distinct(messages.packets)
        held_stop, wanted_stop, stop = self._peeler.plan(messages, packets, terms, holds.edges, wants.edges)
        rows = np.empty((stop, self._packet_size), np.uint8)
        if held_stop:
            reader.read(packets[:held_stop], rows[:held_stop])
        self._peeler.execute(rows.reshape(-1), self._pending_rows, payloads)
        waiting = self._peeler.unspent_cycles(messages.kinds)
        if waiting or len(self._pending):
            self._keep(messages, np.array(waiting[max(len(waiting) - self._pending_max, 0) :], np.int64), payloads)
        return packets[held_stop:wanted_stop], rows[held_stop:wanted_stop]

    def _keep(self, messages: Messages, waiting: Ints, payloads: Slices) -> None:
        """Keep the `waiting` messages for the next batch. In `messages`, those that were pending before come first."""
        old_count = len(self._pending)
        split = int(waiting.searchsorted(old_count))
        rows = np.zeros((len(waiting), self._packet_size), np.uint8)
        rows[:split] = self._pending_rows.reshape(old_count, self._packet_size)[waiting[:split]]
        copy_payloads(payloads.take(waiting[split:] - old_count), rows[split:].reshape(-1), self._packet_size)
        self._pending, self._pending_rows = messages.take(waiting), rows.reshape(-1)
