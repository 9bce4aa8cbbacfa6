"""A dynamic problem, as the searches and the simulator take it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...station.selector.bitsets import masks
from .erasures import Erasures
from .flows import ACTION_SIZE_MAX, Flow, FrameAction, users_of

_LOSSY_USERS_MAX = 10


class Send(NamedTuple):
    """An action, and what becomes of its lost messages."""

    action: FrameAction
    circle: int = 0
    """The users who can use its messages, as bits. A repair is queued for each wanter who misses one.

    With no circle, each message is instead sent again until all its wanters have it.
    """


class System:
    """Flows and the limits on its actions, in the arrays that the searches take.

    A user who wants nothing can do nothing for a code, and is left out. `losses` are by name, and 0 by default.
    """

    def __init__(
        self,
        flows: Sequence[Flow],
        actions: Sequence[FrameAction] = (),
        relay: bool = False,
        max_cycle: int | None = None,
        max_clique: int | None = None,
        losses: Mapping[str, float] | None = None,
    ) -> None:
        for flag, limit in (("--max-cycle", max_cycle), ("--max-clique", max_clique)):
            if limit is not None and limit < 1:
                raise InputError(f"{flag} must be at least 1, not {limit}")
        wanters = {user for flow in flows for user in flow.wanted_by}
        self.users = [user for user in users_of(flows) if user in wanters]
        self._losses = losses or {}
        self.erasures = Erasures([self._losses.get(user, 0.0) for user in self.users])
        self.is_lossy = bool(self.erasures.losses.any())
        if self.is_lossy and len(self.users) > _LOSSY_USERS_MAX:
            raise InputError(f"with loss, the limit is {_LOSSY_USERS_MAX} users who want packets, not {len(wanters)}")
        numbers = {user: number for number, user in enumerate(self.users)}
        self.flows, self.actions, self.uplink = flows, actions, int(relay)
        self.wanted = masks([[numbers[user] for user in flow.wanted_by] for flow in flows], len(numbers))
        self.held = masks([[numbers[u] for u in flow.cached_at if u in numbers] for flow in flows], len(numbers))
        self.rates = np.array([flow.rate for flow in flows], float)
        self.cycle_limit, self.clique_limit = (
            min(n or ACTION_SIZE_MAX, ACTION_SIZE_MAX) for n in (max_cycle, max_clique)
        )
        """As they were given. A partial clique or a repair can have more packets than there are groups."""
        groups = len(np.unique(self.wanted, axis=0))
        self.max_cycle, self.max_clique = min(self.cycle_limit, groups), min(self.clique_limit, groups)

    @property
    def has_partials(self) -> bool:
        return self.clique_limit > 3 and self.cycle_limit > 2

    @property
    def message_size_max(self) -> int:
        """The most packets in one message. A pair is a cycle as well as a clique."""
        return max(self.clique_limit, min(self.cycle_limit, 2))

    def uncoded(self) -> "System":
        return System(self.flows, (), bool(self.uplink), 1, 1, self._losses)

    def slots(self, action: FrameAction) -> int:
        """The length of the action's frame, if no message is repeated. Repairs, after the flows, need no uplink."""
        return action.slots + self.uplink * sum(n for flow, n in action.counts.items() if flow < len(self.flows))
