"""Draws results into files. Only this module needs matplotlib."""

import contextlib
import itertools
import math
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from ..base.text import listed, printable
from .static.problem import Problem, RelayProblem
from .static.solution import Solution, Step
from .sweeping import PlottedRun

_GREY = "0.72"
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b")
_JOINED = {"markersize": 3, "linewidth": 1.2}
_OPEN = {"markersize": 8, "linestyle": "none", "markerfacecolor": "none"}
_BIPARTITE_PACKETS_MAX = 30
_ARROWS_MAX = 400
_LABEL_WIDTH = 48  # In characters, before a legend's label wraps.
_LABEL_PACKETS_MAX = 12
Point = tuple[float, float]


@contextlib.contextmanager
def drawing(path: Path, size: Point = (7, 4.2)) -> Iterator[Axes]:
    style = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcParams.update(style)  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(size, layout="constrained")
        yield figure.add_subplot()
        figure.savefig(path, dpi=130)


def plot_backlogs(
    series: Sequence[PlottedRun], rate_label: str, title: str, path: Path, *, points: Sequence[PlottedRun] = ()
) -> None:
    """Mean backlog against rate, with a line for each policy of `series`, and open markers for the emulated `points`.

    A line joins stable runs only: a growing backlog's mean says no more than how long the run was.
    """
    runs = [*series, *points]
    with drawing(path, (7, 4.2)) as axes:
        handles = []
        for policy, colour in zip(dict.fromkeys(run.policy for run in runs), itertools.cycle(_COLOURS)):
            if own := _runs_of(policy, series):
                label, limit = printable(policy), _capacity_of(own[0])
                if limit is not None:
                    label += f" (capacity {limit:.4g}, dashed)"
                    axes.axvline(limit, color=colour, linestyle="--", linewidth=0.8)
                handles += _draw_runs(axes, own, colour, label, _JOINED)
            if own := _runs_of(policy, points):
                handles += _draw_runs(axes, own, colour, f"{printable(policy)}, emulated", _OPEN)
        if any(run.backlog_interval for run in runs):
            handles += axes.plot([], [], "|", color="0.3", markersize=10, label="95% confidence interval")
        if not all(map(_is_steady, runs)):
            handles += axes.plot([], [], "x", color="0.3", label="at or beyond capacity: still growing")
        if any(run.mean_backlog for run in runs):
            axes.set_yscale("log", nonpositive="clip")
            axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
            low, high = axes.get_ylim()  # Within one decade there may be no major tick.
            axes.yaxis.set_minor_formatter(lambda value, _: f"{value:,.10g}" if high < 10 * low else "")
        axes.set(xlabel=rate_label, ylabel="Mean backlog (packets)", title=title)
        axes.set_xlim(left=0)
        axes.grid(alpha=0.25)
        _legend(axes, handles)


def _runs_of(policy: str, runs: Sequence[PlottedRun]) -> list[PlottedRun]:
    return sorted((run for run in runs if run.policy == policy), key=lambda run: run.rate or 0)


def _capacity_of(run: PlottedRun) -> float | None:
    return getattr(run, "capacity", None)


def _is_steady(run: PlottedRun) -> bool:
    return not run.beyond_capacity and not math.isclose(run.rate or 0, _capacity_of(run) or math.inf)


def _draw_runs(axes: Axes, runs: Sequence[PlottedRun], colour: str, label: str, style: dict[str, Any]) -> list[Line2D]:
    rates = [run.rate or 0 for run in runs]
    steady, growing = (
        [run.mean_backlog if _is_steady(run) == side and run.mean_backlog else math.nan for run in runs]
        for side in (True, False)
    )
    axes.plot(rates, growing, "x", color=colour)
    for run in runs:
        if run.backlog_interval and run.mean_backlog:
            axes.plot([run.rate or 0] * 2, run.backlog_interval, "_-", color=colour, markersize=7, linewidth=1)
    return axes.plot(rates, steady, marker="o", color=colour, label=label, **style)


def _legend(axes: Axes, handles: Sequence[Artist]) -> None:
    """Below the plot, where it hides nothing, in as many columns as fit. The figure grows to hold it."""
    figure = axes.figure
    assert isinstance(figure, Figure)
    labels = [textwrap.fill(printable(str(handle.get_label())), _LABEL_WIDTH) for handle in handles]
    for columns in range(min(len(handles), 4), 0, -1):
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns, fontsize=9)
        width, height = (pixels / figure.dpi for pixels in legend.get_window_extent().size)
        if width < figure.get_figwidth() - 0.2 or columns == 1:
            figure.set_size_inches(max(figure.get_figwidth(), width + 0.2), figure.get_figheight() + height)
            return
        legend.remove()


def plot_series(series: Mapping[str, Sequence[Point]], labels: tuple[str, str], title: str, path: Path) -> None:
    """Quantities over time, stacked."""
    with drawing(path) as axes:
        times = [time for time, _ in next(iter(series.values()))]
        values = [[value for _, value in points] for points in series.values()]
        areas = axes.stackplot(
            times, values, labels=list(series), colors=_COLOURS, step="post", alpha=0.85, linewidth=0
        )
        axes.set(xlabel=labels[0], ylabel=labels[1], title=title)
        if len(series) == 1:  # A brief peak is narrower than a pixel.
            axes.step(times, values[0], where="post", color=_COLOURS[0], linewidth=0.8)
        if all(value == int(value) for row in values for value in row):
            axes.locator_params("y", integer=True)
        axes.margins(x=0)
        axes.grid(alpha=0.25)
        if len(series) > 1:
            _legend(axes, areas)


def plot_bars(bars: Mapping[str, tuple[float, Point | None]], label: str, title: str, path: Path) -> None:
    """A bar for each mean, with its confidence interval if it has one."""
    with drawing(path, (7, 1.4 + 0.5 * len(bars))) as axes:
        for place, ((mean, interval), colour) in enumerate(zip(bars.values(), itertools.cycle(_COLOURS))):
            axes.barh(place, mean, 0.6, color=colour)
            if interval:
                axes.plot(interval, [place] * 2, "|-", color="0.15", markersize=10)
        axes.set_yticks(range(len(bars)), [*map(printable, bars)])
        axes.invert_yaxis()
        has_intervals = any(interval for _, interval in bars.values())
        axes.set(xlabel=f"{label}, with 95% intervals" if has_intervals else label, title=title)
        axes.grid(axis="x", alpha=0.25)


def plot_slice(
    edge: Sequence[Point], uncoded: Sequence[Point], labels: Sequence[str], others: float | None, path: Path
) -> None:
    with drawing(path, (5.5, 5.2)) as axes:
        for corners, colour, label in ((edge, _COLOURS[0], "coded"), (uncoded, _COLOURS[1], "uncoded")):
            xs, ys = zip(*corners, strict=True)
            axes.fill([0, *xs], [0, *ys], color=colour, alpha=0.15, linewidth=0)
            axes.plot(xs, ys, "-" if label == "coded" else "--", color=colour, label=label)
        reach = 1.15 * max(max(point) for point in edge) or 1
        rest = "" if others is None else f"\nwith the other flows at {others:.3g} times their rates"
        axes.set(xlim=(0, reach), ylim=(0, reach), aspect="equal", title=f"Capacity region{rest}")
        axes.set(xlabel=f"{_short(labels[0], 40)}, packets a slot", ylabel=f"{_short(labels[1], 40)}, packets a slot")
        axes.grid(alpha=0.25)
        _legend(axes, axes.lines)


def plot_solution(problem: Problem | RelayProblem, solution: Solution, path: Path) -> None:
    """The demand graph, or its compressed form for a relay or many packets, with a colour for each coded action."""
    coded = sorted((step for step in solution.steps if step.kind != "direct"), key=lambda step: -step.repeats)
    shown = list(zip(coded, _COLOURS, strict=False))
    is_small = isinstance(problem, Problem) and max(len(problem.packets), len(problem.users)) <= _BIPARTITE_PACKETS_MAX
    with drawing(path, (8, max(5, 0.36 * solution.packets) if is_small else 6.5)) as axes:
        if isinstance(problem, Problem) and is_small:
            _draw_bipartite(axes, problem, shown)
        else:
            _draw_compressed(axes, problem, shown)
        axes.set_axis_off()
        axes.set_title(
            f"{solution.packets:,} packets in {solution.slots if solution.rate is None else solution.rate} slots"
        )
        handles = [Line2D([], [], color=colour, linewidth=2, label=_label(step)) for step, colour in shown]
        more = f", or in {len(coded) - len(shown):,} more actions" if len(coded) > len(shown) else ""
        handles.append(Line2D([], [], color=_GREY, label=f"not coded{more}"))
        _legend(axes, handles)


def _label(step: Step) -> str:
    times = f" x {step.repeats:,}" if step.repeats > 1 else ""
    return f"{step.kind}{times}: {listed((_short(name, 40) for name in step.packets), _LABEL_PACKETS_MAX)}"


def _short(text: str, most: int) -> str:
    text = printable(text)
    return text if len(text) <= most else text[: most - 3] + "..."


def _draw_bipartite(axes: Axes, problem: Problem, shown: list[tuple[Step, str]]) -> None:
    users, packets = (
        {name: (x, -(row + 0.5) / len(names)) for row, name in enumerate(names)}
        for x, names in ((0.0, problem.users), (1.0, problem.packets))
    )
    colours = {packet: colour for step, colour in shown for packet in step.packets}
    served = {(decoding.user, packet) for step, _ in shown for decoding in step.decodings for packet in step.packets}
    for user in problem.users:
        for packet in problem.has[user]:
            _arrow(
                axes, users[user], packets[packet], colours[packet] if (user, packet) in served else _GREY, style="--"
            )
        for packet in problem.wants[user]:
            _arrow(axes, packets[packet], users[user], colours.get(packet, _GREY))
    for places, marker, side, shift in ((users, "o", "right", -12), (packets, "s", "left", 12)):
        for name, place in places.items():
            axes.plot(*place, marker, markersize=11, color=colours.get(name, "0.4") if marker == "s" else "0.15")
            axes.annotate(_short(name, 16), place, (shift, 0), textcoords="offset points", ha=side, va="center")
    axes.text(
        0.5, 0.02, "dashed: a user has a packet      solid: a packet is wanted by a user", ha="center", fontsize=9
    )
    axes.set(xlim=(-0.25, 1.25), ylim=(-1, 0.06))


def _draw_compressed(axes: Axes, problem: Problem | RelayProblem, shown: list[tuple[Step, str]]) -> None:
    turn = 2 * math.pi / max(len(problem.users), 1)
    places = {user: (math.sin(turn * number), math.cos(turn * number)) for number, user in enumerate(problem.users)}
    weighted = [(a, b, data["weight"]) for a, b, data in problem.compressed_graph().edges(data=True)]
    links = sorted(weighted, key=lambda link: -link[2])[:_ARROWS_MAX]
    for a, b, weight in links:
        _arrow(axes, places[a], places[b], _GREY if len(links) < 60 else "0.9", bend=0.12)
        if len(links) <= 30:
            (x0, y0), (x1, y1) = places[a], places[b]
            x = 0.6 * x0 + 0.4 * x1 + 0.058 * (y1 - y0)
            y = 0.6 * y0 + 0.4 * y1 - 0.058 * (x1 - x0)
            axes.text(x, y, f"{weight:,}", ha="center", va="center", fontsize=9, bbox={"color": "white", "pad": 1})
    drawn = Counter[tuple[str, str]]()
    for step, colour in shown:
        for decoding in step.decodings[: _ARROWS_MAX // 8]:
            for holder in dict.fromkeys(other.user for other in step.decodings):
                if _holds(problem, holder, decoding.user, decoding.packet):
                    link = holder, decoding.user
                    _arrow(axes, places[holder], places[decoding.user], colour, bend=0.12 + 0.05 * drawn[link])
                    drawn[link] += 1
                    break
    for user, (x, y) in places.items():
        axes.plot(x, y, "o", markersize=11 if len(places) < 40 else 4, color="0.15")
        axes.text(
            1.14 * x, 1.12 * y, _short(user, 12), ha="center", va="center", fontsize=10 if len(places) < 40 else 6
        )
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.2, 1.2), aspect="equal")


def _holds(problem: Problem | RelayProblem, holder: str, wanter: str, packet: str) -> bool:
    if isinstance(problem, Problem):
        return packet in problem.has[holder]
    return f"{holder}>{wanter}" in (packet, packet.rpartition("#")[0])


def _arrow(axes: Axes, start: Point, end: Point, colour: str, style: str = "-", bend: float = 0.0) -> None:
    is_plain = colour not in _COLOURS
    axes.add_patch(
        FancyArrowPatch(
            start, end, arrowstyle="-|>", connectionstyle=f"arc3,rad={bend}", mutation_scale=13, shrinkA=8, shrinkB=8,
            color=colour, linestyle=style, linewidth=1 if is_plain else 1.8, zorder=1 if is_plain else 2,
        )
    )  # fmt: skip
