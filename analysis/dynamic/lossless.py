"""The capacity region without loss: direct, cycle and clique actions first, and then partial cliques."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto

import numpy as np

from ...base.arrays import Floats
from ...station.selector.groups import Groups, Limits
from ...station.selector.max_weight import RATIO, Search
from ..cheap_cycles import CycleFinder
from ..program import NEVER, Deadline
from .bounds import acyclic_flows
from .flows import FrameAction, clique_of
from .partials import PartialSearch
from .region import GAIN_MIN, Region
from .system import Send, System

_SEARCH_STEPS = 200_000_000
# With more than this many partial cliques to weigh in each frame, the simulator gets only those that are needed.
_LISTED_PARTIALS_MAX = 100


class Effort(Enum):
    """How hard partial cliques are sought."""

    NONE = auto()
    GREEDY = auto()
    EXHAUSTIVE = auto()


class LosslessRegion(Region):
    def __init__(
        self, system: System, effort: Effort, deadline: Deadline = NEVER, tick: Callable[[], None] = lambda: None
    ) -> None:
        super().__init__(system, len(system.rates), deadline, tick)
        groups = Groups.of(system.wanted, system.held)
        self._cliques = Search(groups, Limits(1, system.max_clique, _SEARCH_STEPS))
        self._finder = CycleFinder(groups)
        self._partials = PartialSearch(system)
        self._effort = effort if system.has_partials else Effort.NONE
        self._bound: tuple[Floats, Floats] | None = None
        """The rates that were last bounded, and the prices that did it."""
        directs = (clique_of([flow]) for flow in range(len(system.rates)))
        self._add(map(Send, [*directs, *system.actions, *self._natural_cliques()]))

    def clear(self, rates: Floats) -> tuple[float, Floats]:
        safe = self._sharing_prices()
        deadline = self._deadline.share(0.95)  # The rest is for the bound.
        slots, prices = self._generate(rates, safe, self._gainful, deadline)
        if self._effort is Effort.NONE or deadline.has_cut_work or safe @ rates >= slots * (1 - GAIN_MIN):
            return slots, prices
        if self._effort is Effort.EXHAUSTIVE:  # The bound often shows that no integer program can help.
            safe = max(safe, self._acyclic_prices(rates, slots), key=lambda prices: float(prices @ rates))
        return self._generate(rates, safe, self._gainful_or_partial, self._deadline)

    def slots_at_least(self) -> float:
        rates = self.system.rates
        return float(self._acyclic_prices(rates, -self._program.value * float(rates.mean())) @ rates)

    def _acyclic_prices(self, rates: Floats, slots: float) -> Floats:
        system = self.system
        if self._bound is None or self._bound[0] is not rates:
            amounts = {flow: rate for flow, rate in enumerate(rates.tolist()) if rate}
            prices = np.full(len(rates), float(system.uplink))
            prices[acyclic_flows(system, amounts, slots - system.uplink * rates.sum(), self._deadline.share(0.2))] += 1
            self._bound = rates, prices
        return self._bound[1]

    def _sharing_prices(self) -> Floats:
        """A packet shares its slot with at most one packet for each of its holders."""
        system = self.system
        sharing = 1 + np.bitwise_count(system.held).sum(axis=1, dtype=float)
        prices: Floats = 1 / sharing.clip(1, max(system.max_clique, min(system.max_cycle, 2))) + system.uplink
        return prices

    def _column(self, send: Send) -> tuple[Mapping[int, float], float]:
        return {flow: -count for flow, count in send.action.counts.items()}, self.system.slots(send.action)

    def _listed(self, odds: dict[Send, float]) -> list[Send]:
        partials = [send for send in self._sends if send.action.kind == "partial"]
        if len(partials) > _LISTED_PARTIALS_MAX:
            partials = [send for send in partials if send in odds]
        return list(dict.fromkeys([*map(Send, self.system.actions), *partials]))

    def _natural_cliques(self) -> Iterator[FrameAction]:
        """Flows that the same users want or hold waste no side information together: a good start."""
        system, circles = self.system, dict[bytes, list[int]]()
        for flow, users in enumerate(system.wanted | system.held):
            circles.setdefault(users.tobytes(), []).append(flow)
        for flows in circles.values():
            wanted = system.wanted[flows]
            disjoint = np.bitwise_count(wanted).sum() == np.bitwise_count(np.bitwise_or.reduce(wanted)).sum()
            if disjoint and 1 < len(flows) <= system.max_clique:
                yield clique_of(flows)

    def _gainful(self, prices: Floats) -> Iterator[Send]:
        system = self.system
        weights, self.exact = (prices - system.uplink).clip(0), True
        while self.exact:  # Cliques that weigh more than a slot, and share no flow.
            flows, self.exact = self._cliques.heaviest(weights, RATIO), bool(self._cliques.is_exact)
            if self._cliques.best <= 1 + GAIN_MIN:
                break
            weights[flows] = 0
            yield Send(clique_of(flows))
        # A cycle saves one slot, and each flow in it forgoes what a direct frame costs above its price.
        for cycle in self._finder.cheaper_than(1 - GAIN_MIN, 1 + system.uplink - prices, system.max_cycle):
            yield Send(FrameAction(len(cycle) - 1, dict.fromkeys(cycle, 1), "cycle"))

    def _gainful_or_partial(self, prices: Floats) -> Iterator[Send]:
        weights, is_found = prices - self.system.uplink, False
        for send in itertools.chain(self._gainful(prices), map(Send, self._partials.greedy(weights))):
            is_found |= send not in self._sends
            yield send
        if self._effort is Effort.GREEDY:
            self.exact = False
        elif not is_found and prices is self._program.prices:
            yield from map(Send, self._partials.exhaustive(weights, self._deadline))
