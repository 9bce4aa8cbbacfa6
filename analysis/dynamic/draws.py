"""Draws the packets of some traffic: who wants and who holds each."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...base.arrays import Bools
from .arrivals import Arrivals
from .flows import Flow
from .traffic import Traffic, check_experiment


class Draws:
    def __init__(self, traffic: Traffic | tuple[int, float], seed: int) -> None:
        """The paper's experiment comes as its users and cache probability, so that its flows are never listed."""
        self._chance, self._seed = 0.0, abs(seed)
        if isinstance(traffic, tuple):
            check_experiment(*traffic)
            self._chance = traffic[1]
            traffic = Traffic(Flow([str(user + 1)]) for user in range(traffic[0]))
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
