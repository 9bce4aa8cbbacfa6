"""Seeded arrivals, drawn a block of slots at a time."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints, starts_of
from ...base.errors import InputError
from .traffic import Traffic

_DRAWS_PER_BLOCK = 1 << 16
_PACKETS_PER_SLOT_MAX = 1000
_BURST_MAX = 10_000


class Block(NamedTuple):
    slot_starts: Ints
    """Where each slot's packets start in `flows`."""
    flows: Ints
    chances: Floats
    """A random number for each slot."""
    heard: Ints
    """Under loss, the users who get each slot, as bits."""


class Arrivals:
    """Each source is Bernoulli, with its whole part as well if its rate is above 1.

    With a `burst` above 1, a source fires that many times less often, and brings a geometric number
    of packets with that mean. Slots stay independent, as the paper assumes.
    """

    def __init__(self, traffic: Traffic, rate: float, burst: float, seed: int, losses: Sequence[float] = ()) -> None:
        """With `losses`, it also draws which of those users get each slot."""
        self.rates: Floats = rate * np.array([flow.rate for flow in traffic.flows], float)
        if not (rate >= 0 and self.rates.sum() <= _PACKETS_PER_SLOT_MAX):
            raise InputError(
                f"--rate must give from 0 to {_PACKETS_PER_SLOT_MAX:,} packets a slot in all, not {rate:g}"
            )
        if not 1 <= burst <= _BURST_MAX or seed < 0:
            raise InputError(f"--burst must be from 1 to {_BURST_MAX:,} packets, and --seed at least 0")
        numbers: dict[Hashable, int] = {}
        self._sources = np.array([numbers.setdefault(source, len(numbers)) for source in traffic._sources])
        self._firings = np.bincount(self._sources, self.rates) / burst
        self._edges = np.concatenate([[0], self.rates.cumsum() / burst])  # A source's flows lie side by side.
        self._firsts = self._sources.searchsorted(np.arange(len(numbers) + 1))
        self._burst, self._random = burst, np.random.default_rng(seed)
        self._losses = np.array(losses, float)
        self._channel = np.random.default_rng([seed, 2])  # Loss leaves a seed's arrivals as they are.

    def second_moments(self, slots: int) -> Floats:
        """For each flow, at least the mean square of its arrivals in this many slots."""
        firings = self.rates / self._burst
        variances = firings * (2 * self._burst**2 - self._burst) - np.where(firings <= 1, self.rates**2, 0)
        return np.asarray(slots * variances + (slots * self.rates) ** 2)

    def draw(self) -> Block:
        random, count = self._random, len(self._firings)
        slots = max(int(_DRAWS_PER_BLOCK / max(count, self.rates.sum())), 16)
        fired = (random.random((slots, count)) < self._firings % 1).ravel()
        cells = np.flatnonzero(fired)
        if self._firings.max() >= 1:
            cells = np.repeat(np.arange(len(fired)), fired + np.tile(self._firings.astype(np.int64), slots))
        times, flows = np.divmod(cells, count)
        if count < len(self.rates):
            first = self._firsts[flows]
            places = self._edges[first] + random.random(len(flows)) * self._firings[flows]
            flows = np.clip(self._edges.searchsorted(places, "right") - 1, first, self._firsts[flows + 1] - 1)
        if self._burst > 1:
            sizes = random.geometric(1 / self._burst, len(flows))
            times, flows = np.repeat(times, sizes), np.repeat(flows, sizes)
        users = len(self._losses)
        heard = (self._channel.random((slots, users)) >= self._losses) @ (1 << np.arange(users))
        return Block(starts_of(np.bincount(times, minlength=slots)), flows, random.random(slots), heard)
