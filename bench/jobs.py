"""Delivery jobs: the files that a station serves, and what each client holds and wants."""

import filecmp
import os
import random
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Job:
    """Files laid out under `root`, and what each client must end up with."""

    root: Path
    clients: int
    expected: list[tuple[Path, Path]] = field(default_factory=list)  # (copy, original)
    flags: dict[int, list[str]] = field(default_factory=dict)
    station_flags: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.library.mkdir()
        for client in range(self.clients):
            self.into(client).mkdir()
            self.cache(client).mkdir()

    @property
    def library(self) -> Path:
        return self.root / "library"

    def into(self, client: int) -> Path:
        return self.root / f"into{client}"

    def cache(self, client: int) -> Path:
        return self.root / f"cache{client}"

    def publish(self, name: str, data: bytes) -> None:
        (self.library / name).parent.mkdir(exist_ok=True, parents=True)
        (self.library / name).write_bytes(data)

    def hold(self, client: int, name: str) -> None:
        (self.cache(client) / name).parent.mkdir(exist_ok=True, parents=True)
        shutil.copyfile(self.library / name, self.cache(client) / name)

    def expect(self, client: int, name: str) -> None:
        self.expected.append((self.into(client) / name, self.library / name))

    def wanted_bytes(self) -> int:
        return sum(path.stat().st_size for path in {original for _, original in self.expected})

    def identical(self) -> bool:
        return all(a.is_file() and filecmp.cmp(a, b, shallow=False) for a, b in self.expected)


def same(job: Job, size: int) -> None:
    """Every client wants one file: the only job that the peers can run."""
    with open(job.library / "image.bin", "wb") as image:
        for start in range(0, size, 1 << 26):
            image.write(os.urandom(min(size - start, 1 << 26)))
    for client in range(job.clients):
        job.expect(client, "image.bin")


def one_file_each(job: Job, size: int, holds: Callable[[int, int], bool]) -> None:
    for owner in range(job.clients):
        name = f"part{owner}.bin"
        job.publish(name, os.urandom(size))
        job.expect(owner, name)
        job.flags[owner] = ["--want", name]
        for client in range(job.clients):
            if client != owner and holds(client, owner):
                job.hold(client, name)


def swap(job: Job, size: int) -> None:
    """Client i wants file i and holds all the others."""
    one_file_each(job, size, lambda client, owner: True)


def ring(job: Job, size: int) -> None:
    """Client i wants file i and holds file i+1."""
    one_file_each(job, size, lambda client, owner: owner == (client + 1) % job.clients)


def scatter(job: Job, size: int) -> None:
    """Client i wants a folder of 32 KB files, and holds a random half of the other folders."""
    coin = random.Random(1)
    for owner in range(job.clients):
        job.flags[owner] = ["--want", f"shard{owner}/*"]
        for number in range(size // 32768):
            name = f"shard{owner}/{number:05}.bin"
            job.publish(name, os.urandom(32768))
            job.expect(owner, name)
            for client in range(job.clients):
                if client != owner and coin.random() < 0.5:
                    job.hold(client, name)


def update(job: Job, size: int) -> None:
    """Every client wants one file and holds an older version, under another name."""
    same(job, size)
    old = bytearray((job.library / "image.bin").read_bytes())
    places = random.Random(1)
    for _ in range(10):  # Each edit shifts all that follows it.
        at = places.randrange(len(old))
        old[at : at + 3000] = os.urandom(places.randrange(6000))
    for client in range(job.clients):
        (job.cache(client) / "image-old.bin").write_bytes(old)


def relay(job: Job, size: int) -> None:
    """Clients pair up and send each other a file through the station."""
    if job.clients % 2:
        raise ValueError("relay needs an even number of clients")
    for client in range(job.clients):
        letter = job.root / f"letter{client}.bin"
        letter.write_bytes(os.urandom(size))
        job.flags[client] = ["--send", f"c{client ^ 1}={letter}"]
        job.expected.append((job.into(client ^ 1) / f"c{client}" / letter.name, letter))


def small(job: Job, size: int) -> None:
    """Every client wants a tree of 2 KB files."""
    for number in range(size // 2048):
        name = f"{number // 1000:04}/{number % 1000:03}.bin"
        job.publish(name, os.urandom(2048))
        for client in range(job.clients):
            job.expect(client, name)


JOBS = {job.__name__: job for job in (same, swap, ring, scatter, update, relay, small)}
