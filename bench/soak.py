"""`python -m bench.soak [MINUTES]`: a station and a staying client, while others come, relay, leave and are killed."""

import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from .jobs import Job, same
from .lan import Lan
from .race import Run, own_memory


def run(minutes: float) -> None:
    coin, counts = random.Random(0), {"finished": 0, "killed": 0}
    with tempfile.TemporaryDirectory() as root, Lan(3) as lan:
        job = Job(Path(root), 3)
        same(job, 8 << 20)
        lan.lose(0.05)
        runner = Run(lan, job, rate=200, key=True)
        station = runner.xorcast_station()
        stayer = runner.xorcast_client(0, "--stay")
        started, samples = time.monotonic(), list[list[tuple[float, int]]]()
        while time.monotonic() - started < 60 * minutes:
            visitor = coin.choice([1, 2])
            shutil.rmtree(job.into(visitor), ignore_errors=True)
            client = runner.xorcast_client(visitor, *coin.choice([[], ["--send", f"c0={job.library / 'image.bin'}"]]))
            try:
                assert client.wait(coin.choice([1.2, 60, 60])) == 0, (job.root / f"host{visitor + 1}.log").read_text()[
                    -999:
                ]
                counts["finished"] += 1
            except subprocess.TimeoutExpired:
                client.kill()
                client.wait()
                counts["killed"] += 1
            time.sleep(0.3)
            assert station.poll() is None and stayer.poll() is None
            pids = [station.pid, stayer.pid]
            samples.append([(own_memory(pid) / 1e6, psutil.Process(pid).num_fds()) for pid in pids])
    print(counts)
    fifth = max(len(samples) // 5, 1)
    for column, name in enumerate(("station", "staying client")):
        early, late = (samples[start : start + fifth] for start in (fifth, len(samples) - fifth))
        memories, descriptors = ([max(row[column][side] for row in part) for part in (early, late)] for side in (0, 1))
        print(
            f"{name}: {memories[0]:.0f} MB and {descriptors[0]} descriptors in the second "
            f"fifth, {memories[1]:.0f} MB and {descriptors[1]} in the last"
        )


if __name__ == "__main__":
    run(float(sys.argv[1]) if len(sys.argv) > 1 else 10)
