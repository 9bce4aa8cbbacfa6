"""`xorcast simulate`."""

import contextlib
import csv
import dataclasses
import json
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..base.errors import InputError, JobError
from ..base.extras import require
from ..base.text import printable
from . import options
from .display import progress_bar
from .running import check_output_path, writing
from .text import number, paragraph, table
from .units import parse_count

if TYPE_CHECKING:
    from ..analysis import Run

_SCHEDULER_TIMEOUT_S = 10


def simulate(
    rate: Annotated[str, Option("--rate", metavar="R[,R...]", help="Factors on the traffic's rates.")],
    file: options.TrafficFile = None,
    users: options.Users = None,
    cache_probability: options.CacheProbability = None,
    policy: Annotated[
        str, Option("--policy", metavar="POLICY[,...]", help=options.POLICY_HELP, autocompletion=options.policies)
    ] = "ratio",
    frames: Annotated[str, Option(metavar="N", help="Frames for each run.")] = "200k",
    burst: Annotated[float, Option(metavar="MEAN", help="Packets that arrive together, on average.")] = 1,
    relay: options.Relay = False,
    max_cycle: options.MaxCycle = None,
    max_clique: options.MaxClique = None,
    seed: options.Seed = 0,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    encoding: options.Encoding = None,
    plot: options.Plot = None,
    csv_path: Annotated[Path | None, Option("--csv", metavar="FILE", help="Write a row for each run.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Simulate the paper's queues under random arrivals.

    \b
    Example:
      xorcast simulate --users 3 --cache-probability 0.5 --rate 0.3,0.5 \\
        --policy ratio,uncoded
    """
    from ..analysis import sweep

    options.check_plot_path(plot)
    check_output_path(csv_path, "table")
    try:
        rates = [float(part) for part in rate.split(",")]
    except ValueError:
        raise InputError(f"--rate takes numbers, such as 0.4,0.5, not '{printable(rate)}'") from None
    traffic = options.traffic_of(file, users, cache_probability, encoding)
    with _executor(scheduler) as executor, progress_bar("Simulating") as progress:
        runs = sweep(
            traffic, rates, policies=[name.strip() for name in policy.split(",")],
            frames=parse_count(frames, "--frames"), relay=relay, max_cycle=max_cycle, max_clique=max_clique,
            burst=burst, seed=seed, executor=executor, progress=progress,
        )  # fmt: skip
    print(json.dumps({"runs": [*map(dataclasses.asdict, runs)]}) if as_json else "\n".join(_describe(runs)))
    if csv_path:
        _write_csv(runs, csv_path)
    if plot:
        from ..analysis.plots import plot_backlogs

        with writing(plot):
            plot_backlogs(runs, "Packets a slot for each user" if file is None else "Factor on the rates", plot)


@contextlib.contextmanager
def _executor(scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is None:
        yield None
        return
    require("dask", "--scheduler")
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_SCHEDULER_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise JobError(f"cannot reach the Dask scheduler at {printable(scheduler)}: {printable(str(error))}") from None
    with client:
        yield client.get_executor(pure=False)


def _describe(runs: "list[Run]") -> Iterator[str]:
    yield f"{runs[0].frames:,} frames a run. Backlog is in packets, delay in slots."
    for policy in dict.fromkeys(run.policy for run in runs):
        own = [run for run in runs if run.policy == policy]
        yield f"\n{policy}: capacity {own[0].capacity:.4g}"
        head = ["Rate", "Backlog (95%)", "Bound", "Delay", "p50", "p99", "Delivered", "Mix"]
        yield table([head, *map(_row, own)], ">>>>>>><")
        if beyond := [f"{run.rate:g}" for run in own if run.beyond_capacity]:
            yield paragraph(f"Beyond capacity: {', '.join(beyond)}. The backlog grows without bound there.", "  ")
        if any(run.inexact_frames for run in own):
            yield paragraph("Some searches were cut short; --max-cycle or --max-clique makes them exact.", "  ")
    kinds = "/".join(kind for kind in max((run.actions for run in runs), key=len) if kind != "idle")
    yield ""
    yield paragraph(f"Bound is Appendix D's. Delivered is packets a slot. Mix is % of frames: {kinds}.")


def _row(run: "Run") -> list[str]:
    margin = f" ±{number(round(run.backlog_interval[1] - run.mean_backlog, 3))}" if run.backlog_interval else ""
    return [
        f"{run.rate:g}",
        number(run.mean_backlog) + margin,
        "none" if run.backlog_bound is None else number(run.backlog_bound),
        number(run.mean_delay),
        *(number(run.delay_percentiles[percent]) for percent in (50, 99)),
        f"{run.throughput:.3f}",
        "/".join(f"{100 * count / run.frames:.0f}" for kind, count in run.actions.items() if kind != "idle"),
    ]


def _write_csv(runs: "list[Run]", path: Path) -> None:
    rows = []
    for run in runs:
        row = dataclasses.asdict(run)
        row["backlog_low"], row["backlog_high"] = row.pop("backlog_interval") or (None, None)
        row |= {f"delay_p{percent}": delay for percent, delay in row.pop("delay_percentiles").items()}
        rows.append(row | {f"frames_{kind}": count for kind, count in row.pop("actions").items()})
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, restval=0)
        writer.writeheader()
        writer.writerows(rows)
