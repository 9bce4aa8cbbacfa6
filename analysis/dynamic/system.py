"""A dynamic problem, as the searches and the simulator take it."""

import math
from collections.abc import Sequence

import numpy as np

from ...base.errors import InputError
from ...station.selector.bitsets import masks
from .flows import Flow, FrameAction, users_of


class System:
    """Flows and the limits on its actions, in the arrays that the searches take."""

    def __init__(
        self,
        flows: Sequence[Flow],
        actions: Sequence[FrameAction],
        relay: bool,
        max_cycle: int | None,
        max_clique: int | None,
    ) -> None:
        for flag, limit in (("--max-cycle", max_cycle), ("--max-clique", max_clique)):
            if limit is not None and limit < 1:
                raise InputError(f"{flag} must be at least 1, not {limit}")
        numbers = {user: number for number, user in enumerate(users_of(flows))}
        self._flows = flows
        self.uplink = int(relay)
        self.actions = actions
        self.wanted = masks([[numbers[user] for user in flow.wanted_by] for flow in flows], len(numbers))
        self.held = masks([[numbers[user] for user in flow.cached_at] for flow in flows], len(numbers))
        groups = len(np.unique(self.wanted, axis=0))
        self.rates = np.array([flow.rate for flow in flows], float)
        self.max_cycle = int(min(max_cycle or math.inf, groups))
        self.max_clique = int(min(max_clique or math.inf, groups))

    def uncoded(self) -> "System":
        return System(self._flows, (), bool(self.uplink), 1, 1)

    def slots(self, action: FrameAction) -> int:
        """The length of the action's frame."""
        return action.slots + self.uplink * sum(action.counts.values())
