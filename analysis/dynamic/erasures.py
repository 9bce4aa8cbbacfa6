"""The chances of who gets a slot, when each user misses each slot independently, with a loss of its own."""

import functools
from collections.abc import Sequence

import numpy as np

from ...base.arrays import Floats, Ints


class Erasures:
    """Sets of users are given as bits. Users with the same loss are alike, so only their number in a set matters."""

    def __init__(self, losses: Sequence[float]) -> None:
        self.losses: Floats = np.array(losses, float)
        self._alike: dict[float, int] = {}
        """The users who have each loss."""
        for user, loss in enumerate(losses):
            self._alike[loss] = self._alike.get(loss, 0) | 1 << user

    def all_miss(self, users: int) -> float:
        chance = 1.0
        for loss, alike in self._alike.items():
            chance *= loss ** (users & alike).bit_count()
        return chance

    def chances(self, missing: Ints, hearing: Ints) -> Floats:
        """For each pair of sets, the chance that all of the first miss a slot and all of the second get it."""
        chances = np.ones(len(missing))
        for loss, alike in self._alike.items():
            chances *= loss ** np.bitwise_count(missing & alike).astype(np.int64)
            chances *= (1 - loss) ** np.bitwise_count(hearing & alike).astype(np.int64)
        return chances

    def slots_to_reach(self, users: int) -> float:
        """The mean number of times that a message is sent until these users all have it."""
        if not self.losses.any():
            return float(users > 0)
        return float(self._mean_slots[tuple((users & alike).bit_count() for alike in self._alike.values())])

    @functools.cached_property
    def _mean_slots(self) -> Floats:
        """`slots_to_reach`, with an axis for each loss: how many users with that loss still lack the message."""
        means = np.zeros([alike.bit_count() + 1 for alike in self._alike.values()])
        for lacking in list(np.ndindex(means.shape))[1:]:
            # For each outcome of one slot, its chance and the mean after it. In the first, nobody gets the slot.
            chances = functools.reduce(np.multiply.outer, map(_hearers, self._alike, lacking)).ravel()
            after = np.flip(means[tuple(slice(count + 1) for count in lacking)]).flatten()
            means[lacking] = (1 + chances[1:] @ after[1:]) / (1 - chances[0])
        return means


def _hearers(loss: float, users: int) -> Floats:
    """The chance that each number of these users get one slot."""
    chances = np.ones(1)
    for _ in range(users):
        chances = np.convolve(chances, [loss, 1 - loss])
    return chances
