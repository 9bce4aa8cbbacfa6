"""The codec for packets of any number of bits, one message at a time."""

from collections.abc import Iterable, Mapping
from functools import reduce
from operator import or_
from types import MappingProxyType
from typing import Generic

from bitarray import bitarray, frozenbitarray

from ..base.errors import InputError
from .actions import Name

_COLUMNS_MIN = 256


def encode(message: Iterable[Name], packets: Mapping[Name, bitarray]) -> bitarray:
    """XOR the packets that `message` names. They must be of one length."""
    names = list(message)
    if not names:
        raise InputError("a message needs at least one packet")
    for name in names:
        if name not in packets:
            raise InputError(f"the message names {name!r}, which is not among the packets")
    size_bits = len(packets[names[0]])
    payload = bitarray(size_bits)
    for name in names:
        payload ^= _checked(packets[name], size_bits)
    return payload


class Decoder(Generic[Name]):
    """Recovers every packet that the side information and the messages so far determine over GF(2).

    Messages may come in any order, twice or never. At most `pending_max` undecoded ones are kept;
    past that the oldest is forgotten, which can cost a packet but never yields a wrong one.
    """

    def __init__(self, size_bits: int, held: Mapping[Name, bitarray] | None = None, *, pending_max: int = 4096) -> None:
        if size_bits < 1 or pending_max < 0:
            raise InputError("size_bits must be at least 1, and pending_max at least 0")
        self._size_bits = size_bits
        self._pending_max = pending_max
        self._known: dict[Name, bitarray] = {
            name: frozenbitarray(_checked(bits, size_bits)) for name, bits in (held or {}).items()
        }
        # Each unknown packet in a pending message has a column, which is one bit of an integer.
        self._columns: dict[Name, int] = {}
        self._names: dict[int, Name] = {}
        self._spare: list[int] = []
        self._columns_max = _COLUMNS_MIN
        # Reduced row echelon form: each row's key is a column that no other row has.
        self._rows: dict[int, int] = {}
        self._payloads: dict[int, bitarray] = {}

    @property
    def packets(self) -> Mapping[Name, bitarray]:
        """All that is held or decoded, less what was forgotten."""
        return MappingProxyType(self._known)

    @property
    def pending(self) -> int:
        """How many messages wait for others."""
        return len(self._rows)

    def forget(self, name: Name) -> None:
        """Release a packet that no later message needs, to keep a long stream's memory bounded."""
        self._known.pop(name, None)

    def receive(self, message: Iterable[Name], payload: bitarray) -> dict[Name, bitarray]:
        """Take the XOR of the packets in `message`, and return the packets that it newly reveals."""
        payload = _checked(payload, self._size_bits)
        terms = 0
        for name in message:
            if name in self._known:
                payload ^= self._known[name]
                continue
            column = self._column_of(name)
            if column in self._rows:
                terms ^= self._rows[column] ^ (1 << column)
                payload ^= self._payloads[column]
            else:
                terms ^= 1 << column
        solved = self._insert(terms, payload) if terms else []
        decoded: dict[Name, bitarray] = {self._names[c]: frozenbitarray(self._drop_row(c)) for c in solved}
        self._known.update(decoded)
        self._release(solved)
        if len(self._rows) > self._pending_max:
            self._drop_row(next(iter(self._rows)))
        if len(self._columns) > self._columns_max:
            used = reduce(or_, self._rows.values(), 0)
            self._release([column for column in self._names if not used >> column & 1])
            self._columns_max = 2 * len(self._columns) + _COLUMNS_MIN
        return decoded

    def _column_of(self, name: Name) -> int:
        if name not in self._columns:
            column = self._columns[name] = self._spare.pop() if self._spare else len(self._columns)
            self._names[column] = name
        return self._columns[name]

    def _insert(self, terms: int, payload: bitarray) -> list[int]:
        """Add a reduced row, and return the columns that now stand alone in theirs."""
        bit = terms & -terms
        changed = [pivot for pivot, row in self._rows.items() if row & bit]
        for pivot in changed:
            self._rows[pivot] ^= terms
            self._payloads[pivot] ^= payload
        pivot = bit.bit_length() - 1
        self._rows[pivot], self._payloads[pivot] = terms, payload
        return [column for column in (*changed, pivot) if self._rows[column].bit_count() == 1]

    def _drop_row(self, pivot: int) -> bitarray:
        del self._rows[pivot]
        return self._payloads.pop(pivot)

    def _release(self, columns: list[int]) -> None:
        for column in columns:
            del self._columns[self._names.pop(column)]
        self._spare += columns


def _checked(bits: bitarray, size_bits: int) -> bitarray:
    """A private copy, in the one bit order that all XORs here use."""
    if len(bits) != size_bits:
        raise InputError(f"packets have {size_bits} bits here, but this one has {len(bits)}")
    return bitarray(bits, endian="big")
