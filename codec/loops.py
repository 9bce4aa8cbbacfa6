"""The codec's compiled loops: making messages, and peeling them apart."""

from typing import TYPE_CHECKING

import numpy as np

from .actions import Kind

if TYPE_CHECKING:
    from ..base.arrays import Slices
    from .batch import Messages

try:
    import cython
except ImportError:
    from ..base import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from ..base.native import Bools, Bytes, Flag, Int, Ints, Void, clear, copy, rank, twice, xor

_CYCLE = cython.declare(Int, int(Kind.CYCLE))


def gather_xor(rows: Bytes, width: Int, starts: Ints, terms: Ints, payloads: "Slices") -> None:
    """Make payload m the XOR of the rows `terms[starts[m]:starts[m + 1]]`, cut to its size. The rows lie end to end."""
    buffer: Bytes = payloads.buffer
    offsets: Ints = payloads.offsets
    sizes: Ints = payloads.sizes
    with cython.nogil:
        for message in range(len(sizes)):
            at, size, start, stop = offsets[message], sizes[message], starts[message], starts[message + 1]
            if stop - start == 1:
                copy(buffer, at, rows, terms[start] * width, size)
            else:
                xor(buffer, at, rows, terms[start] * width, rows, terms[start + 1] * width, size)
            for term in range(start + 2, stop):
                xor(buffer, at, buffer, at, rows, terms[term] * width, size)


def gather_scaled(rows: Bytes, width: Int, starts: Ints, terms: Ints, factors: Bytes, payloads: "Slices") -> None:
    """As `gather_xor`, with each term multiplied by its factor in GF(256).

    It goes through the factors' bits from the highest, doubling the sum in between, so nearly all its work is XOR.
    """
    buffer: Bytes = payloads.buffer
    offsets: Ints = payloads.offsets
    sizes: Ints = payloads.sizes
    with cython.nogil:
        for message in range(len(sizes)):
            at, size = offsets[message], sizes[message]
            clear(buffer, at, size)
            for shift in range(7, -1, -1):
                twice(buffer, at, size)
                for term in range(starts[message], starts[message + 1]):
                    if factors[term] >> shift & 1:
                        xor(buffer, at, buffer, at, rows, terms[term] * width, size)


def copy_payloads(payloads: "Slices", rows: Bytes, width: Int) -> None:
    """Put each at the start of a row. The rows lie end to end."""
    buffer: Bytes = payloads.buffer
    offsets: Ints = payloads.offsets
    sizes: Ints = payloads.sizes
    for row in range(len(sizes)):
        copy(rows, row * width, buffer, offsets[row], sizes[row])


@cython.final
@cython.cclass
class Peeler:
    """Plans the decoding of a batch on packet numbers alone, and then carries the plan out.

    A step uses one message to reveal one packet, its target. Each packet that the steps need gets a row: first those
    that are held, then the wanted ones, then those that only lead to wanted ones. The scratch is kept between batches.
    """

    _width: Int
    _capacity: Int
    _starts: Ints
    _terms: Ints
    """The place of each term's packet among the distinct ones; and once rows are given out, its row."""
    _held: Bools
    _wanted: Bools
    _known: Bools
    _needed: Bools
    _is_used_up: Bools
    _steps: Ints
    _targets: Ints
    _first_step: Int
    _step_count: Int
    _rows: Ints
    _by_row: Ints

    def __init__(self, packet_size: Int) -> None:
        self._width, self._capacity = packet_size, -1

    def plan(self, messages: "Messages", packets: Ints, terms: Ints, holds: Ints, wants: Ints) -> tuple[int, int, int]:
        """Plan the steps, and return where each of the three groups of rows ends.

        `packets` are the messages' distinct packets, in order. It is overwritten with the packet of each row. `holds`
        and `wants` are the edges of ranges.
        """
        self._starts, self._terms = messages.starts, terms
        if (size := max(len(terms), len(self._starts))) > self._capacity:
            self._capacity = size = 2 * size
            self._held, self._wanted, self._known, self._needed, self._is_used_up = np.empty((5, size), np.bool_)
            self._steps, self._targets, self._rows, self._by_row = np.empty((4, size), np.int64)
        with cython.nogil:
            self._look_up(packets, holds, wants)
            self._peel()
            self._prune()
            held_stop = self._give_rows(len(packets), 0, 0)
            wanted_stop = self._give_rows(len(packets), 1, held_stop)
            stop = self._give_rows(len(packets), 2, wanted_stop)
            self._renumber(packets, stop)
        return held_stop, wanted_stop, stop

    @cython.cfunc
    @cython.nogil
    def _look_up(self, packets: Ints, holds: Ints, wants: Ints) -> Void:
        """Mark the packets that are held and wanted. A packet is in a range if an odd number of edges precede it."""
        held_edge: Int = 0
        wanted_edge: Int = 0
        held, wanted, known, needed = self._held, self._wanted, self._known, self._needed
        for packet in range(len(packets)):
            held_edge = rank(holds, len(holds), packets[packet], held_edge)
            wanted_edge = rank(wants, len(wants), packets[packet], wanted_edge)
            held[packet] = known[packet] = held_edge & 1
            wanted[packet], needed[packet] = wanted_edge & 1, 0

    @cython.cfunc
    @cython.nogil
    def _peel(self) -> Void:
        """Take each message that has one unknown packet as a step, until none is left."""
        starts, terms, known, is_used_up = self._starts, self._terms, self._known, self._is_used_up
        count: Int = len(starts) - 1
        steps: Int = 0
        left: Int = count
        is_backwards: Flag = False
        has_gained: Flag = True
        for message in range(count):
            is_used_up[message] = 0
        while has_gained and left:
            has_gained = False
            for position in range(count):
                message = count - 1 - position if is_backwards else position
                if is_used_up[message]:
                    continue
                unknowns: Int = 0
                target: Int = 0
                for term in range(starts[message], starts[message + 1]):
                    if not known[terms[term]]:
                        unknowns += 1
                        target = terms[term]
                if unknowns <= 1:
                    is_used_up[message] = 1
                    left -= 1
                if unknowns == 1:
                    known[target] = 1
                    has_gained = True
                    self._steps[steps], self._targets[steps] = message, target
                    steps += 1
            is_backwards = not is_backwards  # Sweeping back and forth solves a path quickly from either end.
        self._step_count = steps

    @cython.cfunc
    @cython.nogil
    def _prune(self) -> Void:
        """Keep only the steps that lead to a wanted packet."""
        starts, terms, wanted, needed = self._starts, self._terms, self._wanted, self._needed
        first: Int = self._step_count
        for step in range(self._step_count - 1, -1, -1):
            message, target = self._steps[step], self._targets[step]
            if not wanted[target]:  # If it is unused, it may be the start of a path to a wanted packet.
                self._is_used_up[message] = needed[target]
            if wanted[target] or needed[target]:
                for term in range(starts[message], starts[message + 1]):
                    needed[terms[term]] = 1
                first -= 1
                self._steps[first], self._targets[first] = message, target
        self._first_step = first

    @cython.cfunc
    @cython.nogil
    def _give_rows(self, packet_count: Int, group: Int, row: Int) -> Int:
        """Give rows from `row` on to the needed packets of a group: 0 for held, 1 for wanted, 2 for the rest."""
        held, wanted, needed, rows = self._held, self._wanted, self._needed, self._rows
        for packet in range(packet_count):
            if needed[packet] and group == (0 if held[packet] else 1 if wanted[packet] else 2):
                rows[packet] = row
                row += 1
        return row

    @cython.cfunc
    @cython.nogil
    def _renumber(self, packets: Ints, row_count: Int) -> Void:
        """From here on, packets are known by their rows."""
        rows, terms, needed, by_row = self._rows, self._terms, self._needed, self._by_row
        for packet in range(len(packets)):
            if needed[packet]:
                by_row[rows[packet]] = packets[packet]
        for row in range(row_count):
            packets[row] = by_row[row]
        for step in range(self._first_step, self._step_count):
            self._targets[step] = rows[self._targets[step]]
        for term in range(len(terms)):
            terms[term] = rows[terms[term]]

    def unspent_cycles(self, kinds: Bytes) -> list[int]:
        """The messages that could not be used yet, and may be later."""
        messages = []
        for message in range(len(kinds)):
            if kinds[message] == _CYCLE and not self._is_used_up[message]:
                messages.append(message)
        return messages

    def execute(self, rows: Bytes, pending: Bytes, payloads: "Slices") -> None:
        """Carry out the plan. The held packets are already in `rows`. The `pending` messages are numbered first."""
        buffer: Bytes = payloads.buffer
        offsets: Ints = payloads.offsets
        sizes: Ints = payloads.sizes
        with cython.nogil:
            for step in range(self._first_step, self._step_count):
                message = self._steps[step]
                new = message - len(pending) // self._width
                if new < 0:
                    self._reveal(step, rows, pending, message * self._width, self._width)
                else:
                    self._reveal(step, rows, buffer, offsets[new], sizes[new])

    @cython.cfunc
    @cython.nogil
    def _reveal(self, step: Int, rows: Bytes, payload: Bytes, at: Int, size: Int) -> Void:
        """Write a step's target: the XOR of the payload and the rows of the message's other packets."""
        message, target, width = self._steps[step], self._targets[step], self._width
        out = target * width
        is_empty: Flag = True
        for term in range(self._starts[message], self._starts[message + 1]):
            if self._terms[term] == target:
                continue
            other = self._terms[term] * width
            if is_empty:  # A short payload counts as padded with zeros.
                xor(rows, out, payload, at, rows, other, size)
                copy(rows, out + size, rows, other + size, width - size)
            else:
                xor(rows, out, rows, out, rows, other, width)
            is_empty = False
        if is_empty:
            copy(rows, out, payload, at, size)
            clear(rows, out + size, width - size)
