"""`xorcast emulate`."""

import dataclasses
import json
import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..base.errors import InputError, JobError, check_range
from . import emulate_capture, options
from .display import progress_bar
from .running import writing
from .text import number, table
from .units import parse_count

if TYPE_CHECKING:
    from ..analysis.dynamic.draws import Draws
    from ..emulator.experiments import Measurement


def emulate(
    file: Annotated[str | None, Argument(metavar="TRAFFIC|CAPTURE", help="Flows, a matrix, or any capture.")] = None,
    users: options.Users = None,
    cache_probability: options.CacheProbability = None,
    packets: Annotated[str | None, Option(metavar="N", help="Queue this many for each user at the start.")] = None,
    rate: Annotated[float | None, Option("--rate", metavar="R", help="Or let packets arrive, at this factor.")] = None,
    slots: Annotated[str | None, Option(metavar="N", help="With --rate: how long to run; a slot is 10 ms.")] = None,
    batch: Annotated[bool, Option("--batch", help="Queue a whole capture at the start.")] = False,
    loss: Annotated[float, Option(metavar="P", help="The share of datagrams that each client loses.")] = 0,
    loss_burst: Annotated[float, Option(metavar="MEAN", help="Datagrams lost in a row, on average.")] = 1,
    delay: Annotated[float, Option(metavar="MS", help="One way, for data and control.")] = 0.2,
    bits: Annotated[int, Option(metavar="B", help="The size of a packet.")] = 1024,
    hold: options.Hold = 0,
    policy: options.Policy = "ratio",
    max_cycle: options.MaxCycle = None,
    max_clique: options.MaxClique = None,
    seed: options.Seed = 0,
    encoding: options.Encoding = None,
    record: options.Record = None,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Run traffic through the real code, on virtual time.

    \b
    Example:
      xorcast emulate --users 8 --cache-probability 0.5 --packets 6000
      xorcast emulate office.pcap --hold 20
    """
    from ..analysis import Traffic
    from ..analysis.dynamic.draws import Draws
    from ..emulator.experiments import Experiment
    from ..emulator.link import Conditions
    from ..station.core.settings import Settings

    options.check_plot_path(plot)
    logging.getLogger("xorcast.station").disabled = logging.getLogger("xorcast.client").disabled = True
    options.check_one_source(file, users, cache_probability)
    if file is not None and emulate_capture.is_capture(file):
        if packets or slots or rate is not None or loss or record:
            raise InputError("a capture brings its own packets and times: give only --batch, --hold and --policy")
        emulate_capture.run(
            file, batch=batch, hold_ms=hold, policy=policy, max_cycle=max_cycle, plot=plot, as_json=as_json
        )
        return
    if batch or (packets is None) == (rate is None) or (rate is None) != (slots is None):
        raise InputError("give either --packets N, or --rate R and --slots N; --batch is for a capture")
    traffic = None if file is None else options.traffic_of(file, None, None, encoding)
    if traffic and traffic.actions:
        raise InputError(
            "emulate sends real packets, and an [[action]] does not say how to code them: remove it, or use simulate"
        )
    draws = Draws(traffic or (users or 0, cache_probability or 0), seed)
    if traffic is None and policy in ("known-rates", "randomized"):
        traffic = Traffic.experiment(users or 0, cache_probability or 0)
    settings = Settings(policy=policy, traffic=traffic, max_cycle=max_cycle, max_clique=max_clique, hold_ms=hold)
    check_range("--delay", delay, 0, 400)
    with progress_bar("Emulating") as progress:
        conditions = Conditions(loss, loss_burst, round(delay * 1e6))
        experiment = Experiment(draws.users, settings, conditions, bits, seed, record, progress)
        if packets is not None:
            experiment.check_batch(draws.batch_size(count := parse_count(packets, "--packets")))
            measured = experiment.batch(*draws.batch(count))
        else:
            measured = experiment.live(draws.slots(rate or 0), parse_count(slots or "", "--slots"), rate or 0)
    summary = {key: value for key, value in dataclasses.asdict(measured).items() if key != "backlogs"}
    print(json.dumps(summary) if as_json else "\n".join(_describe(measured, draws)))
    if plot:
        from ..analysis.plots import plot_series

        with writing(plot):
            plot_series({"backlog": measured.backlogs}, ("Slot", "Packets not yet delivered"), "Backlog", plot)
    if not measured.verified:
        raise JobError("a client decoded a packet wrongly, or gave up")


def _describe(measured: "Measurement", draws: "Draws") -> Iterator[str]:
    checked = "each checked against its source" if measured.verified else "NOT all as they were sent"
    yield f"Delivered {measured.delivered:,} packets to {len(draws.users)} users, {checked}."
    rows = [
        [label, f"{slots:,}", f"{measured.delivered / max(slots, 1):.3f} packets a slot"]
        for label, slots in (("Slots", measured.slots), ("Uncoded", measured.uncoded_slots))
    ]
    rows += [
        ["Mean delay", number(measured.mean_delay), "slots"],
        ["Mean backlog", number(measured.mean_backlog), f"packets; {measured.final_backlog:,} at the end"],
    ]
    yield table(rows, "<><")
    yield "  Frames: " + ", ".join(f"{count:,} {kind}" for kind, count in measured.frames.items())
    if measured.searches_cut:
        yield f"  {measured.searches_cut:,} searches were cut short, and took the best action found so far."
