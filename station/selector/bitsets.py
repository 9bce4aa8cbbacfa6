"""Sets of users as rows of 64-bit words, for any number of users."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...base.arrays import Words
from ...base.jit import helper


def masks(sets: Sequence[Iterable[int]], user_count: int) -> Words:
    """One row for each set of user numbers."""
    return words_of([sum(1 << user for user in set(users)) for users in sets], user_count)


def words_of(sets: Sequence[int], user_count: int) -> Words:
    """One row for each set that is given as the bits of an integer."""
    size = 8 * word_count(user_count)
    rows = b"".join(users.to_bytes(size, "little") for users in sets)
    return np.frombuffer(rows, "<u8").astype(np.uint64).reshape(len(sets), size // 8)


def word_count(user_count: int) -> int:
    return max(1, -(-user_count // 64))


@helper
def within(small: Words, i: int, large: Words, j: int) -> bool:
    """Whether row i of `small` is a subset of row j of `large`."""
    outside = np.uint64(0)
    for word in range(small.shape[1]):
        outside |= small[i, word] & ~large[j, word]
    return bool(outside == 0)


@helper
def has(sets: Words, row: int, member: int) -> bool:
    return bool(sets[row, member >> 6] >> np.uint64(member & 63) & np.uint64(1))


@helper
def popcount(word: np.uint64) -> int:
    """The compiler turns this into one instruction."""
    word -= word >> np.uint64(1) & np.uint64(0x5555555555555555)
    word = (word & np.uint64(0x3333333333333333)) + (word >> np.uint64(2) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64(word * np.uint64(0x0101010101010101) >> np.uint64(56)))
