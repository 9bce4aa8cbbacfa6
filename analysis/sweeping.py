"""What simulated and emulated sweeps share: running many jobs at once, and the statistics of their results."""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import JobError
from ..station.selector.policies import Policy

Note = Callable[[float], None]
"""What a job calls with the share of its work that is done."""
T = TypeVar("T")
_Started = tuple[list[Future[T]], Callable[[], list[float]]]
"""The jobs' futures, and a function that gives each job's share done."""

BATCHES = 20
"""A run is cut into this many parts, whose means are taken to be independent."""
_PROGRESS_PERIOD_S = 0.2


class PlottedRun(Protocol):
    """What a plot needs of a simulated or emulated run. If the run also has a `capacity`, that is drawn too."""

    @property
    def policy(self) -> str: ...
    @property
    def rate(self) -> float | None: ...
    @property
    def mean_backlog(self) -> float: ...
    @property
    def backlog_interval(self) -> tuple[float, float] | None: ...
    @property
    def beyond_capacity(self) -> bool: ...


def run_all(
    jobs: Sequence[Callable[[Note], T]],
    *,
    executor: Executor | None,
    progress: Callable[[float], None],
    holds_gil: bool,
) -> list[T]:
    """Run the jobs on `executor`, or else on all cores, and return their results in order.

    Jobs that hold the interpreter lock get processes, unless there is only one. Others get threads. `progress` is told
    the share that is done, in the calling thread. The first error stops all jobs, and is raised.
    """
    if not jobs:
        progress(1.0)
        return []
    if executor:
        starting = _on_executor(jobs, executor)
    elif not holds_gil:
        starting = _in_threads(jobs)
    elif len(jobs) == 1:
        return [_run_here(jobs[0], progress)]
    else:
        from ..base.workers import in_processes

        starting = in_processes(jobs)
    with starting as (futures, read_shares):
        while True:
            finished, running = wait(futures, _PROGRESS_PERIOD_S, FIRST_EXCEPTION)
            shares = [1 if future in finished else share for future, share in zip(futures, read_shares(), strict=True)]
            for future in futures:
                if future in finished:
                    future.result()
            progress(sum(shares) / len(jobs))
            if not running:
                return [future.result() for future in futures]


def _run_here(job: Callable[[Note], T], progress: Callable[[float], None]) -> T:
    due = -math.inf

    def note(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _PROGRESS_PERIOD_S
            progress(share)

    result = job(note)
    progress(1.0)
    return result


@contextlib.contextmanager
def _in_threads(jobs: Sequence[Callable[[Note], T]]) -> Iterator[_Started[T]]:
    """Run the jobs in threads. A thread cannot be killed, so a job is stopped when it next notes its progress."""
    shares = [0.0] * len(jobs)
    stop = threading.Event()

    def note(number: int, share: float) -> None:
        shares[number] = share
        if stop.is_set():
            raise JobError("the sweep was stopped")

    thread_count = 1
    if len(jobs) > 1:  # A single run loads nothing that depends on the system.
        from ..base.platform.processes import core_count

        thread_count = core_count()
    threads = ThreadPoolExecutor(thread_count)
    try:
        yield [threads.submit(job, functools.partial(note, number)) for number, job in enumerate(jobs)], shares.copy
    finally:
        stop.set()
        threads.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _on_executor(jobs: Sequence[Callable[[Note], T]], executor: Executor) -> Iterator[_Started[T]]:
    """Run the jobs on a caller's executor. They may be on other machines, so only finished ones show as progress."""
    futures = [executor.submit(job, _ignore_share) for job in jobs]
    try:
        yield futures, lambda: [0.0] * len(jobs)
    finally:
        for future in futures:
            future.cancel()


def _ignore_share(share: float) -> None:
    pass


def interval(values: Sequence[float], mean: float | None = None) -> tuple[float, float] | None:
    """Student's 95% interval for the mean of independent values that are never negative. None for fewer than two.

    `mean` is its centre, where the values have slightly unequal weights.
    """
    if len(values) < 2:
        return None
    centre = float(np.mean(values)) if mean is None else mean
    margin = _student_95(len(values) - 1) * float(np.std(values)) / (len(values) - 1) ** 0.5
    return max(centre - margin, 0.0), centre + margin


def is_growing(backlogs: ArrayLike) -> bool:
    """Whether the total, or any one flow, gained more over the batches than their scatter explains.

    `backlogs` has a row for the start and for the end of each batch, and a column for each flow or just the total.
    """
    rows = np.asarray(backlogs)
    if len(rows) < 3:
        return False
    rows = rows.reshape(len(rows), -1)
    gains = np.diff(np.column_stack([rows, rows.sum(axis=1)]), axis=0)
    freedom = len(gains) - 1
    return bool((gains.mean(axis=0) > _student_95(freedom) * gains.std(axis=0) / freedom**0.5).any())


@functools.cache
def _student_95(freedom: int) -> float:
    """The bound that |t| stays below with a chance of 95%, to three decimals as in printed tables.

    If t is sqrt(freedom) tan(angle), the angle's density is proportional to cos(angle) ** (freedom - 1).
    """
    edges = np.linspace(0, math.pi / 2, 20_001)
    middles = (edges[:-1] + edges[1:]) / 2
    areas = np.cumsum(np.cos(middles) ** (freedom - 1))
    angle = np.interp(0.95 * areas[-1], areas, edges[1:])
    return round(math.sqrt(freedom) * math.tan(angle), 3)


def policy_name(policy: str | Policy | Callable[..., object]) -> str:
    """What results call a policy: a built-in one's word, or a function's name."""
    if isinstance(policy, Policy):
        return policy.value
    if isinstance(policy, str):
        return policy
    return str(getattr(policy, "__name__", "own"))
