"""The codec for packets of any number of bits, one message at a time."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Generic

from bitarray import bitarray, frozenbitarray

from .actions import Name
from .errors import InputError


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
        self._known = {name: frozenbitarray(_checked(bits, size_bits)) for name, bits in (held or {}).items()}
        # Reduced row echelon form: each row's key appears in no other row.
        self._rows: dict[Name, tuple[dict[Name, None], bitarray]] = {}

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
        terms: dict[Name, None] = {}
        for name in message:
            if name in self._known:
                payload ^= self._known[name]
            else:
                _toggle(terms, [name])
        for pivot in [name for name in terms if name in self._rows]:
            _toggle(terms, self._rows[pivot][0])
            payload ^= self._rows[pivot][1]
        if not terms:
            return {}
        pivot = next(iter(terms))
        for other_terms, other_payload in self._rows.values():
            if pivot in other_terms:
                _toggle(other_terms, terms)
                other_payload ^= payload
        self._rows[pivot] = terms, payload
        solved = [name for name, (row_terms, _) in self._rows.items() if len(row_terms) == 1]
        for name in solved:
            self._known[name] = frozenbitarray(self._rows.pop(name)[1])
        if len(self._rows) > self._pending_max:
            del self._rows[next(iter(self._rows))]
        return {name: self._known[name] for name in solved}


def _toggle(terms: dict[Name, None], names: Iterable[Name]) -> None:
    """Symmetric difference. A dict keeps order, so decoding does not depend on hash seeds."""
    for name in names:
        if name in terms:
            del terms[name]
        else:
            terms[name] = None


def _checked(bits: bitarray, size_bits: int) -> bitarray:
    """A private copy, in the one bit order that all XORs here use."""
    if len(bits) != size_bits:
        raise InputError(f"packets have {size_bits} bits here, but this one has {len(bits)}")
    return bitarray(bits, endian="big")
