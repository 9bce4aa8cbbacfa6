"""A client's whole CPU time for a tiny job, against a Python that only imports asyncio and numpy."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from .race import XORCAST

_RUNS = 15


def _cpu_s(*command: object) -> float:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    process = subprocess.Popen(
        [*map(str, command)], env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert not status
    return usage.ru_utime + usage.ru_stime


def run() -> None:
    with tempfile.TemporaryDirectory() as root:
        Path(root, "source").write_bytes(os.urandom(1000))
        serving: list[str | Path] = [XORCAST, "station", Path(root, "source"), "--port=0"]
        with subprocess.Popen(serving, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as station:
            assert station.stdout
            address = station.stdout.readline().partition("xorcast client ")[2].split()[0]
            pairs = [
                (
                    _cpu_s(XORCAST, "client", address, "--into", Path(root, str(number))),
                    _cpu_s(sys.executable, "-c", "import asyncio, numpy"),
                )
                for number in range(_RUNS)
            ]
            station.terminate()
    ratios = sorted(own_s / bare_s for own_s, bare_s in pairs)
    print(
        f"median {statistics.median(own_s for own_s, _ in pairs):.2f} s of CPU, {statistics.median(ratios):.1f} times",
        end="",
    )
    print(f" that Python's ({ratios[0]:.1f} to {ratios[-1]:.1f})")
