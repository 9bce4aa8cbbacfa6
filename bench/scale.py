"""Ten times the bytes and files."""

from typing import Any

from .race import race

_PAIRS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "0.5 and 5 GB": ("same", {"megabytes": 477, "clients": 2}, {"megabytes": 4770, "clients": 2}),
    "100,000 and a million files": (
        "small",
        {"megabytes": 195.313, "clients": 1},
        {"megabytes": 1953.125, "clients": 1},
    ),
}


def run() -> None:
    for label, (job, *sizes) in _PAIRS.items():
        small, large = (race(job, offload=True, **size) for size in sizes)
        print(f"{label}: {large.wall_s / small.wall_s:.1f} times the time\n  {small}\n  {large}", flush=True)
