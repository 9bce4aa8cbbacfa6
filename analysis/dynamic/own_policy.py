"""Runs a policy that the user wrote, one frame at a time."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable

from ...base.errors import InputError
from .bounds import warn_if_impossible
from .flows import FrameAction, check_action
from .frames import Frames, Table
from .system import Send, System

OwnPolicy = Callable[..., FrameAction]


class OwnRunner:
    def __init__(self, system: System, state: Frames, policy: OwnPolicy) -> None:
        self._system, self._state, self._policy = system, state, policy
        self._extras = _extras_of(policy)
        self._table_of = functools.lru_cache(1024)(self._new_table)
        self._has_warned = False
        self.kinds = Counter[str]()
        """The frames of each kind that had a packet."""

    def run_frame(self) -> None:
        state, totals = self._state, self._state.totals
        offered = {"now": totals.slots, "ages": state.ages}
        action = self._policy(state.backlogs, **{name: offered[name] for name in self._extras})
        if not isinstance(action, FrameAction):
            raise InputError(f"a policy must return a FrameAction, not {type(action).__name__}")
        table = self._table_of(action)
        uses = int(table.uses[0])
        state.run_until(totals.frames + 1, table)
        if action.counts:
            self.kinds[action.kind] += int(table.uses[0]) - uses

    def _new_table(self, action: FrameAction) -> Table:
        check_action(action, len(self._system.rates))
        self._has_warned = self._has_warned or warn_if_impossible(self._system, [action])
        return Table(self._system, [Send(action)], [1.0])


def _extras_of(policy: OwnPolicy) -> list[str]:
    """What it requires beside the backlogs. An argument that has a default is its own, and is left alone."""
    try:
        parameters = list(inspect.signature(policy).parameters.values())[1:]
    except ValueError:  # A compiled function may not say.
        return []
    names = [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if unknown := set(names) - {"now", "ages"}:
        raise InputError(f"after the backlogs, a policy may take 'now' and 'ages', not '{min(unknown)}'")
    return names
