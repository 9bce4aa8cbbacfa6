"""`inspect` against `tshark -r`, on a session of a million records."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from .race import XORCAST, own_memory


def _measure(*command: object) -> tuple[float, float]:
    """Seconds, and the most memory in MB."""
    started = time.perf_counter()
    process = subprocess.Popen([*map(str, command)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    memory = 0
    while process.poll() is None:
        memory = max(memory, own_memory(process.pid))
        time.sleep(0.02)
    assert process.returncode == 0
    return time.perf_counter() - started, memory / 1e6


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for packets in (100_000, 1_000_000):
            path = Path(folder) / "session.pcapng"
            _measure(XORCAST, "emulate", "--users=1", "--cache-probability=0", f"--packets={packets}", "--record", path)
            seconds, memory = _measure(XORCAST, "inspect", path)
            print(f"{packets:,} datagrams: {seconds:.1f} s, {memory:.0f} MB", flush=True)
        if shutil.which("tshark"):
            print(f"inspect takes {seconds / _measure('tshark', '-n', '-r', path)[0]:.2f} of tshark's time")
