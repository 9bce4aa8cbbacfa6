"""The names of the paper's policies, and how a user's own is called. The simulator and the station share both."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from numbers import Integral

from ...base.arrays import Ints
from ...base.errors import InputError
from ...base.text import printable

ACTION_SIZE_MAX = 10_000


class Policy(StrEnum):
    """The built-in rules that pick each frame's action."""

    RATIO = "ratio"
    """Algorithm 2: the most backlog cleared for each slot."""
    KNOWN_RATES = "known-rates"
    """Algorithm 1: the most backlog cleared, less what arrives meanwhile."""
    RANDOMIZED = "randomized"
    """Theorem 2's probabilities, whatever the backlog."""
    UNCODED = "uncoded"
    """The longest queue, direct."""

    @staticmethod
    def parse(text: str) -> "Policy":
        if text not in list(Policy):
            raise InputError(f"there is no policy '{printable(text)}'; choose one of {', '.join(Policy)}")
        return Policy(text)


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
        if not isinstance(self.slots, Integral) or not 1 <= self.slots <= ACTION_SIZE_MAX:
            raise InputError(f"an action takes from 1 to {ACTION_SIZE_MAX:,} whole slots, not {self.slots!r}")
        if not all(isinstance(number, Integral) and number >= 0 for pair in pairs for number in pair):
            raise InputError("an action clears a whole number of packets of each flow, 0 or more")
        if (size := sum(count for _, count in pairs)) > ACTION_SIZE_MAX:
            raise InputError(f"{size:,} packets in one action are more than the limit of {ACTION_SIZE_MAX:,}")
        object.__setattr__(self, "clears", {int(flow): int(count) for flow, count in pairs if count})

    def __hash__(self) -> int:
        return hash((self.slots, frozenset(self.counts.items())))

    @property
    def counts(self) -> Mapping[int, int]:
        """The packets cleared of each flow that has any."""
        assert isinstance(self.clears, Mapping)
        return self.clears


OwnPolicy = Callable[..., FrameAction]


def check_action(action: FrameAction, flow_count: int) -> None:
    if max(action.counts, default=0) >= flow_count:
        raise InputError(f"an action clears more flows than the traffic's {flow_count}")


class PolicyCaller:
    """Calls a policy with the arguments that it asks for, and checks what it returns."""

    def __init__(self, policy: OwnPolicy, flow_count: int) -> None:
        self._policy = policy
        self._flow_count = flow_count
        self._extras = _extras_of(policy)
        named = getattr(policy, "func", policy)  # A functools.partial has no name of its own.
        self.name = printable(str(getattr(named, "__name__", type(named).__name__)))

    def ask(self, backlogs: Ints, now: int, ages: Callable[[int], Ints]) -> FrameAction:
        def checked_ages(flow: int) -> Ints:
            if not 0 <= flow < self._flow_count:
                raise InputError(f"the flows are numbered from 0 to {self._flow_count - 1}, not {flow}")
            return ages(flow)

        offered = {"now": now, "ages": checked_ages}
        action = self._policy(backlogs, **{name: offered[name] for name in self._extras})
        if not isinstance(action, FrameAction):
            raise InputError(f"a policy must return a FrameAction, not {type(action).__name__} as '{self.name}' did")
        try:
            check_action(action, self._flow_count)
        except InputError as error:
            raise InputError(f"{error}: the policy '{self.name}' chose flow {max(action.counts)}") from None
        return action


def _extras_of(policy: OwnPolicy) -> list[str]:
    """The arguments that a policy requires after the backlogs. Any that has a default is left alone."""
    try:
        parameters = list(inspect.signature(policy).parameters.values())
    except ValueError:  # A compiled function may not say.
        return []
    if not parameters:
        raise InputError("a policy must take the flows' backlogs as its first argument")
    named = [p for p in parameters[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [p.name for p in named if p.default is p.empty]
    if unknown := set(names) - {"now", "ages"}:
        raise InputError(f"after the backlogs, a policy may take 'now' and 'ages', not '{min(unknown)}'")
    return names
