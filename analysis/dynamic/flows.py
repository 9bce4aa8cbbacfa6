"""Flows of packets that arrive at random, and the actions that may clear them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

from ...base.errors import InputError
from ...base.text import printable
from ...codec.actions import Kind
from ..static.problem import check_limit

RATE_MAX = 1e12
ACTION_SIZE_MAX = 10_000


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
        if not isinstance(self.slots, Integral) or not 1 <= self.slots <= ACTION_SIZE_MAX:
            raise InputError(f"an action takes from 1 to {ACTION_SIZE_MAX:,} whole slots, not {self.slots!r}")
        if not all(isinstance(number, Integral) and number >= 0 for pair in pairs for number in pair):
            raise InputError("an action clears a whole number of packets of each flow, 0 or more")
        check_limit(sum(count for _, count in pairs), ACTION_SIZE_MAX, "packets in one action")
        object.__setattr__(self, "clears", {int(flow): int(count) for flow, count in pairs if count})

    def __hash__(self) -> int:
        return hash((self.slots, frozenset(self.counts.items())))

    @property
    def counts(self) -> Mapping[int, int]:
        """The packets cleared of each flow that has any."""
        assert isinstance(self.clears, Mapping)
        return self.clears


def clique_of(flows: Sequence[int]) -> FrameAction:
    """One message. Alone a packet is direct, and a pair counts as a cycle."""
    return FrameAction(1, dict.fromkeys(flows, 1), Kind(min(len(flows), Kind.CLIQUE)).name.lower())


def check_action(action: FrameAction, flow_count: int) -> None:
    if max(action.counts, default=0) >= flow_count:
        raise InputError(f"an action clears more flows than the traffic's {flow_count}")


def users_of(flows: Iterable[Flow]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(user for flow in flows for user in (*flow.wanted_by, *flow.cached_at)))
