"""The live forms of the two policies that need to know the traffic: Algorithm 1 and the randomized one."""

import random
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...codec.actions import Action, Kind
from ...codec.batch import Messages
from .loops import FRAME_KINDS
from .policies import Policy
from .queues import Queues, Taken


class KnownFlow(Protocol):
    """An `xorcast.analysis.Flow`, which the station may not import."""

    @property
    def wanted_by(self) -> Sequence[str]: ...
    @property
    def cached_at(self) -> Sequence[str]: ...
    @property
    def rate(self) -> float: ...


class KnownTraffic(Protocol):
    """An `xorcast.analysis.Traffic`, whose users are the clients' names."""

    @property
    def flows(self) -> Sequence[KnownFlow]: ...
    def action_odds(self, max_cycle: int, max_clique: int) -> dict[Action[int], float]: ...


class TrafficPolicy:
    """Algorithm 1 or the randomized policy, for the flows of some traffic.

    Queues that the traffic does not name, such as repairs, are served by Algorithm 2.
    """

    def __init__(
        self, policy: Policy, traffic: KnownTraffic, max_cycle: int, max_clique: int, scale: float = 1, seed: int = 0
    ) -> None:
        self._keys = [(frozenset(flow.wanted_by), frozenset(flow.cached_at)) for flow in traffic.flows]
        self._rates = [scale * flow.rate for flow in traffic.flows]
        self._odds = traffic.action_odds(max_cycle, max_clique) if policy is Policy.RANDOMIZED else {}
        self._random = random.Random(seed)
        self._places: dict[int, int] = {}
        self._others: list[int] = []

    def adopt(self, queues: Queues, names: Sequence[str]) -> None:
        """Match the traffic's flows with those of new queues, whose users have these names."""
        flows = queues.flows()
        places = {
            tuple(frozenset(name for user, name in enumerate(names) if users >> user & 1) for users in flow): place
            for place, flow in enumerate(flows)
        }
        self._places = {number: places[key] for number, key in enumerate(self._keys) if key in places}
        self._others = sorted(set(range(len(flows))).difference(self._places.values()))
        if not self._odds:
            queues.rates = np.zeros(len(flows))
            for number, place in self._places.items():
                queues.rates[place] += self._rates[number]

    def take(self, queues: Queues, slots: int, held_from: int) -> Taken:
        """Take frames from the queues. The randomized policy draws one, among the actions that have a real packet."""

        def pop(number: int) -> int | None:
            return queues.pop(self._places[number]) if is_waiting(number) else None

        def is_waiting(number: int) -> bool:
            return number in self._places and queues.is_waiting(self._places[number])

        odds = {action: p for action, p in self._odds.items() if any(map(is_waiting, action.packets))}
        if not odds or (any(map(queues.is_waiting, self._others)) and self._random.random() < 0.5):
            return queues.take(slots, held_from)
        drawn = self._random.choices(list(odds), list(odds.values()))[0]
        action = (Action.cycle if drawn.kind is Kind.CYCLE else Action.clique)(map(pop, drawn.packets))
        return Taken(Messages.of([action]), np.bincount([action.kind - 1], minlength=len(FRAME_KINDS)))
