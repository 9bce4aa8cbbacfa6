"""Bytes on the wire for each byte wanted."""

import shutil
from pathlib import Path
from typing import Any

from xorcast.analysis.plots import drawing

from .race import race

_JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "one file, 8 clients": ("same", {"clients": 8}),
    "one file, 8 clients, 10% loss": ("same", {"clients": 8, "loss": 0.1}),
    "one file, 3 clients, 10% loss": ("same", {"loss": 0.1}),
    "one file, 24 clients, 10% loss": ("same", {"clients": 24, "loss": 0.1, "rate": 50, "megabytes": 16}),
    "ring of 3, 10% loss": ("ring", {"loss": 0.1}),
    "ring of 5": ("ring", {"clients": 5}),
    "ring of 3": ("ring", {}),
    "scattered caches, 4 clients": ("scatter", {"clients": 4}),
    "swap among 3": ("swap", {}),
    "swap among 8": ("swap", {"clients": 8}),
    "update of an old version": ("update", {}),
}
_CHART = Path(__file__).parent.parent / "docs" / "airtime.png"


def run() -> None:
    ours, peers = {}, {}
    for label, (job, options) in _JOBS.items():
        ours[label] = race(job, **{"rate": 200, **options})
        print(f"{label}: {ours[label]}", flush=True)
        if job == "same" and shutil.which("uftp"):
            peers[label] = race(job, "uftp", **{"rate": 200, **options})
            print(f"  UFTP: {peers[label]}", flush=True)
    with drawing(_CHART, (7, 4.8)) as axes:
        for results, shift, colour, name in ((ours, -0.2, "#0072b2", "xorcast"), (peers, 0.2, "#d55e00", "UFTP")):
            rows = [list(_JOBS).index(label) + shift * (label in peers) for label in results]
            bars = axes.barh(rows, [result.airtime for result in results.values()], 0.4, color=colour, label=name)
            axes.bar_label(bars, fmt="%.2f", padding=3, fontsize=8)
        axes.axvline(1, color="0.4", linestyle="--", linewidth=0.8, label="each wanted byte once")
        axes.set_yticks(range(len(_JOBS)), list(_JOBS))
        axes.invert_yaxis()
        axes.set_xlabel("Bytes on the wire for each byte wanted (less is better)")
        axes.legend(loc="lower right")
