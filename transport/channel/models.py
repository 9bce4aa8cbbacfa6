"""The random parts of a channel as plain data: chains of losses, shapes of jitter, and the times of outages."""

import functools
import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ...base.arrays import Floats

DISTRIBUTIONS = ("uniform", "normal", "pareto", "paretonormal")

_QUANTILES = 4096
_JITTERS_MAX = 4.0
"""netem's tables end at four times the jitter."""
_OUTAGES_IN_BLOCK = 512


@dataclass(frozen=True)
class LossChain:
    """A Markov chain that starts in its first state, and steps once for each datagram."""

    moves: tuple[tuple[float, ...], ...]
    """The probability of going from each state to each."""
    losses: tuple[float, ...]
    """The probability of a loss in each state."""
    steps_first: bool = False
    """Whether a datagram meets the state after its step. netem's two chains differ in this."""

    @staticmethod
    def independent(loss: float) -> "LossChain":
        return LossChain(((1.0,),), (loss,))

    @staticmethod
    def gilbert_elliott(to_bad: float, to_good: float, bad_loss: float, good_loss: float) -> "LossChain":
        return LossChain(((1 - to_bad, to_bad), (to_good, 1 - to_good)), (good_loss, bad_loss))

    @staticmethod
    def four_states(p13: float, p31: float, p32: float, p23: float, p14: float) -> "LossChain":
        """States 1 and 2 receive, between bursts and within one. State 3 loses in a burst, and 4 loses just one."""
        moves = (
            (max(1 - p13 - p14, 0.0), 0.0, p13, p14),
            (0.0, 1 - p23, p23, 0.0),
            (p31, p32, max(1 - p31 - p32, 0.0), 0.0),
            (1.0, 0.0, 0.0, 0.0),
        )
        return LossChain(moves, (0.0, 0.0, 1.0, 1.0), steps_first=True)

    def mean(self) -> float:
        """The share that is lost in the long run."""
        if len(self.losses) == 1:
            return self.losses[0]
        # Staying put half of the time keeps the long-run shares, and lets a periodic chain settle on them too.
        moves = (np.array(self.moves) + np.eye(len(self.losses))) / 2
        for _ in range(64):
            moves = moves @ moves
            moves /= moves.sum(axis=1, keepdims=True)
        return round(float(moves[0] @ self.losses), 14)


@functools.cache
def jitter_quantiles(distribution: str) -> Floats:
    """Evenly spaced quantiles of what is added to the delay, in units of the jitter."""
    if distribution == "uniform":
        return np.array([-1.0, 1.0])
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    normal = np.array([NormalDist().inv_cdf(share) for share in shares])
    # netem's Pareto has the shape 3, and is moved to a mean of 0 before it is scaled.
    pareto = np.minimum(((1 - shares) ** (-1 / 3) - 1.5) * 4 / 3, _JITTERS_MAX)
    shapes: dict[str, Floats] = {"normal": normal, "pareto": pareto, "paretonormal": (normal + 3 * pareto) / 4}
    return shapes[distribution]


class Outages:
    """Outages of one length, with random gaps that are as good as exponential.

    Time is cut into blocks that each hold the same number of outages, at places drawn from the block's own seed. So any
    time can be asked about, in any order, and only the blocks in use are kept.
    """

    def __init__(self, away_s: float, every_s: float, seed: Sequence[int]) -> None:
        self._away_s = away_s
        self._block_s = every_s * _OUTAGES_IN_BLOCK
        self._seed = seed
        self._blocks: dict[int, list[float]] = {}

    def around(self, time_s: float) -> tuple[float, float, float]:
        """Return since when the user is there, when it leaves and when it is back, for a round that holds this time."""
        block = math.floor(time_s / self._block_s)
        start_s = block * self._block_s
        ends_s = self._ends_s(block)
        place = bisect_right(ends_s, time_s)
        since_s = ends_s[place - 1] if place else start_s
        if place == len(ends_s):
            end_s = start_s + self._block_s
            return since_s, end_s, end_s
        return since_s, ends_s[place] - self._away_s, ends_s[place]

    def _ends_s(self, block: int) -> list[float]:
        if block not in self._blocks:
            if len(self._blocks) > 1:
                del self._blocks[next(iter(self._blocks))]
            random = np.random.default_rng([*self._seed, block % (1 << 64)])
            present_s = self._block_s - self._away_s * _OUTAGES_IN_BLOCK
            present_before_s = np.sort(random.random(_OUTAGES_IN_BLOCK)) * present_s
            away_so_far_s = np.arange(1, _OUTAGES_IN_BLOCK + 1) * self._away_s
            self._blocks[block] = (block * self._block_s + present_before_s + away_so_far_s).tolist()
        return self._blocks[block]
