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
_FLOWS_SHOWN = 12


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
    loss: options.Loss = 0,
    relay: options.Relay = False,
    max_cycle: options.MaxCycle = None,
    max_clique: options.MaxClique = None,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="For finding the capacity and its actions.")] = 10,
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
            burst=burst, loss=loss, seed=seed, time_limit=time_limit, executor=executor, progress=progress,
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
    kinds = [*dict.fromkeys(kind for run in runs for kind in run.actions if kind != "idle")]
    for policy in dict.fromkeys(run.policy for run in runs):
        own = [run for run in runs if run.policy == policy]
        yield f"\n{policy}: capacity {own[0].capacity:.4g}"
        head = ["Rate", "Backlog (95%)", "Bound", "Delay", "p50", "p99", "Delivered", "Mix"]
        yield table([head, *(_row(run, kinds) for run in own)], ">>>>>>><")
        if beyond := [f"{run.rate:g}" for run in own if run.beyond_capacity]:
            yield paragraph(f"Beyond capacity: {', '.join(beyond)}. The backlog grows without bound there.", "  ")
        if any(run.inexact_frames for run in own):
            yield paragraph("Some searches were cut short; --max-cycle or --max-clique makes them exact.", "  ")
        if len(own) == 1:
            yield from _flow_lines(own[0])
    yield ""
    more = " --json, or a single rate, gives each flow's figures." if len(own) > 1 else ""
    yield paragraph(f"Bound is Appendix D's. Delivered is packets a slot. Mix is % of frames: {'/'.join(kinds)}.{more}")


def _figure(value: float | None) -> str:
    return "none" if value is None else number(value)


def _row(run: "Run", kinds: list[str]) -> list[str]:
    margin = f" ±{number(round(run.backlog_interval[1] - run.mean_backlog, 3))}" if run.backlog_interval else ""
    return [
        f"{run.rate:g}",
        number(run.mean_backlog) + margin,
        *map(_figure, (run.backlog_bound, run.mean_delay, run.delay_percentiles[50], run.delay_percentiles[99])),
        f"{run.throughput:.3f}",
        "/".join(f"{100 * run.actions.get(kind, 0) / run.frames:.0f}" for kind in kinds),
    ]


def _flow_lines(run: "Run") -> Iterator[str]:
    from ..analysis import Flow

    longest = sorted(range(len(run.flows)), key=lambda m: -run.flows[m].mean_backlog)[:_FLOWS_SHOWN]
    rows = [["Backlog", "Delay", "Delivered", "Flow (holders>wanters)"]]
    for flow in (run.flows[m] for m in sorted(longest)):
        name = str(Flow(flow.wanted_by, flow.cached_at))
        rows.append([number(flow.mean_backlog), _figure(flow.mean_delay), f"{flow.throughput:.3g}", name])
    yield "\n" + table(rows, ">>><")
    if len(longest) < len(run.flows):
        yield f"  These are the longest queues of {len(run.flows):,}; --json has all."


def _write_csv(runs: "list[Run]", path: Path) -> None:
    rows = []
    for run in runs:
        row = {key: value for key, value in vars(run).items() if key != "flows"}
        row["backlog_low"], row["backlog_high"] = row.pop("backlog_interval") or (None, None)
        row |= {f"delay_p{percent}": delay for percent, delay in row.pop("delay_percentiles").items()}
        rows.append(row | {f"frames_{printable(kind)}": count for kind, count in row.pop("actions").items()})
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, restval=0)
        writer.writeheader()
        writer.writerows(rows)
