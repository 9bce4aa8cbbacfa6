"""A model of a Wi-Fi cell, with no rate or way of sending given."""

from .lan import is_cell_available
from .race import RUNS, compare, race, span

_BUSY = "multicast=24 unicast=60"
_ROOMS = [
    (12, 8, f"{_BUSY} loss=0.05", "uftp"),
    (12, 8, f"{_BUSY} loss=0.05 away=30 every=600", "uftp"),
    (12, 8, f"{_BUSY} loss=0.02 dtim=102", "uftp"),
    (3, 24, "multicast=24 unicast=100", "rsync"),
    (4, 24, "multicast=2 unicast=150 loss=0.03", "rsync"),
]


def run() -> None:
    if not is_cell_available():
        print("Skipped: it needs a C compiler and tap devices.")
        return
    for clients, megabytes, habits, peer in _ROOMS:
        label = f"{clients} clients, {megabytes} MiB, {habits}"
        compare(label, "same", [peer], clients=clients, megabytes=megabytes, wifi=habits)
    for job in ("swap", "ring"):
        results = [race(job, clients=4, megabytes=8, wifi=f"{_BUSY} loss=0.05") for _ in range(RUNS)]
        print(f"{job}: the air is busy for {span([result.air_s or 0 for result in results])} s", flush=True)
