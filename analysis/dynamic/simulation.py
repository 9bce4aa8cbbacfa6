"""Simulates the paper's queues under a policy, for one rate or for a sweep of them."""

import functools
import logging
from collections.abc import Callable, Iterable
from concurrent.futures import Executor

from ...base.arguments import naming_arguments
from ...base.build import warn_if_slow
from ...base.errors import InputError
from ...station.selector.policies import Policy
from ...transport.channel.assignment import Channels
from ..sweeping import run_all
from .arrivals import Arrivals
from .bounds import warn_if_impossible
from .capacity import TIME_LIMIT_S, deadline_of, region_of
from .losses import LOSS_NOT_GIVEN, losses_of
from .lossless import Effort
from .own_policy import OwnPolicy
from .region import Plan
from .runs import Job, Run, run
from .system import System
from .traffic import Traffic

__all__ = ["Run", "simulate", "sweep"]

log = logging.getLogger("xorcast")
FRAMES_MAX = 10**11
_SMALL_FLOWS_MAX = 40


@naming_arguments
def simulate(
    traffic: Traffic,
    rate: float = 1.0,
    *,
    policy: str | OwnPolicy = "ratio",
    frames: int = 200_000,
    relay: bool = False,
    max_cycle: int | None = None,
    max_clique: int | None = None,
    burst: float = 1.0,
    loss: float = LOSS_NOT_GIVEN,
    channel: Channels = None,
    seed: int = 0,
    time_limit: float = TIME_LIMIT_S,
) -> Run:
    """Simulate `traffic` with its rates multiplied by `rate`, from empty queues.

    `policy` is `ratio`, `known-rates`, `randomized` or `uncoded`; or a function of your own, from the
    flows' backlogs to a `FrameAction`. If that function requires them, it also gets `now`, the slots so far, and
    `ages`, a function from a flow's number to the ages of its waiting packets, oldest first.

    `burst` is the mean number of packets that arrive together. `loss` is the chance that a user misses a slot,
    and `channel` gives users losses of their own, as in `{"alice": "loss 40%", "*": "loss 10%"}`.
    `time_limit` is for finding the capacity and its actions, before the run.
    """
    return sweep(
        traffic, [rate], policies=[policy], frames=frames, relay=relay, max_cycle=max_cycle, max_clique=max_clique,
        burst=burst, loss=loss, channel=channel, seed=seed, time_limit=time_limit,
    )[0]  # fmt: skip


@naming_arguments
def sweep(
    traffic: Traffic,
    rates: Iterable[float],
    *,
    policies: Iterable[str | OwnPolicy] = ("ratio",),
    frames: int = 200_000,
    relay: bool = False,
    max_cycle: int | None = None,
    max_clique: int | None = None,
    burst: float = 1.0,
    loss: float = LOSS_NOT_GIVEN,
    channel: Channels = None,
    seed: int = 0,
    time_limit: float = TIME_LIMIT_S,
    executor: Executor | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> list[Run]:
    """Simulate each policy at each rate, on all cores or on `executor`, with the same results either way.

    `progress` is told the share that is done, several times a second.
    """
    if not 1 <= frames <= FRAMES_MAX:
        raise InputError(f"--frames must be from 1 to {FRAMES_MAX:,}, not {frames:,}")
    rates = list(rates)
    chosen = [
        Policy.parse(p) if isinstance(p, str) else p for p in ([policies] if isinstance(policies, str) else policies)
    ]
    for rate in rates:
        Arrivals(traffic, rate, burst, seed)  # Refuse bad values before the long work.
    warn_if_slow()
    coded = System(traffic.flows, traffic.actions, relay, max_cycle, max_clique, losses_of(traffic, loss, channel))
    warn_if_impossible(coded, coded.actions)
    uncoded, plans, jobs = coded.uncoded(), dict[System, Plan](), []
    for policy in chosen:
        system = uncoded if policy == Policy.UNCODED else coded
        if isinstance(policy, Policy) and system not in plans:
            plans[system] = _plan(system, max(rates, default=0), time_limit)
        plan = plans[system] if isinstance(policy, Policy) else None
        jobs += [
            functools.partial(run, Job(traffic, system, plan, policy, rate), frames, burst, seed) for rate in rates
        ]
    # The frames run without the interpreter lock, so threads use all cores.
    return run_all(jobs, executor=executor, progress=progress, holds_gil=False)


def _plan(system: System, rate: float, time_limit: float) -> Plan:
    """For many flows, the integer programs would outlast the run. They are spared unless `rate` needs them."""
    deadline, is_large = deadline_of(time_limit), len(system.flows) > _SMALL_FLOWS_MAX and system.has_partials
    plan = region_of(system, deadline, effort=Effort.GREEDY if is_large else Effort.EXHAUSTIVE).plan()
    if is_large and not plan.exact and rate >= plan.scale and not deadline.has_cut_work:
        plan = max(region_of(system, deadline).plan(), plan, key=lambda plan: plan.scale)
    if deadline.has_cut_work and not plan.exact:
        log.warning("The capacity is at least %.4g; a longer --time-limit may find better actions.", plan.scale)
    return plan
