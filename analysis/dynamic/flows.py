"""Flows of packets that arrive at random, and the actions that may clear them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...base.errors import InputError
from ...base.text import printable
from ...codec.actions import Kind
from ...station.selector.own_policy import ACTION_SIZE_MAX as ACTION_SIZE_MAX
from ...station.selector.own_policy import FrameAction as FrameAction
from ...station.selector.own_policy import check_action as check_action

RATE_MAX = 1e12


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


def clique_of(flows: Sequence[int]) -> FrameAction:
    """One message. Alone a packet is direct, and a pair counts as a cycle."""
    return FrameAction(1, dict.fromkeys(flows, 1), Kind(min(len(flows), Kind.CLIQUE)).name.lower())


def users_of(flows: Iterable[Flow]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(user for flow in flows for user in (*flow.wanted_by, *flow.cached_at)))
