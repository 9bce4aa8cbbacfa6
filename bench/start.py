"""From starting a client until it looks for its station."""

import statistics
import subprocess
import tempfile
import time

from .race import XORCAST


def run() -> None:
    times = []
    for _ in range(7):
        with tempfile.TemporaryDirectory() as into:
            started = time.perf_counter()
            with subprocess.Popen([XORCAST, "client", "127.0.0.1", "--into", into], stderr=subprocess.PIPE) as client:
                assert client.stderr
                next(line for line in client.stderr if b"Looking for" in line)
                times.append(time.perf_counter() - started)
                client.kill()
    print(f"median {statistics.median(times):.2f} s")
