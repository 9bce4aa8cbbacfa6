"""Reed-Solomon codes as XORs of parts of packets: as many slots as the neediest user lacks packets.

A packet in k parts is an element of the field of 2^k elements, and multiplying it by a constant XORs its parts.
"""

import itertools
from functools import cache

from .batch import Batch, Pattern, bits

_PARTS_MAX = 512


def mds_pattern(batch: Batch, packets: list[int]) -> Pattern | None:
    """A pattern for these packets, each given by its flow, if one saves anything and is not too large."""
    part = batch.only(packets)
    slots = max(sum(not users >> user & 1 for users in part.held) for user in part.users)
    split = max((len(packets) - 2).bit_length(), 1)  # The code has a column for each element, and one more.
    if slots >= len(packets) or len(packets) * split > _PARTS_MAX:
        return None
    powers = _powers(split)
    messages: list[list[int]] = [[] for _ in range(slots * split)]
    for place, row in itertools.product(range(len(packets)), range(slots)):
        if place < 2 and row != (0, slots - 1)[place]:  # The columns of zero and of infinity have a single one.
            continue
        exponent = 0 if place < 2 else (place - 2) * row
        for source in range(split):
            for target in bits(powers[(exponent + source) % len(powers)]):
                messages[row * split + target].append(place * split + source)
    return Pattern("linear", tuple(flow for flow in packets for _ in range(split)), tuple(map(tuple, messages)))


@cache
def _powers(degree: int) -> list[int]:
    """1, x, x^2, ... modulo the first polynomial for which they run through all elements but zero."""
    polynomial = 1 << degree | 1
    while True:
        powers = [1]
        while (power := min(powers[-1] << 1, powers[-1] << 1 ^ polynomial)) != 1:
            powers.append(power)
        if len(powers) == (1 << degree) - 1:
            return powers
        polynomial += 2
