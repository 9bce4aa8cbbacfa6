"""Runs a policy that the user wrote, one frame at a time."""

import functools
from collections import Counter

from ...station.selector.own_policy import FrameAction, PolicyCaller
from ...station.selector.own_policy import OwnPolicy as OwnPolicy
from .bounds import warn_if_impossible
from .frames import Frames, Table
from .system import Send, System


class OwnRunner:
    def __init__(self, system: System, state: Frames, policy: OwnPolicy) -> None:
        self._system, self._state = system, state
        self._caller = PolicyCaller(policy, len(system.rates))
        self._table_of = functools.lru_cache(1024)(self._new_table)
        self._has_warned = False
        self.kinds = Counter[str]()
        """The frames of each kind that had a packet."""

    def run_frame(self) -> None:
        state, totals = self._state, self._state.totals
        action = self._caller.ask(state.backlogs, totals.slots, state.ages)
        table = self._table_of(action)
        uses = int(table.uses[0])
        state.run_until(totals.frames + 1, table)
        if action.counts:
            self.kinds[action.kind] += int(table.uses[0]) - uses

    def _new_table(self, action: FrameAction) -> Table:
        self._has_warned = self._has_warned or warn_if_impossible(self._system, [action])
        return Table(self._system, [Send(action)], [1.0])
