"""Sets of users as rows of 64-bit words, for any number of users."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...base.arrays import Words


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
