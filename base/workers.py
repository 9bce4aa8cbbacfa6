"""A pool of processes for jobs that hold the interpreter lock.

loky starts each worker as a new interpreter, which does not run the user's script again, and sends it jobs with
cloudpickle, which also takes lambdas and closures. A worker imports this module and what its jobs need, and no more.

Workers send their progress and their log records back through one queue. They ignore Ctrl-C, as the parent kills them.
If the parent dies first, a pipe that only it could write to closes, and they exit.
"""

import contextlib
import logging
import logging.handlers
import math
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import loky

from .errors import InputError, JobError
from .platform.processes import interrupts_blocked

Note = Callable[[float], None]
"""A job calls this with the share of its work that is done."""
T = TypeVar("T")

_NOTE_PERIOD_S = 0.1

log = logging.getLogger("xorcast")

_to_parent: Any = None
"""In a worker, the queue to its parent."""


@contextlib.contextmanager
def in_processes(jobs: Sequence[Callable[[Note], T]]) -> Iterator[tuple[list[Future[T]], Callable[[], list[float]]]]:
    """Start the jobs. Yield their futures, and a function that gives their shares done. Leaving ends all workers."""
    context = loky.backend.get_context("loky")
    queue = context.SimpleQueue()
    lifeline, held_end = context.Pipe(duplex=False)
    shares = [0.0] * len(jobs)

    def read_shares() -> list[float]:
        while not queue.empty():
            item = queue.get()
            if isinstance(item, logging.LogRecord):
                logging.getLogger(item.name).handle(item)
            else:
                number, share = item
                shares[number] = share
        return shares

    pool = loky.ProcessPoolExecutor(
        min(len(jobs), loky.cpu_count()),
        context=context,
        initializer=_prepare_worker,
        initargs=(queue, lifeline, log.getEffectiveLevel()),
        env={"OPENBLAS_NUM_THREADS": "1"},  # The workers fill the cores already.
    )
    with lifeline, held_end, contextlib.closing(queue):
        try:
            with interrupts_blocked():  # Workers inherit that, so Ctrl-C prints no traceback while they start.
                futures = [pool.submit(_run_job, job, number) for number, job in enumerate(jobs)]
            yield futures, read_shares
        except pickle.PicklingError as error:
            raise InputError(
                "a run cannot be passed to or from another process, as its policy holds something like an open file "
                "or a lock; make that inside the policy, or give a ThreadPoolExecutor as the executor"
            ) from error
        except BrokenExecutor as error:
            raise JobError("a worker process died; it may have run out of memory") from error
        finally:
            pool.shutdown(kill_workers=True)


class _ParentHandler(logging.handlers.QueueHandler):
    """Sends a worker's log records to its parent."""

    def enqueue(self, record: logging.LogRecord) -> None:
        _to_parent.put(record)


def _prepare_worker(queue: Any, lifeline: Connection, log_level: int) -> None:
    global _to_parent
    _to_parent = queue
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    log.setLevel(log_level)
    log.addHandler(_ParentHandler(queue))
    threading.Thread(target=_exit_with_parent, args=(lifeline,), daemon=True).start()


def _exit_with_parent(lifeline: Connection) -> None:
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _run_job(job: Callable[[Note], T], number: int) -> T:
    due = -math.inf

    def note(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _NOTE_PERIOD_S
            _to_parent.put((number, share))

    return job(note)
