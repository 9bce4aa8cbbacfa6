"""The plot that programs can ask for. Importing this module does not need matplotlib."""

import os
from collections.abc import Iterable
from pathlib import Path

from ..base.errors import InputError
from ..base.extras import require
from .sweeping import PlottedRun

_PLOT_KINDS = (".png", ".svg", ".pdf", ".jpg")


def check_plot_kind(path: Path) -> None:
    if path.suffix.lower() not in _PLOT_KINDS:
        raise InputError(f"a plot's name must end in one of {', '.join(_PLOT_KINDS)}")


def plot_sweep(
    runs: Iterable[PlottedRun], path: str | os.PathLike[str], *, emulated: Iterable[PlottedRun] = ()
) -> None:
    """Draw mean backlog against rate, with a line for each policy and 95% intervals, as .png, .svg or .pdf.

    `runs` may be simulated or emulated. The runs in `emulated` are added as open markers, to compare with the lines.
    This needs the `plot` extra.
    """
    runs, emulated, path = list(runs), list(emulated), Path(path)
    if not runs and not emulated:
        raise InputError("there are no runs to plot")
    if any(run.rate is None for run in runs + emulated):
        raise InputError("a run that has no rate cannot be plotted against its rate")
    check_plot_kind(path)
    require("plot", "plot_sweep")
    from .plots import plot_backlogs

    plot_backlogs(runs, "Rate", "Backlog by rate", path, points=emulated)
