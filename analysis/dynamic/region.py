"""The code-constrained capacity region (Theorem 2).

The program finds the fewest slots that clear one slot's arrivals. Its prices weigh the flows, and any
action that is heavier than its length would lower that number: so the max-weight selector itself
supplies the actions, and only those are ever listed.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Floats
from ...base.errors import InputError, JobError
from ...codec.actions import Kind
from ...station.selector.groups import Groups, Limits
from ...station.selector.max_weight import RATIO, Search
from ..cheap_cycles import CycleFinder
from ..program import Program
from .flows import FrameAction
from .system import System

_GAIN_MIN = 1e-8
_SEARCH_STEPS = 200_000_000


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """How much of some traffic can be carried."""

    scale: float
    """The largest factor on the rates that stays stable."""
    uncoded_scale: float
    actions: dict[FrameAction, float]
    """Choosing each frame's action with these probabilities reaches `scale`."""
    exact: bool
    """False if the cliques were too many to search whole; `scale` is then reachable, but maybe not the largest."""


class Region:
    def __init__(self, system: System) -> None:
        self._system = system
        self._groups = Groups.of(system.wanted, system.held)
        self._cliques = Search(self._groups, Limits(1, system.max_clique, _SEARCH_STEPS))
        self._finder = CycleFinder(self._groups)
        self._program = Program(np.zeros(len(system.rates)).tolist())
        self._actions: dict[FrameAction, None] = {}
        self._exact = True
        self._add([*(FrameAction(1, {flow: 1}, "direct") for flow in range(len(system.rates))), *system.actions])
        self._add(self._natural_cliques())

    def along(self) -> Capacity:
        system = self._system
        slots, _ = self._clear(system.rates)
        frames = np.where(self._program.x > 1e-9, self._program.x, 0)
        shares = {action: float(n / frames.sum()) for action, n in zip(self._actions, frames, strict=True) if n}
        uncoded_slots = float(system.rates.sum()) * (1 + system.uplink)
        scale = float(f"{1 / slots:.12g}")  # Without the solver's noise.
        by_share = dict(sorted(shares.items(), key=lambda item: -round(item[1], 12)))
        return Capacity(scale=scale, uncoded_scale=1 / uncoded_slots, actions=by_share, exact=self._exact)

    def slice(self, first: list[int], second: list[int], others: float) -> list[tuple[float, float]]:
        rates, flows = self._system.rates, [*first, *second]
        if not first or not second or len(set(flows)) < len(flows) or not set(flows) <= set(range(len(rates))):
            raise InputError(f"a slice needs two different flows, of the {len(rates)} that there are")
        base, axes = rates * others, np.zeros((2, len(rates)))
        base[flows] = 0
        if not others >= 0 or self._clear(base)[0] > 1 + 1e-7:
            raise InputError(f"the other flows alone cannot be carried at {others:g} times their rates")
        for axis, part in zip(axes, (first, second), strict=True):
            axis[part] = rates[part] if rates[part].any() else 1
            axis /= axis.sum()

        most = max([self._groups.size, *(sum(action.counts.values()) for action in self._system.actions)])

        def edge(direction: Floats) -> Floats:
            """Newton's method, from outside, on the convex number of slots."""
            ray, distance = direction @ axes, 1.0 + most
            while True:
                slots, prices = self._clear(base + distance * ray)
                if slots <= 1 + 1e-7 or prices @ ray <= 0:
                    return distance * direction
                distance = max(distance - (slots - 1) / float(prices @ ray), 0)

        def between(a: Floats, b: Floats, depth: int) -> list[Floats]:
            middle = (a + b) / 2
            if not depth or not middle.any() or np.allclose(point := edge(middle / middle.sum()), middle, 1e-5, 1e-7):
                return []
            return [*between(a, point, depth - 1), point, *between(point, b, depth - 1)]

        ends = edge(np.array([1.0, 0.0])), edge(np.array([0.0, 1.0]))
        return [(float(x), float(y)) for x, y in (ends[0], *between(*ends, 7), ends[1])]

    def _clear(self, rates: Floats) -> tuple[float, Floats]:
        """The fewest slots that clear these packets, and each flow's price in slots."""
        program, unit = self._program, float(rates.mean()) or 1.0
        program.set_limits((-rates / unit).tolist())
        # The program's prices swing wildly. So actions are sought halfway to prices that no action beats.
        safe = self._safe_prices()
        while True:
            if not program.solve():
                raise JobError("the linear program could not be solved; are the rates of very different sizes?")
            slots = -program.value * unit
            while safe @ rates < slots * (1 - _GAIN_MIN):
                between = program.prices if safe @ rates > slots * (1 - 1e-4) else (safe + program.prices) / 2
                if self._add(self._gainful(between)):
                    break
                if between is program.prices:
                    return slots, between
                safe = between
            else:
                return slots, safe

    def _safe_prices(self) -> Floats:
        """A packet shares its slot with at most one packet for each of its holders."""
        system = self._system
        sharing = 1 + np.bitwise_count(system.held).sum(axis=1, dtype=float)
        prices: Floats = 1 / sharing.clip(1, max(system.max_clique, min(system.max_cycle, 2))) + system.uplink
        own = (sum(prices[flow] * n for flow, n in a.counts.items()) / system.slots(a) for a in system.actions)
        return prices / max(1.0, max(own, default=1.0))

    def _add(self, actions: Iterable[FrameAction]) -> bool:
        new = [action for action in dict.fromkeys(actions) if action not in self._actions]
        self._actions |= dict.fromkeys(new)
        columns = [{flow: -count for flow, count in action.counts.items()} for action in new]
        self._program.add_columns(columns, [-self._system.slots(action) for action in new])
        return bool(new)

    def _natural_cliques(self) -> Iterator[FrameAction]:
        """Flows that the same users want or hold waste no side information together: a good start."""
        system, circles = self._system, dict[bytes, list[int]]()
        for flow, users in enumerate(system.wanted | system.held):
            circles.setdefault(users.tobytes(), []).append(flow)
        for flows in circles.values():
            wanted = system.wanted[flows]
            disjoint = np.bitwise_count(wanted).sum() == np.bitwise_count(np.bitwise_or.reduce(wanted)).sum()
            if disjoint and 1 < len(flows) <= system.max_clique:
                yield _clique(flows)

    def _gainful(self, prices: Floats) -> Iterator[FrameAction]:
        system = self._system
        weights, self._exact = (prices - system.uplink).clip(0), True
        while self._exact:  # Cliques that weigh more than a slot, and share no flow.
            flows, self._exact = self._cliques.heaviest(weights, RATIO), bool(self._cliques.is_exact)
            if self._cliques.best <= 1 + _GAIN_MIN:
                break
            weights[flows] = 0
            yield _clique(flows)
        # A cycle saves one slot, and each flow in it forgoes what a direct frame costs above its price.
        for cycle in self._finder.cheaper_than(1 - _GAIN_MIN, 1 + system.uplink - prices, system.max_cycle):
            yield FrameAction(len(cycle) - 1, dict.fromkeys(cycle, 1), "cycle")


def _clique(flows: Sequence[int]) -> FrameAction:
    return FrameAction(1, dict.fromkeys(flows, 1), Kind(min(len(flows), Kind.CLIQUE)).name.lower())
