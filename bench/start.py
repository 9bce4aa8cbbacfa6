"""From starting a client until it looks for its station, against importing numba alone."""

import statistics
import subprocess
import sys
import tempfile
import time

from .race import XORCAST

_IMPORT = "import sys, numba; print('Looking for nothing', file=sys.stderr)"


def _seconds_until_looking(*command: object) -> float:
    started = time.perf_counter()
    with subprocess.Popen([*map(str, command)], stderr=subprocess.PIPE) as process:
        assert process.stderr
        next(line for line in process.stderr if b"Looking for" in line)
        process.kill()
        return time.perf_counter() - started


def run() -> None:
    own, bare = [], []
    for _ in range(15):
        with tempfile.TemporaryDirectory() as into:
            own.append(_seconds_until_looking(XORCAST, "client", "127.0.0.1", "--into", into))
        bare.append(_seconds_until_looking(sys.executable, "-c", _IMPORT))
    own_s, bare_s = statistics.median(own), statistics.median(bare)
    print(f"median {own_s:.2f} s, {own_s / bare_s:.1f} times a Python that only imports numba")
