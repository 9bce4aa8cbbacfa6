"""Draws the packets of some traffic: who wants and who holds each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Bools
from ...station.selector.policies import Policy
from .arrivals import Arrivals
from .flows import Flow
from .traffic import Traffic, check_experiment

_LISTED_USERS_MAX = 11


@dataclass(frozen=True)
class Mix:
    """Some traffic. The paper's experiment has too many flows to list for many users, so it may come as its numbers."""

    listed: Traffic | None
    experiment: tuple[int, float] | None

    @staticmethod
    def of(traffic: Traffic) -> "Mix":
        return Mix(traffic, traffic._experiment)

    @staticmethod
    def of_experiment(users: int, cache_probability: float) -> "Mix":
        check_experiment(users, cache_probability)
        listed = Traffic.experiment(users, cache_probability) if users <= _LISTED_USERS_MAX else None
        return Mix(listed, (users, cache_probability))

    @property
    def users(self) -> Sequence[str]:
        return self.drawn_traffic.users

    @property
    def drawn_traffic(self) -> Traffic:
        """What arrivals are drawn from. If the flows are not listed, each packet draws its holders afterwards."""
        return self.listed or self.uncached_traffic

    @property
    def uncached_traffic(self) -> Traffic:
        """The experiment's users, each with one flow that nobody holds."""
        assert self.experiment
        return Traffic(Flow([str(user + 1)]) for user in range(self.experiment[0]))

    def traffic_for(self, policy: object) -> Traffic | None:
        """The flows, if the policy needs to know them."""
        if policy in (Policy.RATIO, Policy.UNCODED):
            return None
        return Traffic.experiment(*self.experiment) if self.experiment and not self.listed else self.listed


class Draws:
    def __init__(self, mix: Mix, seed: int, *, is_batch: bool) -> None:
        """Arrivals are those that `simulate` has for this seed, if the flows are listed."""
        traffic, self._chance, self._seed = mix.drawn_traffic, 0.0, seed
        if mix.experiment and (is_batch or not mix.listed):
            traffic, self._chance = mix.uncached_traffic, mix.experiment[1]
        self._traffic, self.users = traffic, traffic.users
        self._random = np.random.default_rng([self._seed, 1])
        self._wanted, self._held = (
            np.array([[user in getattr(flow, side) for user in self.users] for flow in traffic.flows])
            for side in ("wanted_by", "cached_at")
        )
        self._groups: dict[frozenset[str], list[int]] = {}
        for number, flow in enumerate(traffic.flows):
            if flow.rate:
                self._groups.setdefault(frozenset(flow.wanted_by), []).append(number)

    def batch_size(self, count: int) -> int:
        return count * len(self._groups)

    def batch(self, count: int) -> tuple[Bools, Bools]:
        """`count` packets for each set of destinations, shared among its flows by rate. Rows are users."""
        columns = []
        for flows in self._groups.values():
            shares = np.cumsum([self._traffic.flows[flow].rate for flow in flows])
            places = shares.searchsorted((np.arange(count) + 0.5) / count * shares[-1])
            columns.append(self._random.permutation(np.array(flows)[places]))
        wanted, held = self._sides(np.stack(columns, axis=1).ravel().tolist())
        return wanted.T, held.T

    def slots(self, rate: float) -> Iterator[list[tuple[Sequence[int], Sequence[int]]]]:
        """Each slot's arrivals, as the numbers of those who want and who hold each."""
        arrivals = Arrivals(self._traffic, rate, 1, self._seed)
        while True:
            starts, flows, *_ = arrivals.draw()
            wanted, held = self._sides(flows.tolist())
            for start, stop in zip(starts.tolist(), starts[1:].tolist(), strict=False):
                yield [(wanted[p].nonzero()[0].tolist(), held[p].nonzero()[0].tolist()) for p in range(start, stop)]

    def _sides(self, flows: list[int]) -> tuple[Bools, Bools]:
        wanted, held = self._wanted[flows], self._held[flows]
        if self._chance:
            held = ~wanted & (self._random.random(wanted.shape, np.float32) < self._chance)
        return wanted, held
