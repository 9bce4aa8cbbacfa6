"""The same deliveries in the emulator and on a LAN of namespaces: their time, and the station's bytes."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy
from xorcast.emulator import emulate

from .jobs import Job, same
from .race import RUNS, race, span

# The switch's queue holds 20 ms, and a burst of 128 kB.
_SWITCH = "rate 100mbit limit 260"


def _numpy_tree(job: Job) -> None:
    """The installed numpy: a real tree, which travels in packs."""
    shutil.copytree(Path(numpy.__file__).parent, job.library, dirs_exist_ok=True)
    for path in filter(Path.is_file, job.library.rglob("*")):
        for client in range(job.clients):
            job.expect(client, str(path.relative_to(job.library)))


def _compare(
    label: str, lay_out: Callable[[Job], None], clients: int, real: dict[str, Any], emulated: dict[str, Any]
) -> None:
    """The measured time runs from the station's first bytes until the last process has ended."""
    results = [race(lay_out, clients=clients, **real) for _ in range(RUNS)]
    with tempfile.TemporaryDirectory() as root:
        lay_out(job := Job(Path(root), clients))
        runs = [emulate(source=job.library, users=clients, seed=seed, log=False, **emulated) for seed in range(RUNS)]
    assert all(result.identical for result in results) and all(run.verified for run in runs)
    sent_mb = [result.wire_mb * (1 - result.control / result.airtime) for result in results]
    print(label)
    print(
        f"  emulated: {span([run.duration_s for run in runs], 2)} s, {span([run.bytes_sent / 1e6 for run in runs])} MB"
    )
    print(f"  measured: {span([result.wall_s - result.first_s for result in results], 2)} s, {span(sent_mb)} MB")


def run() -> None:
    _compare("numpy's tree to 3 clients at 100 Mbit/s", _numpy_tree, 3, {"link": 100}, {"channel": _SWITCH})
    _compare(
        "32 MiB to 8 clients at 100 Mbit/s, with 10% loss",
        lambda job: same(job, 32 << 20),
        8,
        {"link": 100, "loss": 0.1},
        {"channel": f"{_SWITCH} loss 10%"},
    )
    _compare(
        "8 MiB to 12 clients in a cell, with 5% loss",
        lambda job: same(job, 8 << 20),
        12,
        {"wifi": "multicast=24 unicast=60 loss=0.05"},
        {"cell": "multicast 24mbit unicast 60mbit", "channel": "loss 5%"},
    )
