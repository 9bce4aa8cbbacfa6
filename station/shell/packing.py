"""Runs the core's surveys and compression in threads beside the sending, and tells it how many cores are free."""

import asyncio
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ..core.packs.effort import Effort

# More would outrun the one thread that sends.
_WORKERS_MAX = 8
_SAMPLE_S = 0.25

_T = TypeVar("_T")


def worker_count() -> int:
    """One core is left for sending."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(max(cores - 1, 1), _WORKERS_MAX)


class Workers:
    def __init__(self, effort: Effort) -> None:
        self._effort = effort
        self._pool = ThreadPoolExecutor(effort.workers, "xorcast packer")
        self._sampled_s = self._idle_s = self._own_s = 0.0

    async def run(self, work: Callable[[], _T]) -> _T:
        def timed() -> tuple[_T, float]:
            started_s = time.thread_time()
            return work(), time.thread_time() - started_s

        result, cpu_s = await asyncio.get_running_loop().run_in_executor(self._pool, timed)
        self._own_s += cpu_s
        if (passed_s := time.monotonic() - self._sampled_s) >= _SAMPLE_S:
            idle_s = _idle_s()
            if self._sampled_s:
                self._effort.note_free_cores((idle_s - self._idle_s + self._own_s) / passed_s)
            self._sampled_s, self._idle_s, self._own_s = time.monotonic(), idle_s, 0.0
        return result

    def close(self) -> None:
        """Jobs that have begun end by themselves. They only read."""
        self._pool.shutdown(wait=False, cancel_futures=True)


def _idle_s() -> float:
    """For how long all the cores together have been idle."""
    import psutil

    try:
        return float(psutil.cpu_times().idle)
    except OSError:
        return 0.0
