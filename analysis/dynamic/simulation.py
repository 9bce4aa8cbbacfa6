"""Simulates the paper's queues under a policy, for one rate or for a sweep of them, and sums up each run."""

import functools
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ...base.arguments import naming_arguments
from ...base.build import warn_if_slow
from ...base.errors import InputError
from ...codec.actions import Kind
from ...station.selector.policies import FrameAction, OwnPolicy, Policy, PolicyCaller
from ...transport.channel.assignment import Channels
from ..sweeping import BATCHES, Note, interval, is_growing, policy_name, run_all
from .arrivals import Arrivals
from .bounds import warn_if_impossible
from .capacity import TIME_LIMIT_S, deadline_of, region_of
from .frames import Frames, Table
from .lossless import Effort
from .region import ActionMix
from .system import Send, System
from .traffic import LOSS_NOT_GIVEN, Traffic, losses_of

log = logging.getLogger("xorcast")
FRAMES_MAX = 10**11
_SMALL_FLOWS_MAX = 40
_QUEUE_FRAMES_PER_CALL = 2_000_000


@dataclass(frozen=True, kw_only=True)
class FlowRun:
    """One flow's part of a run."""

    wanted_by: tuple[str, ...]
    cached_at: tuple[str, ...]
    mean_backlog: float
    final_backlog: int
    throughput: float
    mean_delay: float | None


@dataclass(frozen=True, kw_only=True)
class Run:
    """One simulation. Backlogs are totals over all flows at the starts of frames, and times are in slots."""

    policy: str
    rate: float
    frames: int
    slots: int
    throughput: float
    """Packets delivered a slot, over all flows."""
    mean_backlog: float
    backlog_interval: tuple[float, float] | None
    """A 95% confidence interval for the mean, from 20 batches. None if there is no steady state to estimate."""
    final_backlog: int
    mean_delay: float | None
    """From a delivered packet's arrival to the end of its frame. None if nothing was delivered."""
    delay_percentiles: dict[int, int | None]
    """For 50, 90 and 99."""
    actions: dict[str, int]
    """Frames by kind of action; `idle` ones had only null packets."""
    capacity: float | None
    """The largest `rate` that is known to be stable for the policy's actions. None for a policy of your own."""
    beyond_capacity: bool
    """Whether the backlog grows without bound. Where no capacity settles that, whether it grew throughout the run."""
    backlog_bound: float | None
    """Appendix D's bound on the mean backlog, where it applies."""
    inexact_frames: int
    """Frames whose search was cut short, and took the best action that it had found."""
    flows: tuple[FlowRun, ...]
    """For each flow of the traffic: its `mean_backlog`, `final_backlog`, `throughput` and `mean_delay`."""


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
    uncoded, plans, jobs = coded.uncoded(), dict[System, ActionMix](), []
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


def _plan(system: System, rate: float, time_limit: float) -> ActionMix:
    """For many flows, the integer programs would outlast the run. They are spared unless `rate` needs them."""
    deadline, is_large = deadline_of(time_limit), len(system.flows) > _SMALL_FLOWS_MAX and system.has_partials
    plan = region_of(system, deadline, effort=Effort.GREEDY if is_large else Effort.EXHAUSTIVE).plan()
    if is_large and not plan.exact and rate >= plan.scale and not deadline.has_cut_work:
        plan = max(region_of(system, deadline).plan(), plan, key=lambda plan: plan.scale)
    if deadline.has_cut_work and not plan.exact:
        log.warning("The capacity is at least %.4g; a longer --time-limit may find better actions.", plan.scale)
    return plan


@dataclass(frozen=True)
class Job:
    traffic: Traffic
    system: System
    plan: ActionMix | None
    """None for a policy of the user's own."""
    policy: Policy | OwnPolicy
    rate: float


def run(job: Job, frames: int, burst: float, seed: int, note: Note) -> Run:
    system, plan, policy, rate = job.system, job.plan, job.policy, job.rate
    arrivals = Arrivals(job.traffic, rate, burst, seed, system.erasures.losses.tolist() if system.is_lossy else ())
    state = Frames(system, arrivals, knows_rates=policy == Policy.KNOWN_RATES)
    own = None if isinstance(policy, Policy) else OwnRunner(system, state, policy)
    table = Table(system, plan.listed if plan else [])
    if plan and policy == Policy.RANDOMIZED:
        table = Table(system, list(plan.odds), _odds(system, plan, rate / plan.scale))
    ends = np.unique(np.linspace(0, frames, BATCHES + 1).astype(np.int64))
    sums, backlogs = [0.0], [state.backlogs]
    for end in ends[1:].tolist():
        while (frame := state.totals.frames) < end:
            note(frame / frames)
            if own:
                own.run_frame()
            else:
                state.run_until(min(end, frame + _QUEUE_FRAMES_PER_CALL // len(state.tallies.backlogs)), table)
        sums.append(state.totals.backlog_sum)
        backlogs.append(state.backlogs)

    tallies, totals = state.tallies, state.totals
    kinds = Counter({kind.name.lower(): int(tallies.kinds[kind]) for kind in (Kind.DIRECT, Kind.CYCLE, Kind.CLIQUE)})
    kinds.update(own.kinds if own else {})
    for action, uses in zip(table.actions, table.uses.tolist(), strict=True):
        kinds[action.kind] += uses
    if plan and (plan.exact or rate <= plan.scale):
        is_inside, is_beyond = rate < plan.scale * (1 - 1e-9), rate > plan.scale * (1 + 1e-9)
    else:
        is_beyond = frames >= BATCHES and is_growing(backlogs)
        is_inside = not is_beyond
    bound = _backlog_bound(system, plan, arrivals, rate / plan.scale) if plan and is_inside else None
    mean = totals.backlog_sum / frames
    batch_means = (np.diff(sums) / np.diff(ends)).tolist()
    return Run(
        policy=policy_name(policy),
        rate=rate,
        frames=frames,
        slots=totals.slots,
        throughput=int(tallies.delivered.sum()) / totals.slots,
        mean_backlog=mean,
        backlog_interval=interval(batch_means, mean) if is_inside and frames >= BATCHES else None,
        final_backlog=totals.backlog,
        mean_delay=_mean(tallies.delay_sums.sum(), tallies.timed.sum()),
        delay_percentiles={percent: state.delay_percentile(percent) for percent in (50, 90, 99)},
        actions={**kinds, "idle": frames - kinds.total()},
        capacity=plan.scale if plan else None,
        beyond_capacity=is_beyond,
        backlog_bound=bound,
        inexact_frames=totals.inexact,
        flows=_flow_runs(system, state),
    )


def _odds(system: System, plan: ActionMix, load: float) -> list[float]:
    """A frame with null packets can cause as many repairs as a full one. So repairs get half of the spare time."""
    if not system.is_lossy or load >= 1:
        return list(plan.odds.values())
    is_new = [max(send.action.counts) < len(system.flows) for send in plan.odds]
    odds = np.array(list(plan.odds.values())) * np.where(is_new, (1 + load) / 2, 1)
    return list(odds / odds.sum())


def _mean(total: float, count: int) -> float | None:
    return float(total / count) if count else None


def _flow_runs(system: System, state: Frames) -> tuple[FlowRun, ...]:
    tallies, totals, backlogs = state.tallies, state.totals, state.backlogs.tolist()
    return tuple(
        FlowRun(
            wanted_by=tuple(flow.wanted_by),
            cached_at=tuple(flow.cached_at),
            mean_backlog=float(tallies.backlog_sums[m] + backlogs[m] * totals.frames) / totals.frames,
            final_backlog=backlogs[m],
            throughput=int(tallies.delivered[m]) / totals.slots,
            mean_delay=_mean(tallies.delay_sums[m], tallies.timed[m]),
        )
        for m, flow in enumerate(system.flows)
    )


def _backlog_bound(system: System, plan: ActionMix, arrivals: Arrivals, load: float) -> float | None:
    """Appendix D bounds the sum of rate times backlog by B load / (1 - load). The least rate makes it a total."""
    if system.is_lossy or load >= 1:
        return None
    if not load:
        return 0.0
    largest = max(system.max_cycle, system.max_clique)
    longest = max(max(system.max_cycle - 1, 1) + system.uplink * system.max_cycle, 1 + system.uplink * largest)
    listed = ((system.slots(send.action), sum(n * n for n in send.action.counts.values())) for send in plan.listed)
    frames = [(longest, largest), *listed]
    drift = max(float(arrivals.second_moments(slots).sum()) + squares for slots, squares in frames) / 2
    return drift * load / (1 - load) / float(arrivals.rates[arrivals.rates > 0].min())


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
