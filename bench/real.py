"""Real data to three clients behind 100 Mbit/s, beside `tar | zstd | udp-sender` and rsync."""

import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path

from .corpus import CORPUS, is_built
from .jobs import Job
from .lan import Lan
from .race import RUNS, Run, compare, span

_SPARSE_SIZE = 200 << 30


def _copy(folder: Path, to: Path) -> None:
    subprocess.run(["cp", "-a", "--sparse=always", f"{folder}/.", to], check=True)


def _lay_out(name: str, job: Job, *, has_base: bool = False) -> None:
    _copy(CORPUS / name / "new", job.library)
    files = [str(path.relative_to(job.library)) for path in job.library.rglob("*") if path.is_file()]
    for client in range(job.clients):
        if (old := CORPUS / name / "old").exists():
            _copy(old, job.into(client))
        for file in files:
            job.expect(client, file)
    job.station_flags = ["--base", str(CORPUS / name / "old")] if has_base else []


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
    if not is_built():
        print("Skipped: first run `python -m bench.corpus`, where PyPI can be reached.")
        return
    for name in ("tree", "image", "text", "django-tar", "django-image", "numpy-tree"):
        compare(name, functools.partial(_lay_out, name), ["zstdcast", "rsync"], link=100)
        if (CORPUS / name / "old").exists():
            compare(f"{name}, with --base", functools.partial(_lay_out, name, has_base=True), [], link=100)
    compare("text, 8 clients, 10% loss", functools.partial(_lay_out, "text"), [], link=100, clients=8, loss=0.1)
    print(f"200 GiB with 10 MB of data: {span([_sparse_s() for _ in range(RUNS)])} s")
