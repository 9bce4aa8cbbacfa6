"""Simulates the paper's queues under a policy, for one rate or for a sweep of them."""

import functools
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Executor, ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Ints
from ...base.build import warn_if_slow
from ...base.errors import InputError, JobError
from ...codec.actions import Kind
from ...station.selector.policies import Policy
from .arrivals import Arrivals
from .flows import FrameAction, check_action
from .frames import Frames, Table
from .region import Capacity, Region
from .system import System
from .traffic import Traffic

OwnPolicy = Callable[[Ints], FrameAction]

FRAMES_MAX = 10**11
_BATCHES, _STUDENT_95 = 20, 2.093
_FLOW_FRAMES_PER_CALL = 2_000_000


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
    mean_delay: float
    """From a delivered packet's arrival to the end of its frame."""
    delay_percentiles: dict[int, int]
    """For 50, 90 and 99."""
    actions: dict[str, int]
    """Frames by kind of action; `idle` ones had only null packets."""
    capacity: float
    """The largest stable `rate` for the policy's actions."""
    beyond_capacity: bool
    backlog_bound: float | None
    """Appendix D's bound on the mean backlog, where it applies."""
    inexact_frames: int
    """Frames whose search was cut short, and took the best action that it had found."""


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
    seed: int = 0,
) -> Run:
    """Simulate `traffic` with its rates multiplied by `rate`, from empty queues.

    `policy` is `ratio`, `known-rates`, `randomized` or `uncoded`; or a function of your own, from the
    flows' backlogs to a `FrameAction`. `burst` is the mean number of packets that arrive together.
    """
    return sweep(
        traffic, [rate], policies=[policy], frames=frames, relay=relay, max_cycle=max_cycle, max_clique=max_clique,
        burst=burst, seed=seed,
    )[0]  # fmt: skip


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
    seed: int = 0,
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
    coded = System(traffic.flows, traffic.actions, relay, max_cycle, max_clique)
    systems = [coded.uncoded() if policy == Policy.UNCODED else coded for policy in chosen]
    capacities = {system: Region(system).along() for system in dict.fromkeys(systems)}
    jobs = [
        functools.partial(_run, _Job(traffic, system, capacities[system], policy, rate), frames, burst, seed)
        for system, policy in zip(systems, chosen, strict=True)
        for rate in rates
    ]
    done, stop = [0.0] * len(jobs), threading.Event()

    def note(job: int, share: float) -> None:
        done[job] = share
        if stop.is_set():
            raise JobError("the sweep was stopped")

    # The frames run without the interpreter lock, so threads use all cores.
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        futures = [
            executor.submit(job) if executor else threads.submit(job, functools.partial(note, number))
            for number, job in enumerate(jobs)
        ]
        try:
            while True:
                finished, running = wait(futures, 0.2, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                progress(sum(1 if f in finished else d for f, d in zip(futures, done, strict=True)) / max(len(jobs), 1))
                if not running:
                    return [future.result() for future in futures]
        finally:
            stop.set()
            for future in futures:
                future.cancel()


@dataclass(frozen=True)
class _Job:
    traffic: Traffic
    system: System
    capacity: Capacity
    policy: Policy | OwnPolicy
    rate: float


def _run(job: _Job, frames: int, burst: float, seed: int, note: Callable[[float], None] = lambda share: None) -> Run:
    system, capacity, policy, rate = job.system, job.capacity, job.policy, job.rate
    arrivals = Arrivals(job.traffic, rate, burst, seed)
    state = Frames(system, arrivals, knows_rates=policy == Policy.KNOWN_RATES)
    table, own_kinds = Table(system, system.actions), Counter[str]()
    if policy == Policy.RANDOMIZED:
        table = Table(system, list(capacity.actions), list(capacity.actions.values()))
    ends = np.unique(np.linspace(0, frames, _BATCHES + 1).astype(np.int64))
    totals = [0.0]
    for end in ends[1:].tolist():
        while (frame := state.totals.frames) < end:
            note(frame / frames)
            if isinstance(policy, Policy):
                state.run_until(min(end, frame + _FLOW_FRAMES_PER_CALL // len(system.rates)), table)
            else:
                _run_own(system, state, policy, own_kinds)
        totals.append(state.totals.backlog_sum)

    kinds = Counter({kind.name.lower(): int(state.tallies.kinds[kind]) for kind in Kind})
    kinds.update(own_kinds)
    for action, uses in zip(table.actions, table.uses.tolist(), strict=True):
        kinds[action.kind] += uses
    load = rate / capacity.scale
    mean = float(totals[-1] / frames)
    slots = state.totals.slots
    is_inside = load < 1 - 1e-9
    margin = _STUDENT_95 * float((np.diff(totals) / np.diff(ends)).std()) / (_BATCHES - 1) ** 0.5
    return Run(
        policy=policy.value if isinstance(policy, Policy) else getattr(policy, "__name__", "own"),
        rate=rate,
        frames=frames,
        slots=slots,
        throughput=state.delivered / slots,
        mean_backlog=mean,
        backlog_interval=(max(mean - margin, 0), mean + margin) if is_inside and frames >= _BATCHES else None,
        final_backlog=state.totals.backlog,
        mean_delay=state.mean_delay,
        delay_percentiles={percent: state.delay_percentile(percent) for percent in (50, 90, 99)},
        actions={**kinds, "idle": frames - kinds.total()},
        capacity=capacity.scale,
        beyond_capacity=load > 1 + 1e-9,
        backlog_bound=_backlog_bound(system, arrivals, load) if is_inside and isinstance(policy, Policy) else None,
        inexact_frames=state.totals.inexact,
    )


def _run_own(system: System, state: Frames, policy: OwnPolicy, kinds: Counter[str]) -> None:
    action = policy(state.tallies.backlogs.astype(np.int64))
    if not isinstance(action, FrameAction):
        raise InputError(f"a policy must return a FrameAction, not {type(action).__name__}")
    table = _table_of(system, action)
    before = state.delivered
    state.run_until(state.totals.frames + 1, table)
    kinds[action.kind] += state.delivered > before


@functools.lru_cache(1024)
def _table_of(system: System, action: FrameAction) -> Table:
    check_action(action, len(system.rates))
    return Table(system, [action], [1.0])


def _backlog_bound(system: System, arrivals: Arrivals, load: float) -> float:
    """Appendix D bounds the sum of rate times backlog by B load / (1 - load). The least rate makes it a total."""
    if not load:
        return 0.0
    largest = max(system.max_cycle, system.max_clique)
    longest = max(max(system.max_cycle - 1, 1) + system.uplink * system.max_cycle, 1 + system.uplink * largest)
    frames = [(longest, largest), *((system.slots(a), sum(n * n for n in a.counts.values())) for a in system.actions)]
    drift = max(float(arrivals.second_moments(slots).sum()) + squares for slots, squares in frames) / 2
    return drift * load / (1 - load) / float(arrivals.rates[arrivals.rates > 0].min())
