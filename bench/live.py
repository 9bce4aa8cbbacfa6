"""Live traffic: a lone payload's delay, emulated batches, and coded caching."""

import asyncio
import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from xorcast.client import Client
from xorcast.station import Station

from .jobs import Job, one_file_each
from .lan import Lan
from .race import XORCAST, Run, race

_BATCHES = ["8 --cache-probability 0.5", "16 --cache-probability 0.5", "4 --cache-probability 0 --loss 0.3"]


async def _lone_delays_ms() -> list[float]:
    delays = []
    async with Station(port=0) as station, Client(station.address, name="bob") as bob:
        await station.wait()
        for number in range(100):
            await asyncio.sleep(0.03)
            started = time.perf_counter()
            await station.send("bob", b"%100d" % number)
            await anext(bob)
            delays.append(1000 * (time.perf_counter() - started))
    return delays


def _coded_caching() -> str:
    with tempfile.TemporaryDirectory() as root, Lan(8) as lan:
        job, report = Job(Path(root), 8), Path(root) / "report"
        one_file_each(job, 32 << 20, lambda client, owner: False)
        run, wants = Run(lan, job), job.flags
        for job.flags in ({client: ["--prefetch", "0.5"] for client in wants}, wants):
            clients = [run.xorcast_client(client) for client in wants]
            station = run.xorcast_station("--wait", 8, "--once", "--rate", "300M", "--report", report)
            assert [process.wait() for process in (station, *clients)] == [0] * 9
        assert job.identical()
        summary = json.loads(report.read_text())
        return f"{summary['uncoded_bytes'] / summary['bytes_sent']:.2f} times fewer bytes than uncoded"


def run() -> None:
    delays = sorted(asyncio.run(_lone_delays_ms()))
    print(f"a lone payload: median {statistics.median(delays):.1f} ms, 95th percentile {delays[94]:.1f} ms")
    for flags in _BATCHES:
        started = time.perf_counter()
        command = [str(XORCAST), *f"emulate --json --packets 6000 --users {flags}".split()]
        outcome = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        print(
            f"--users {flags}: {outcome['delivered'] / outcome['slots']:.3f} "
            f"packets a slot, {time.perf_counter() - started:.0f} s"
        )
    print("relay between 4 clients:", race("relay", clients=4, megabytes=16, rate=200), flush=True)
    print("8 clients that prefetched half:", _coded_caching())
