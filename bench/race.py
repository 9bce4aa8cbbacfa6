"""Runs a delivery job on a LAN of namespaces, for xorcast or a peer, and measures it from outside."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .jobs import JOBS, Job
from .lan import INTERFACE, Cell, Hosts, Lan

XORCAST = Path(sys.executable).with_name("xorcast")
RUNS = 3
_LIMIT_S = 900
_PROGRAMS = {"uftp": ["uftp"], "udpcast": ["udp-sender"], "zstdcast": ["udp-sender", "zstd"], "rsync": ["rsync"]}

Process = subprocess.Popen[bytes]


@dataclass(frozen=True)
class Result:
    airtime: float
    """Ethernet bytes sent by all hosts, over the distinct bytes wanted."""
    control: float
    """The clients' part of that."""
    wall_s: float
    """From the sender's start until the last process has ended."""
    mbit_s: float
    """Distinct bits wanted, over the time between 1% and 99% of the station's bytes."""
    memory_mb: float
    """The most anonymous memory that any one process had."""
    identical: bool
    wire_mb: float
    first_s: float
    """From the sender's start until 1% of its bytes have left."""
    client_cpu_s: float
    """The mean of those receivers that end by themselves, with their start."""
    air_s: float | None
    """For how long a cell's air was busy."""

    def __str__(self) -> str:
        return (
            f"airtime {self.airtime:.3f} (clients {self.control:.4f}), {self.mbit_s:.0f} Mbit/s, {self.wall_s:.1f} s, "
            f"{self.memory_mb:.0f} MB{'' if self.identical else ', FAILED'}"
        )


class Run:
    """One tool on one job. Each `start_*` returns the processes that must end, the sender first."""

    def __init__(self, lan: Hosts, job: Job, rate: int | None = None, key: bool = False) -> None:
        self.lan, self.job, self.rate, self.key = lan, job, rate, key
        self.started = time.monotonic()
        (job.root / "key").write_text(os.urandom(32).hex() + "\n")
        (job.root / "key").chmod(0o600)

    def start(self, host: int, *command: object) -> Process:
        home = self.job.root / f"home{host}"
        home.mkdir(exist_ok=True)
        env = {k: v for k, v in os.environ.items() if not k.startswith("XDG_")} | {"HOME": str(home)}
        with open(self.job.root / f"host{host}.log", "ab") as log:
            return self.lan.hosts[host].start(command, stdout=log, stderr=log, env=env)

    def xorcast(self, host: int, *arguments: object) -> Process:
        access = ["--key-file", self.job.root / "key"] if self.key else ["--open"]
        return self.start(host, XORCAST, *arguments, *access)

    def xorcast_client(self, client: int, *extra: object) -> Process:
        job = self.job
        return self.xorcast(
            client + 1, "client", self.lan.address(0), "--name", f"c{client}",
            "--into", job.into(client), "--cache", job.cache(client), *job.flags.get(client, []), *extra,
        )  # fmt: skip

    def xorcast_station(self, *extra: object) -> Process:
        rate = ["--rate", f"{self.rate}M"] if self.rate else []
        return self.xorcast(
            0, "station", self.job.library, "--interface", INTERFACE, *rate, *self.job.station_flags, *extra
        )

    def start_xorcast(self) -> list[Process]:
        receivers = [self.xorcast_client(client) for client in range(self.job.clients)]
        self.let_receivers_settle()
        return [self.xorcast_station("--wait", self.job.clients, "--once"), *receivers]

    def start_uftp(self) -> list[Process]:
        ids = [f"0x{client + 1:08X}" for client in range(self.job.clients)]
        for client, uid in enumerate(ids):
            self.start(
                client + 1, "uftpd", "-d", "-q", "-I", INTERFACE, "-U", uid, "-B", 4 << 20,
                "-D", self.job.into(client),
            )  # fmt: skip
        self.let_receivers_settle()
        cipher = ["-Y", "aes256-gcm"] if self.key else ["-Y", "none"]
        sender = self.start(
            0, "uftp", "-I", INTERFACE, "-H", ",".join(ids), "-B", 4 << 20, "-b", 1400, *cipher,
            "-R", self.rate * 1000 if self.rate else -1, self.job.library / "image.bin",
        )  # fmt: skip
        return [sender]

    def start_udpcast(self) -> list[Process]:
        common = ["--interface", INTERFACE, "--nokbd", "--file"]
        receivers = [
            self.start(client + 1, "udp-receiver", *common, self.job.into(client) / "image.bin", "--rcvbuf", "4m")
            for client in range(self.job.clients)
        ]
        self.let_receivers_settle()
        rate = ["--max-bitrate", f"{self.rate}m"] if self.rate else []
        sender = self.start(
            0, "udp-sender", *common, self.job.library / "image.bin", "--min-receivers", self.job.clients,
            "--rexmit-hello-interval", 200, *rate,
        )  # fmt: skip
        return [sender, *receivers]

    def start_zstdcast(self) -> list[Process]:
        """`tar | zstd | udp-sender`, as operators run it."""
        job, common = self.job, f"--interface {INTERFACE} --nokbd"
        receive = f'udp-receiver {common} --rcvbuf 4m | zstd -d | tar -xpS -C "$0"'
        receivers = [self.start(client + 1, "sh", "-c", receive, job.into(client)) for client in range(job.clients)]
        self.let_receivers_settle()
        send = f"udp-sender {common} --min-receivers {job.clients} --rexmit-hello-interval 200"
        return [self.start(0, "sh", "-c", f'tar -cS -C "$0" . | zstd -3 | {send}', job.library), *receivers]

    def start_rsync(self) -> list[Process]:
        """One connection for each client."""
        job, settings = self.job, self.job.root / "rsyncd.conf"
        settings.write_text(f"uid = 0\nreverse lookup = no\n[library]\npath = {job.library}\n")
        self.start(0, "rsync", "--daemon", "--no-detach", "--config", settings)
        self.let_receivers_settle()
        source = f"rsync://{self.lan.address(0)}/library/"
        return [self.start(c + 1, "rsync", "-azcS", "--delete", source, job.into(c)) for c in range(job.clients)]

    def let_receivers_settle(self) -> None:
        time.sleep(1 + self.job.clients / 4)
        self.started = time.monotonic()

    def measure(self, processes: list[Process], meanwhile: Callable[[Any], None]) -> Result:
        samples = [(time.monotonic(), self.lan.station.sent_bytes())]
        memory = 0
        while any(map(_is_running, processes)) and samples[-1][0] < self.started + _LIMIT_S:
            time.sleep(0.005)
            meanwhile(self.lan)
            samples.append((time.monotonic(), self.lan.station.sent_bytes()))
            if len(samples) % 40 == 0:
                memory = max(memory, *(own_memory(process.pid) for process in processes))
        ended, sent = samples[-1]
        time.sleep(0.2)  # A peer's daemons may still be closing their files.
        first, last = (next(at for at, count in samples if count >= share * sent) for share in (0.01, 0.99))
        wanted = self.job.wanted_bytes()
        control = sum(host.sent_bytes() for host in self.lan.clients)
        cpu_s = sum(map(_cpu_s, processes[1:])) / self.job.clients
        identical = all(p.poll() == 0 for p in processes) and self.job.identical()
        speed = wanted * 8e-6 / max(last - first, 0.005)
        return Result(
            airtime=(sent + control) / wanted,
            control=control / wanted,
            wall_s=ended - self.started,
            mbit_s=speed,
            memory_mb=memory / 1e6,
            identical=identical,
            wire_mb=(sent + control) / 1e6,
            first_s=first - self.started,
            client_cpu_s=cpu_s,
            air_s=self.lan.busy_s() if isinstance(self.lan, Cell) else None,
        )


def _is_running(process: Process) -> bool:
    """One that has ended is not reaped, so that its CPU time can still be read."""
    return process.returncode is None and not os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)


def _cpu_s(process: Process) -> float:
    if process.returncode is not None:
        return 0.0
    ticks = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def own_memory(pid: int) -> int:
    try:
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("RssAnon:")[1].split()[0])
    except (OSError, IndexError):
        return 0


def race(
    lay_out: str | Callable[[Job], None],
    tool: str = "xorcast",
    *,
    clients: int = 3,
    megabytes: float = 32,
    loss: float = 0,
    rate: int | None = None,
    link: int | None = None,
    wifi: str | None = None,
    offload: bool = False,
    key: bool = False,
    meanwhile: Callable[[Any], None] = lambda lan: None,
) -> Result:
    """`megabytes` is the MiB that each client wants. `rate` and `link` are in Mbit/s.

    `wifi` has the habits of a cell that takes the switch's place, as air.c takes them.
    """
    network = Cell(clients, wifi) if wifi else Lan(clients, offload=offload)
    with tempfile.TemporaryDirectory() as root, network as lan:
        job = Job(Path(root), clients)
        JOBS[lay_out](job, int(megabytes * 2**20)) if isinstance(lay_out, str) else lay_out(job)
        os.sync()
        if loss and isinstance(lan, Lan):
            lan.lose(loss)
        if link and isinstance(lan, Lan):
            lan.narrow(link)
        run = Run(lan, job, rate, key)
        return run.measure(getattr(run, f"start_{tool}")(), meanwhile)


def span(values: list[float], digits: int = 1) -> str:
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def compare(label: str, lay_out: str | Callable[[Job], None], peers: list[str], **options: Any) -> None:
    """Race xorcast and the installed ones of these peers in turn, several times, and print each one's range."""
    tools = ["xorcast", *(peer for peer in peers if all(map(shutil.which, _PROGRAMS[peer])))]
    rounds = [[race(lay_out, tool, **options) for tool in tools] for _ in range(RUNS)]
    print(label)
    for tool, results in zip(tools, zip(*rounds, strict=True), strict=True):
        ratio = statistics.median(ours[0].wall_s / theirs.wall_s for ours, theirs in zip(rounds, results, strict=True))
        figures = [
            f"{span([result.wall_s for result in results])} s",
            f"{span([result.wire_mb for result in results], 2)} MB",
            f"airtime {statistics.median(result.airtime for result in results):.3f}",
            f"first bytes after {statistics.median(result.first_s for result in results):.1f} s",
            f"client CPU {statistics.median(result.client_cpu_s for result in results):.1f} s",
            *([] if tool == "xorcast" else [f"xorcast takes {ratio:.2f} of its time"]),
            *([] if all(result.identical for result in results) else ["FAILED"]),
        ]
        print(f"  {tool}: {', '.join(figures)}", flush=True)
