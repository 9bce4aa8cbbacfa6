"""`xorcast simulate`."""

import dataclasses
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Option

from . import options, sweeping
from .display import progress_bar
from .parsing import parse_count, parse_rates
from .running import check_output_path, writing
from .text import number, number_or_none, paragraph, table

if TYPE_CHECKING:
    from ..analysis import Run

_FLOWS_SHOWN = 12


def simulate(
    rate: Annotated[str, Option("--rate", metavar="R[,R...]", help="Factors on the traffic's rates.")],
    file: options.TrafficFile = None,
    users: options.Users = None,
    cache_probability: options.CacheProbability = None,
    policy: options.Policies = "ratio",
    frames: Annotated[str, Option(metavar="N", help="Frames for each run.")] = "200k",
    burst: Annotated[float, Option(metavar="MEAN", help="Packets that arrive together, on average.")] = 1,
    loss: options.Loss = None,
    channels: options.LossChannels = None,
    relay: options.Relay = False,
    max_cycle: options.MaxCycle = None,
    max_clique: options.MaxClique = None,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="For finding the capacity and its actions.")] = 10,
    seed: options.Seed = 0,
    scheduler: options.Scheduler = None,
    encoding: options.Encoding = None,
    plot: options.Plot = None,
    csv_path: options.CsvPath = None,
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
    rates = parse_rates(rate)
    traffic = options.traffic_of(file, users, cache_probability, encoding)
    with sweeping.executor(scheduler) as executor, progress_bar("Simulating") as progress:
        runs = sweep(
            traffic, rates, policies=[name.strip() for name in policy.split(",")],
            frames=parse_count(frames, "--frames"), relay=relay, max_cycle=max_cycle, max_clique=max_clique,
            burst=burst, seed=seed, time_limit=time_limit, executor=executor, progress=progress,
            **options.loss_arguments(loss, channels),
        )  # fmt: skip
    print(json.dumps({"runs": [*map(dataclasses.asdict, runs)]}) if as_json else "\n".join(_describe(runs)))
    if csv_path:
        sweeping.write_runs(
            [{key: value for key, value in vars(run).items() if key != "flows"} for run in runs], csv_path
        )
    if plot:
        from ..analysis.plots import plot_backlogs

        rate_label = "Packets a slot for each user" if file is None else "Factor on the rates"
        with writing(plot):
            plot_backlogs(runs, rate_label, f"Backlog over {runs[0].frames:,} frames", plot)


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


def _row(run: "Run", kinds: list[str]) -> list[str]:
    return [
        f"{run.rate:g}",
        sweeping.with_margin(run.mean_backlog, run.backlog_interval),
        *map(number_or_none, (run.backlog_bound, run.mean_delay, run.delay_percentiles[50], run.delay_percentiles[99])),
        f"{run.throughput:.3f}",
        "/".join(f"{100 * run.actions.get(kind, 0) / run.frames:.0f}" for kind in kinds),
    ]


def _flow_lines(run: "Run") -> Iterator[str]:
    from ..analysis import Flow

    longest = sorted(range(len(run.flows)), key=lambda m: -run.flows[m].mean_backlog)[:_FLOWS_SHOWN]
    rows = [["Backlog", "Delay", "Delivered", "Flow (holders>wanters)"]]
    for flow in (run.flows[m] for m in sorted(longest)):
        name = str(Flow(flow.wanted_by, flow.cached_at))
        rows.append([number(flow.mean_backlog), number_or_none(flow.mean_delay), f"{flow.throughput:.3g}", name])
    yield "\n" + table(rows, ">>><")
    if len(longest) < len(run.flows):
        yield f"  These are the longest queues of {len(run.flows):,}; --json has all."
