"""`inspect` against `tshark -r`, on a session of a million records."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from .race import XORCAST


def _measure(*command: object) -> tuple[float, float]:
    """Seconds, and the most memory in MB."""
    started = time.perf_counter()
    process = subprocess.Popen([*map(str, command)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0
    return time.perf_counter() - started, usage.ru_maxrss / 1000


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for packets in (57_000, 570_000):
            path = Path(folder) / "session.pcapng"
            _measure(
                XORCAST, "emulate", "--users=3", "--cache-probability=0.5", f"--packets={packets}", "--record", path
            )
            seconds, memory = _measure(XORCAST, "inspect", path)
            print(f"{packets * 1.75:,.0f} datagrams: {seconds:.1f} s, {memory:.0f} MB", flush=True)
        if shutil.which("tshark"):
            print(f"inspect takes {seconds / _measure('tshark', '-n', '-r', path)[0]:.2f} of tshark's time")
