"""Draws what an emulation, or a sweep of them, has measured. This needs matplotlib."""

from collections.abc import Sequence
from pathlib import Path
from typing import cast

from ..analysis.plots import plot_backlogs, plot_bars, plot_series
from .results import CaptureEmulation, Emulation


def plot_runs(runs: Sequence[Emulation] | Sequence[CaptureEmulation], rate_label: str, path: Path) -> None:
    """One run's backlog over time; a sweep's backlog by rate; or without rates, a bar for each policy."""
    first = runs[0]
    means = f", mean of {first.seeds} seeds" if first.seeds > 1 else ""
    if len(runs) == 1 and not means:
        plot_series({"backlog": first.backlogs or [(0, 0)]}, ("Seconds", "Packets not yet delivered"), "Backlog", path)
    elif isinstance(first, CaptureEmulation):
        waits = {run.policy: (run.mean_delay, run.delay_interval) for run in runs}
        plot_bars(waits, "Milliseconds", f"A packet's wait{means}", path)
    elif first.rate is None:
        times = {run.policy: (run.duration_s, run.duration_interval) for run in runs}
        plot_bars(times, "Seconds", f"Time to finish{means}", path)
    else:
        plot_backlogs(cast(Sequence[Emulation], runs), rate_label, f"Emulated backlog{means}", path)
