"""Draws the paper's figure from the simulator, with the real protocol's points on it. Usage: figure.py PICTURE"""

import sys
from pathlib import Path

from xorcast import emulator
from xorcast.analysis import Traffic, sweep
from xorcast.analysis.plots import plot_backlogs
from xorcast.cli.display import progress_bar

_RATES = [0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.32, 0.33, 0.34, 0.4, 0.45, 0.5, 0.53, 0.55, 0.56, 0.57, 0.58]
_EMULATED_RATES = {"ratio": [0.1, 0.2, 0.3, 0.4, 0.5], "uncoded": [0.2, 0.3]}
_FRAMES = 5_000_000
_SLOTS = 40_000


def main(picture: Path) -> None:
    traffic = Traffic.experiment(3, 0.5)
    lines = sweep(traffic, _RATES, policies=_EMULATED_RATES, frames=_FRAMES, max_cycle=3, max_clique=3)
    points = []
    for policy, rates in _EMULATED_RATES.items():
        with progress_bar(f"Emulating {policy}") as progress:
            points += emulator.sweep(
                traffic, rates, policies=[policy], slots=_SLOTS, max_cycle=3, max_clique=3, progress=progress
            )
    simulated = {(run.policy, run.rate): run.mean_backlog for run in lines}
    for run in points:
        model = simulated[run.policy, run.rate or 0]
        print(f"{run.policy} at {run.rate}: simulated {model:.2f}, emulated {run.mean_backlog:.2f}")
    title = f"Backlog over {_FRAMES:,} simulated frames, and {_SLOTS:,} emulated slots"
    plot_backlogs(lines, "Packets a slot for each user", title, picture, points=points)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
