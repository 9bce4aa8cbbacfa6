"""Finding the rate: on narrow links, on one that changes, and beside TCP."""

import sys
import time

from .lan import Lan
from .race import race

_SINK = "import socket; c = socket.create_server(('', 9000)).accept()[0]; all(iter(lambda: c.recv(1 << 20), b''))"
_SOURCE = """
import socket, sys, time
time.sleep(1)
connection, total, end = socket.create_connection((sys.argv[1], 9000)), 0, time.monotonic() + 8
connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
while time.monotonic() < end:
    total += connection.send(bytes(65536))
print(f"  TCP beside it for 8 s: {total / 1e6:.0f} Mbit/s", flush=True)
"""


class _Changes:
    """Sets the link's rate every three seconds, and notes the station's rate in the last of each."""

    def __init__(self) -> None:
        self._links, self._due = [200, 50, 200], 0.0
        self._mark: int | None = None
        self.lines: list[str] = []

    def __call__(self, lan: Lan) -> None:
        now, sent = time.monotonic(), lan.station.sent_bytes()
        if not self._due and sent > 1e5:
            self._due = now + 3
        if not self._links or not self._due:
            return
        if self._mark is None and now >= self._due - 1:
            self._mark = sent
        if self._mark is not None and now >= self._due:
            self.lines.append(f"{(sent - self._mark) * 8e-6:.0f} of {self._links.pop(0)}")
            lan.narrow(self._links[0] if self._links else 200)
            self._mark, self._due = None, now + 3


class _Straggler:
    """Puts the first client behind 10 Mbit/s, and says when another has its file."""

    def __init__(self, is_slow: bool) -> None:
        self._is_slow, self._started, self._is_told = is_slow, 0.0, False

    def __call__(self, lan: Lan) -> None:
        if not self._started:
            self._started = time.monotonic()
            lan.narrow(10 if self._is_slow else 200, 1)
        if self._is_slow and not self._is_told and not any(host.is_busy for host in lan.clients[1:]):
            self._is_told = True
            print(f"  the fast ones end after {time.monotonic() - self._started:.1f} s")


def run() -> None:
    print("100 Mbit/s:", race("same", link=100, megabytes=64), flush=True)
    print("100 Mbit/s, 10% loss:", race("same", link=100, megabytes=64, loss=0.1), flush=True)
    print("2 Mbit/s, 10% loss:", race("same", link=2, megabytes=3, loss=0.1), flush=True)
    alone, mixed = (race("same", link=200, megabytes=16, meanwhile=_Straggler(slow)) for slow in (False, True))
    print(f"two clients behind 200 Mbit/s and one behind 10: {mixed}, against {alone.wall_s:.1f} s without", flush=True)
    changes = _Changes()
    print("a changing link:", race("same", link=200, megabytes=180, meanwhile=changes))
    print(f"  Mbit/s sent in the third second after each change: {', '.join(changes.lines)}", flush=True)
    started: list[object] = []

    def start_tcp(lan: Lan) -> None:
        if not started and lan.station.sent_bytes() > 1e6:
            started.append(lan.clients[0].start([sys.executable, "-c", _SINK]))
            started.append(lan.station.start([sys.executable, "-c", _SOURCE, lan.address(1)]))

    shared = race("same", link=100, megabytes=60, meanwhile=start_tcp)
    print(f"100 Mbit/s, shared: {shared.mbit_s:.0f} Mbit/s over the whole transfer", flush=True)
