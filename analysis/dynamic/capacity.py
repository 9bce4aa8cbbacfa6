"""How much of some traffic can be carried."""

import logging
import time
from collections.abc import Callable, Iterable

import numpy as np

from ...base.arguments import naming_arguments
from ...base.errors import InputError
from ...transport.channel.assignment import Channels
from ..program import Deadline
from .bounds import user_sets, warn_if_impossible
from .flows import Flow, FrameAction
from .losses import LOSS_NOT_GIVEN, losses_of
from .lossless import Effort, LosslessRegion
from .lossy import LossyRegion, Queues
from .region import Capacity, Plan, Region, rounded
from .slices import edge_of
from .system import System
from .traffic import Traffic

log = logging.getLogger("xorcast")
TIME_LIMIT_S = 10


@naming_arguments
def capacity(
    traffic: Traffic,
    *,
    relay: bool = False,
    max_cycle: int | None = None,
    max_clique: int | None = None,
    loss: float = LOSS_NOT_GIVEN,
    channel: Channels = None,
    time_limit: float = TIME_LIMIT_S,
    progress: Callable[[float], None] = lambda share: None,
) -> Capacity:
    """Solve Theorem 2's linear program, and bound what any code could do.

    With `relay`, each packet also takes a slot on the uplink. With `loss`, each user misses each slot of the downlink
    with that probability. `channel` gives users losses of their own, as in `{"alice": "loss 40%", "*": "loss 10%"}`.
    Both override the traffic's channels.

    After about `time_limit` seconds the best so far is returned, and `progress` is told the share of them that has
    passed.
    """
    system = System(traffic.flows, traffic.actions, relay, max_cycle, max_clique, losses_of(traffic, loss, channel))
    started, deadline = time.monotonic(), deadline_of(time_limit)
    warn_if_impossible(system, system.actions)
    region = region_of(system, deadline, lambda: progress((time.monotonic() - started) / time_limit))
    plan, outer_scale = region.plan(), rounded(1 / region.slots_at_least())
    repeats = [system.erasures.slots_to_reach(wanters) for wanters in user_sets(system.wanted)]
    actions, repairs = _actions_and_repairs(system, plan)
    is_optimal = abs(plan.scale / outer_scale - 1) < 1e-6
    return Capacity(
        scale=plan.scale,
        uncoded_scale=1 / float((system.rates * (np.array(repeats) + system.uplink)).sum()),
        outer_scale=max(outer_scale, plan.scale) if is_optimal else outer_scale,
        optimal=is_optimal,
        actions=actions,
        repairs=repairs,
        exact=plan.exact or (is_optimal and not system.actions),
        timed_out=deadline.has_cut_work and not is_optimal,
    )


@naming_arguments
def capacity_slice(
    traffic: Traffic,
    first: Iterable[int],
    second: Iterable[int],
    *,
    others: float = 0.0,
    relay: bool = False,
    max_cycle: int | None = None,
    max_clique: int | None = None,
    loss: float = LOSS_NOT_GIVEN,
    channel: Channels = None,
    time_limit: float = TIME_LIMIT_S,
) -> list[tuple[float, float]]:
    """Points along the region's edge, as the total rates of two sets of flows, given by their numbers.

    All other flows keep their rates times `others`.
    """
    system = System(traffic.flows, traffic.actions, relay, max_cycle, max_clique, losses_of(traffic, loss, channel))
    deadline = deadline_of(time_limit)
    edge = edge_of(region_of(system, deadline), list(first), list(second), others)
    if deadline.has_cut_work:
        log.warning("The time limit cut the slice short: its points can be reached, but the edge may lie further out.")
    return edge


def deadline_of(time_limit: float) -> Deadline:
    if not time_limit >= 0:
        raise InputError(f"--time-limit must be a number of seconds, not {time_limit:g}")
    return Deadline(time_limit)


def region_of(
    system: System, deadline: Deadline, tick: Callable[[], None] = lambda: None, effort: Effort = Effort.EXHAUSTIVE
) -> Region:
    lossless = LosslessRegion(system, effort, deadline.share(0.5 if system.is_lossy else 1), tick)
    return LossyRegion(system, lossless.plan(), deadline, tick) if system.is_lossy else lossless


def _actions_and_repairs(system: System, plan: Plan) -> tuple[dict[FrameAction, float], tuple[Flow, ...]]:
    """Number only those queues of repairs that the plan uses."""
    if not system.is_lossy:
        return {send.action: share for send, share in plan.odds.items()}, ()
    first, actions = len(system.flows), dict[FrameAction, float]()
    used = sorted({queue for send in plan.odds for queue in send.action.counts if queue >= first})
    numbers = {queue: first + place for place, queue in enumerate(used)}
    for (action, circle), share in plan.odds.items():
        counts = {numbers.get(queue, queue): count for queue, count in action.counts.items()}
        renumbered = FrameAction(action.slots, counts, action.kind if circle else f"repeated {action.kind}")
        actions[renumbered] = actions.get(renumbered, 0) + share
    return dict(sorted(actions.items(), key=lambda item: -item[1])), tuple(map(Queues(system).flow, used))
