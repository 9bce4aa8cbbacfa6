"""Real data to three clients, beside udpcast: Python's own library as a tree, as a disk image and through a pipe."""

import os
import shlex
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from .jobs import Job
from .lan import INTERFACE, Lan
from .race import XORCAST, Process, Result, Run

_RUNS, _CLIENTS = 3, 3
_IMAGE_SIZE, _SPARSE_SIZE = 1 << 30, 200 << 30


def _copy_tree(to: Path) -> None:
    ignored = shutil.ignore_patterns("site-packages", "dist-packages", "*.opt-?.pyc")
    shutil.copytree(Path(os.__file__).parent, to, symlinks=True, ignore=ignored)


def _prepare(job: Job, kind: str) -> None:
    _copy_tree(tree := job.library / "tree")
    if kind == "image":
        with open(job.library / "image", "wb") as image:
            image.truncate(_IMAGE_SIZE)
        subprocess.run(["mkfs.ext4", "-q", "-d", tree, image.name], check=True)
        shutil.rmtree(tree)
    for path in (path for path in job.library.rglob("*") if path.is_file()):
        for client in range(job.clients):
            job.expect(client, str(path.relative_to(job.library)))


def _start(run: Run, kind: str, tool: str) -> list[Process]:
    """A pipe is tar's, on both sides. udpcast needs one for a tree too."""
    job, xorcast = run.job, shlex.quote(str(XORCAST))
    if tool == "xorcast" and kind != "pipe":
        return run.start_xorcast()
    sender = f"{xorcast} station - --open --interface {INTERFACE} --wait {job.clients}"
    receiver = f"{xorcast} client {run.lan.address(0)} --open --into - --name c$0"
    if tool == "udpcast":
        sender = f"udp-sender --interface {INTERFACE} --nokbd --min-receivers {job.clients} --rexmit-hello-interval 200"
        receiver = f"udp-receiver --interface {INTERFACE} --nokbd --rcvbuf 4m"
    produce, consume = ("cat $1/image", "cat >$1/image") if kind == "image" else ("tar -cC $1 tree", "tar -xC $1")
    receivers = [
        run.start(client + 1, "bash", "-o", "pipefail", "-c", f"{receiver} | {consume}", client, job.into(client))
        for client in range(job.clients)
    ]
    run.let_receivers_settle()
    return [run.start(0, "bash", "-o", "pipefail", "-c", f"{produce} | {sender}", "sender", job.library), *receivers]


def _measure(kind: str, tool: str) -> tuple[Result, float, float]:
    """Return also the MB on the wire, and those that a client's copy takes."""
    with tempfile.TemporaryDirectory() as root, Lan(_CLIENTS) as lan:
        _prepare(job := Job(Path(root), _CLIENTS), kind)
        run = Run(lan, job)
        result = run.measure(_start(run, kind, tool), lambda lan: None)
        disk_size = sum(512 * path.lstat().st_blocks for path in job.into(0).rglob("*"))
        return result, result.airtime * job.wanted_bytes() / 1e6, disk_size / 1e6


def _sparse_s() -> float:
    """From the station's start until a client has a huge file with little in it."""
    with tempfile.TemporaryDirectory() as root, Lan(1) as lan:
        job = Job(Path(root), 1)
        with open(job.library / "image", "wb") as image:
            image.truncate(_SPARSE_SIZE)
            for offset in range(0, _SPARSE_SIZE, _SPARSE_SIZE // 100):
                os.pwrite(image.fileno(), os.urandom(100_000), offset)
        run = Run(lan, job)
        assert not any(process.wait() for process in run.start_xorcast())
        return time.monotonic() - run.started


def run() -> None:
    for kind in ("tree", "image", "pipe"):
        for tool in ["xorcast", *(["udpcast"] if shutil.which("udp-sender") else [])]:
            runs = [_measure(kind, tool) for _ in range(_RUNS)]
            times = sorted(result.wall_s for result, _, _ in runs)
            failed = "" if all(result.identical for result, _, _ in runs) else ", FAILED"
            sizes = f"{runs[0][1]:.0f} MB on the wire, {runs[0][2]:.0f} MB on a client"
            print(f"{kind}, {tool}: {times[0]:.1f} to {times[-1]:.1f} s, {sizes}{failed}", flush=True)
    times = sorted(_sparse_s() for _ in range(_RUNS))
    print(f"200 GiB with 10 MB of data, xorcast: {times[0]:.1f} to {times[-1]:.1f} s")
