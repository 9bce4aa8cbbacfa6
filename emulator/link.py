"""The way from the station to one client."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Ints
from ..codec.batch import Slices
from ..transport.datagram import LINK_OVERHEAD
from ..transport.pacing import MILLISECOND_NS, SECOND_NS


@dataclass(frozen=True)
class Conditions:
    loss: float = 0.0
    burst: float = 1.0
    """The mean length of a run of losses. At 1, losses are independent."""
    delay_ns: int = MILLISECOND_NS // 5
    reorder: float = 0.0
    """The share of datagrams that arrive late, by up to `reorder_ns`."""
    reorder_ns: int = 10 * MILLISECOND_NS
    duplicate: float = 0.0
    corruption: float = 0.0
    """The share of datagrams in which a bit flips, unnoticed by UDP."""
    rate: float | None = None
    """The bits a second that pass a bottleneck, whose queue holds `queue_ns` of traffic."""
    queue_ns: int = 20 * MILLISECOND_NS


class Link:
    def __init__(self, conditions: Conditions, random: np.random.Generator) -> None:
        self.conditions, self._random = conditions, random
        self._losing = False
        self._free_ns = 0.0

    def carry(self, datagrams: Slices, now_ns: int) -> list[tuple[int, Slices]]:
        """Return the datagrams that get through, in groups with their times of arrival."""
        conditions, random = self.conditions, self._random
        passing, sent_ns = self._squeeze(datagrams, np.flatnonzero(~self._lose(len(datagrams))), now_ns)
        arrival_ns = sent_ns + conditions.delay_ns
        if conditions.duplicate:
            passing = np.repeat(passing, 1 + (random.random(len(passing)) < conditions.duplicate))
        if conditions.corruption and len(hit := passing[random.random(len(passing)) < conditions.corruption]):
            datagrams = Slices(datagrams.buffer.copy(), datagrams.offsets, datagrams.sizes)
            places = datagrams.offsets[hit] + random.integers(datagrams.sizes[hit])
            datagrams.buffer[places] ^= 1 << int(random.integers(8))
        groups = [(arrival_ns, passing)]
        if conditions.reorder:
            late = random.random(len(passing)) < conditions.reorder
            late_ns = arrival_ns + int(random.integers(conditions.reorder_ns + 1))
            groups = [(arrival_ns, passing[~late]), (late_ns, random.permutation(passing[late]))]
        return [(at_ns, datagrams.take(chosen)) for at_ns, chosen in groups if len(chosen)]

    def _lose(self, count: int) -> Bools:
        loss, burst = self.conditions.loss, self.conditions.burst
        draws = self._random.random(count)
        if burst <= 1 or loss >= 1:
            return draws < loss
        # Gilbert's two states: a run of losses ends after `burst` datagrams on average.
        ending = 1 / max(burst, loss / (1 - loss))
        starting = ending * loss / (1 - loss)
        lost = np.empty(count, np.bool_)
        for index, draw in enumerate(draws.tolist()):
            lost[index] = self._losing = draw >= ending if self._losing else draw < starting
        return lost

    def _squeeze(self, datagrams: Slices, passing: Ints, now_ns: int) -> tuple[Ints, int]:
        """Drop what overflows the bottleneck's queue, and say when the rest has left it."""
        if self.conditions.rate is None:
            return passing, now_ns
        start_ns = max(self._free_ns, now_ns)
        byte_ns = 8 * SECOND_NS / self.conditions.rate
        ends_ns = start_ns + (datagrams.sizes[passing] + LINK_OVERHEAD).cumsum() * byte_ns
        count = int(ends_ns.searchsorted(now_ns + self.conditions.queue_ns))
        self._free_ns = ends_ns[count - 1] if count else start_ns
        return passing[:count], int(self._free_ns)
