"""The batched decoder: peel messages on packet numbers alone, then XOR only what that plan needs.

A message with one unknown packet reveals it, which may leave another message with one unknown.
That solves every action here, because a cycle's messages form a path. Only those are worth keeping
when they cannot be used at once, and the newest `pending_max` of them are.
"""

import numpy as np

from ..base.arrays import Bytes, Ints, distinct
from ..base.jit import helper, kernel
from ..base.ranges import Ranges, mark_members
from .actions import Kind
from .batch import Messages, PacketReader, Slices

CYCLE_MAX = 256
"""The longest cycle whose messages all fit among the pending ones, with room for reordering."""

_CYCLE = int(Kind.CYCLE)


class BatchDecoder:
    def __init__(self, packet_size: int, pending_max: int = 2 * CYCLE_MAX) -> None:
        self._packet_size = packet_size
        self._pending_max = pending_max
        self._pending = Messages.none()
        self._pending_rows = np.zeros((0, packet_size), np.uint8)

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
        steps, targets, by_row, waiting, side, decoded = _peel(
            messages.kinds, messages.starts, terms, packets, holds.edges, wants.edges
        )
        rows = np.empty((len(by_row), self._packet_size), np.uint8)
        if side:
            reader.read(by_row[:side], rows[:side])
        waiting = waiting[max(len(waiting) - self._pending_max, 0) :]
        waiting_rows = np.empty((len(waiting), self._packet_size), np.uint8)
        _execute(
            steps, targets, messages.starts, terms, rows, waiting, waiting_rows,
            self._pending_rows, payloads.buffer, payloads.offsets, payloads.sizes,
        )  # fmt: skip
        if len(waiting) or len(self._pending):
            self._pending = messages.take(waiting)
            self._pending_rows = waiting_rows
        return by_row[side:decoded], rows[side:decoded]


@kernel("Tuple((i8[::1], i8[::1], i8[::1], i8[::1], i8, i8))(u1[::1], i8[::1], i8[::1], i8[::1], i8[::1], i8[::1])")
def _peel(
    kinds: Bytes, starts: Ints, terms: Ints, packets: Ints, holds: Ints, wants: Ints
) -> tuple[Ints, Ints, Ints, Ints, int, int]:
    """Plan the decoding. Rows go to side information, then to wanted packets, then to stepping stones.

    Returns the messages to use in order, the row that each fills, each row's packet, the messages to
    keep, and where the first two groups of rows end. `terms` turns from places in `packets` into rows.
    """
    flags = np.empty((4, len(packets)), np.bool_)
    held, wanted, known, needed = flags[0], flags[1], flags[2], flags[3]
    mark_members(holds, packets, held)
    mark_members(wants, packets, wanted)
    spent = np.empty(len(kinds), np.bool_)
    for packet in range(len(held)):
        known[packet], needed[packet] = held[packet], False
    spent[:] = False
    steps = np.empty(len(kinds), np.int64)
    targets = np.empty(len(kinds), np.int64)
    count, sweep, progress = 0, 0, True
    while progress:
        progress = False
        for position in range(len(kinds)):
            # Sweeping back and forth solves a path quickly from either end.
            message = len(kinds) - 1 - position if sweep & 1 else position
            if spent[message]:
                continue
            unknowns, target = 0, 0
            for term in range(starts[message], starts[message + 1]):
                if not known[terms[term]]:
                    unknowns, target = unknowns + 1, terms[term]
            spent[message] = unknowns <= 1
            if unknowns == 1:
                known[target] = progress = True
                steps[count], targets[count] = message, target
                count += 1
        sweep += 1

    first = count
    for step in range(count - 1, -1, -1):
        message, target = steps[step], targets[step]
        if not wanted[target]:
            spent[message] = needed[target]  # If unused, it may be the start of a path to a wanted packet.
        if wanted[target] or needed[target]:
            for term in range(starts[message], starts[message + 1]):
                needed[terms[term]] = True
            first -= 1
            steps[first], targets[first] = message, target

    row_of = np.empty(len(held), np.int64)
    by_row = np.empty(len(held), np.int64)
    ends = np.empty(3, np.int64)
    rows = 0
    for group in range(3):
        for packet in range(len(held)):
            if needed[packet] and group == (0 if held[packet] else 1 if wanted[packet] else 2):
                row_of[packet], by_row[rows] = rows, packets[packet]
                rows += 1
        ends[group] = rows
    for step in range(first, count):
        targets[step] = row_of[targets[step]]
    for term in range(len(terms)):
        terms[term] = row_of[terms[term]]

    waiting, kept = np.empty(len(kinds), np.int64), 0
    for message in range(len(kinds)):
        if kinds[message] == _CYCLE and not spent[message]:
            waiting[kept] = message
            kept += 1
    return steps[first:count], targets[first:count], by_row[:rows], waiting[:kept], ends[0], ends[1]


@helper
def _load(out: Bytes, payload: Bytes, other: Bytes) -> None:
    """Make `out` the XOR of a payload and a whole row, or the payload alone if `other` is empty."""
    if len(other):
        for i in range(len(payload)):
            out[i] = payload[i] ^ other[i]
        for i in range(len(payload), len(out)):
            out[i] = other[i]
    else:
        for i in range(len(payload)):
            out[i] = payload[i]
        out[len(payload) :] = 0


@kernel(
    "void(i8[::1], i8[::1], i8[::1], i8[::1], u1[:, ::1], i8[::1], u1[:, ::1], u1[:, ::1], u1[::1], i8[::1], i8[::1])"
)
def _execute(
    steps: Ints, targets: Ints, starts: Ints, term_rows: Ints, rows: Bytes, waiting: Ints, waiting_rows: Bytes,
    pending: Bytes, buffer: Bytes, offsets: Ints, sizes: Ints,
) -> None:  # fmt: skip
    """The pending messages are numbered before the new ones."""
    for step in range(len(steps) + len(waiting)):
        message = steps[step] if step < len(steps) else waiting[step - len(steps)]
        new = message - len(pending)
        payload = pending[message] if new < 0 else buffer[offsets[new] : offsets[new] + sizes[new]]
        if step >= len(steps):
            _load(waiting_rows[step - len(steps)], payload, buffer[:0])
            continue
        out = rows[targets[step]]
        first = starts[message]
        stop = starts[message + 1]
        first += term_rows[first] == targets[step]
        _load(out, payload, rows[term_rows[first]] if first < stop else buffer[:0])
        for term in range(first + 1, stop):
            if term_rows[term] != targets[step]:
                other = rows[term_rows[term]]
                for i in range(len(out)):
                    out[i] ^= other[i]
