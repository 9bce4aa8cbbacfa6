"""Dynamic problems: flows of packets that arrive at random, and the actions that may clear them."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ...base.errors import InputError
from ...base.text import printable
from ...codec.actions import Action, Kind
from ...station.selector.bitsets import masks
from ..static.problem import USERS_MAX, check_limit, matrix_users

FLOWS_MAX = 12_000
GROUPS_MAX = 256
RATE_MAX = 1e12
_ACTION_SIZE_MAX = 10_000


@dataclass(frozen=True)
class Flow:
    """Packets that arrive at `rate` a slot, for all of `wanted_by`, already held by all of `cached_at`."""

    wanted_by: Sequence[str]
    cached_at: Sequence[str] = ()
    rate: float = 1.0

    def __post_init__(self) -> None:
        for side in ("wanted_by", "cached_at"):
            users = getattr(self, side)
            names = [users] if isinstance(users, str) else map(str, users)
            object.__setattr__(self, side, tuple(dict.fromkeys(names)))
        if not self.wanted_by:
            raise InputError("a flow must be wanted by someone")
        if both := set(self.wanted_by).intersection(self.cached_at):
            raise InputError(f"'{printable(min(both))}' both holds and wants a flow")
        if not 0 <= self.rate <= RATE_MAX:
            raise InputError(f"a rate must be from 0 to {RATE_MAX:g}, not {self.rate}")

    def __str__(self) -> str:
        """As `holders>wanters`."""
        return f"{','.join(self.cached_at)}>{','.join(self.wanted_by)}"


@dataclass(frozen=True)
class FrameAction:
    """The paper's abstract action: it takes `slots` on the downlink, and clears `clears[m]` packets of flow m.

    `clears` is a mapping from flow numbers, or a whole clearance vector. `kind` names it in results.
    """

    slots: int
    clears: Mapping[int, int] | Sequence[int]
    kind: str = "custom"

    def __post_init__(self) -> None:
        pairs = list(self.clears.items() if isinstance(self.clears, Mapping) else enumerate(self.clears))
        if not isinstance(self.slots, Integral) or not 1 <= self.slots <= _ACTION_SIZE_MAX:
            raise InputError(f"an action takes from 1 to {_ACTION_SIZE_MAX:,} whole slots, not {self.slots!r}")
        if not all(isinstance(number, Integral) and number >= 0 for pair in pairs for number in pair):
            raise InputError("an action clears a whole number of packets of each flow, 0 or more")
        check_limit(sum(count for _, count in pairs), _ACTION_SIZE_MAX, "packets in one action")
        object.__setattr__(self, "clears", {int(flow): int(count) for flow, count in pairs if count})

    def __hash__(self) -> int:
        return hash((self.slots, frozenset(self.counts.items())))

    @property
    def counts(self) -> Mapping[int, int]:
        """The packets cleared of each flow that has any."""
        assert isinstance(self.clears, Mapping)
        return self.clears


class Traffic:
    """Flows, and any `actions` of your own that may clear them beside the direct, cycle and clique ones."""

    flows: tuple[Flow, ...]
    actions: tuple[FrameAction, ...]
    users: tuple[str, ...]

    def __init__(self, flows: Iterable[Flow], actions: Iterable[FrameAction] = ()) -> None:
        self.flows, self.actions = tuple(flows), tuple(actions)
        check_limit(len(self.flows), FLOWS_MAX, "flows")
        self.users = tuple(dict.fromkeys(user for flow in self.flows for user in (*flow.wanted_by, *flow.cached_at)))
        check_limit(len(self.users), USERS_MAX, "users")
        check_limit(len({frozenset(flow.wanted_by) for flow in self.flows}), GROUPS_MAX, "different wanted_by sets")
        if not any(flow.rate for flow in self.flows):
            raise InputError("the traffic has no flow with a rate above 0")
        for action in self.actions:
            self._check(action)
        self._sources: Sequence[Hashable] = range(len(self.flows))
        """Flows with one source share its Bernoulli process, and each arrival picks one of them."""

    def _check(self, action: FrameAction) -> None:
        if max(action.counts, default=0) >= len(self.flows):
            raise InputError(f"an action clears more flows than the traffic's {len(self.flows)}")

    def _odds(self, max_cycle: int, max_clique: int) -> dict[Action[int], float]:
        """Theorem 2's probabilities for the actions that a station can send, over the flows' numbers."""
        from .region import capacity

        best = capacity(Traffic(self.flows), max_cycle=max_cycle, max_clique=max_clique)
        return {Action(Kind[action.kind.upper()], tuple(action.counts)): p for action, p in best.actions.items()}

    @staticmethod
    def experiment(users: int, cache_probability: float) -> "Traffic":
        """The paper's experiment: rate 1 for each user, and each other user holds a packet with this probability."""
        check_experiment(users, cache_probability)
        q = cache_probability
        names = [str(number + 1) for number in range(users)]
        flows = []
        if 0 < q < 1 and users << users - 1 > FLOWS_MAX:
            raise InputError(f"{users} users make more than the limit of {FLOWS_MAX:,} flows; 11 is the most")
        for user, size in itertools.product(names, range(users)):
            if rate := q**size * (1 - q) ** (users - 1 - size):
                others = [other for other in names if other != user]
                flows += [Flow([user], holders, rate) for holders in itertools.combinations(others, size)]
        traffic = Traffic(flows)
        traffic._sources = [flow.wanted_by for flow in flows]
        return traffic

    @staticmethod
    def from_matrix(rates: Sequence[Sequence[float]], users: Sequence[str] | None = None) -> "Traffic":
        """User i sends to user j at `rates[i][j]`, and so holds those packets."""
        names = matrix_users(rates, users)
        return Traffic(
            Flow([b], [a], rate)
            for a, row in zip(names, rates, strict=True)
            for b, rate in zip(names, row, strict=True)
            if rate
        )


def check_experiment(users: int, cache_probability: float) -> None:
    if not 1 <= users <= USERS_MAX:
        raise InputError(f"--users must be from 1 to {USERS_MAX}, not {users}")
    if not 0 <= cache_probability <= 1:
        raise InputError(f"--cache-probability must be from 0 to 1, not {cache_probability:g}")


class System:
    """Traffic and the limits on its actions, in the arrays that the searches take."""

    def __init__(self, traffic: Traffic, relay: bool, max_cycle: int | None, max_clique: int | None) -> None:
        for flag, limit in (("--max-cycle", max_cycle), ("--max-clique", max_clique)):
            if limit is not None and limit < 1:
                raise InputError(f"{flag} must be at least 1, not {limit}")
        numbers = {user: number for number, user in enumerate(traffic.users)}
        self.traffic = traffic
        self.uplink = int(relay)
        self.actions = traffic.actions
        self.wanted = masks([[numbers[user] for user in flow.wanted_by] for flow in traffic.flows], len(numbers))
        self.held = masks([[numbers[user] for user in flow.cached_at] for flow in traffic.flows], len(numbers))
        groups = len(np.unique(self.wanted, axis=0))
        self.rates = np.array([flow.rate for flow in traffic.flows], float)
        self.max_cycle = int(min(max_cycle or math.inf, groups))
        self.max_clique = int(min(max_clique or math.inf, groups))

    def uncoded(self) -> "System":
        system = System(self.traffic, bool(self.uplink), 1, 1)
        system.actions = ()
        return system

    def slots(self, action: FrameAction) -> int:
        """The length of the action's frame."""
        return action.slots + self.uplink * sum(action.counts.values())
