"""Running the jobs of a sweep, and the statistics of their results."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from xorcast.analysis.sweeping import interval, is_growing, run_all
from xorcast.base.errors import InputError, JobError


def run(jobs, executor=None, progress=lambda share: None, holds_gil=True):
    return run_all(jobs, executor=executor, progress=progress, holds_gil=holds_gil)


def test_closures_give_the_same_results_in_order_however_they_run():
    jobs = [lambda note, n=n: (n * n, os.getpid()) for n in range(5)]
    here = [(n * n, os.getpid()) for n in range(5)]
    with ThreadPoolExecutor(2) as executor:
        assert run(jobs, executor) == run(jobs, holds_gil=False) == here
    squares, workers = zip(*run(jobs), strict=True)
    assert squares == (0, 1, 4, 9, 16)
    assert not any(map(psutil.pid_exists, workers))
    assert run([lambda note: threading.get_ident()]) == [threading.get_ident()]
    assert run([]) == []


@pytest.mark.parametrize("holds_gil", [False, True])
def test_progress_comes_from_inside_jobs_and_an_error_stops_them(holds_gil, tmp_path, caplog):
    seen = tmp_path / "seen"

    def failing(note):
        logging.getLogger("xorcast").warning("a warning from %s", "inside")
        while not seen.exists():
            note(0.5)
            time.sleep(0.01)
        raise InputError("a bad action")

    def endless(note):
        while True:
            note(0)
            time.sleep(0.01)

    logging.getLogger("xorcast").addHandler(caplog.handler)
    try:
        with pytest.raises(InputError, match="a bad action"):
            run([failing, endless], progress=lambda share: share == 0.25 and seen.touch(), holds_gil=holds_gil)
    finally:
        logging.getLogger("xorcast").removeHandler(caplog.handler)
    assert "a warning from inside" in caplog.messages


def test_a_job_that_cannot_travel_and_a_dead_worker_are_explained():
    lock = threading.Lock()
    with pytest.raises(InputError, match="another process"):
        run([lambda note: lock.locked()] * 2)
    with pytest.raises(JobError, match="worker process died"):
        run([lambda note: os._exit(1)] * 2)


SCRIPT = """
import os, sys, time
from xorcast.analysis.sweeping import run_all
def job(note):
    print("numpy" in sys.modules, flush=True)
    time.sleep(100)
try:
    run_all([job] * 3, executor=None, progress=lambda share: None, holds_gil=True)
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_an_unguarded_script_leaves_no_worker_behind(ending, tmp_path):
    hears_ctrl_c = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # Also in the background.
    )
    (tmp_path / "script.py").write_text(hears_ctrl_c + SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    script = subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, start_new_session=True, **pipes)
    assert script.stdout.readline().startswith("False")
    if ending == "kill":
        script.kill()
    else:
        os.killpg(script.pid, signal.SIGINT)
    _, errors = script.communicate(timeout=60)  # Workers would hold the pipes open.
    assert ending == "kill" or (script.returncode, errors) == (130, "")


@pytest.mark.parametrize(("count", "t"), [(2, 12.706), (3, 4.303), (5, 2.776), (20, 2.093), (121, 1.98), (10001, 1.96)])
def test_intervals_follow_students_table(count, t):
    values = 100 + np.random.default_rng(1).normal(size=count)
    margin = t * values.std(ddof=1) / count**0.5
    assert interval(values.tolist()) == pytest.approx((values.mean() - margin, values.mean() + margin), abs=1e-9)


def test_an_interval_needs_two_values_and_is_never_negative():
    assert interval([]) is interval([3.0]) is None
    assert interval([0.0, 2.0]) == pytest.approx((0, 13.706))


def test_one_growing_flow_shows_beside_a_noisy_one():
    noise = np.random.default_rng(1).integers(0, 1000, 21)
    assert not is_growing(noise)
    assert is_growing(np.column_stack([noise, np.arange(21)]))
