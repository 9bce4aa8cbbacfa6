"""`xorcast emulate`."""

import csv
import io
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Argument, Context, Option

from ..base.errors import InputError, JobError
from ..base.text import printable
from . import options, sweeping
from .display import progress_bar
from .emulate_text import describe
from .parsing import parse_count, parse_rates
from .running import check_output_path, writing

if TYPE_CHECKING:
    from ..emulator import CaptureEmulation, Emulation

_LOG_ROWS_AT_ONCE = 1 << 16
_NOT_FOR_CAPTURES = ("users", "cache_probability", "packets", "rate", "slots", "source", "bits", "encoding")


def emulate(
    context: Context,
    file: Annotated[str | None, Argument(metavar="TRAFFIC|CAPTURE", help="Flows, a matrix, or any capture.")] = None,
    users: Annotated[
        int | None, Option(metavar="N", help="The users of the paper's experiment, or the clients for --source.")
    ] = None,
    cache_probability: options.CacheProbability = None,
    packets: Annotated[str | None, Option(metavar="N", help="Queue this many for each user at the start.")] = None,
    rate: Annotated[
        str | None, Option("--rate", metavar="R[,R...]", help="Or let packets arrive, at these factors.")
    ] = None,
    slots: Annotated[str | None, Option(metavar="N", help="With --rate: how long to run; a slot is 10 ms.")] = None,
    source: Annotated[Path | None, Option(metavar="PATH", help="Or deliver this real file or folder.")] = None,
    batch: Annotated[bool, Option("--batch", help="Queue a whole capture at the start.")] = False,
    bits: Annotated[int, Option(metavar="B", help="The size of a packet.")] = 1024,
    channel: options.Channels = None,
    uplink: Annotated[
        list[str] | None, Option(metavar='"[NAME,...:] WORDS"', help="The way back, likewise. A loss there is a delay.")
    ] = None,
    cell: Annotated[
        str | None, Option(metavar="WORDS", help='Share one Wi-Fi channel: "multicast RATE unicast RATE [dtim TIME]".')
    ] = None,
    loss: options.Loss = None,
    loss_burst: Annotated[float, Option(metavar="MEAN", help="Datagrams lost in a row, on average.")] = 1,
    delay: Annotated[float, Option(metavar="MS", help="One way, for each channel and uplink that has none.")] = 0.2,
    policy: options.Policies = "ratio",
    hold: options.Hold = 0,
    max_cycle: options.MaxCycle = None,
    max_clique: options.MaxClique = None,
    seed: options.Seed = 0,
    seeds: Annotated[int, Option(metavar="N", help="Give the means of this many runs, with intervals.")] = 1,
    scheduler: options.Scheduler = None,
    encoding: options.Encoding = None,
    log: Annotated[Path | None, Option(metavar="FILE", help="Write a CSV row for each packet and user.")] = None,
    csv_path: options.CsvPath = None,
    record: options.Record = None,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Run traffic through the real code, on virtual time.

    \b
    Example:
      xorcast emulate --users 2 --cache-probability 0 --packets 5000 \\
        --channel "1: loss 10%" --channel "2: loss gemodel 10% 15%"
      xorcast emulate --source images --users 30 \\
        --cell "multicast 24mbit unicast 60mbit"
      xorcast emulate office.pcap --hold 20
    """
    from ..analysis import read_traffic
    from ..emulator.experiments import run_capture_sweep, run_sweep
    from ..emulator.results import record_of
    from ..transport.channel.assignment import parse_flags

    options.check_plot_path(plot)
    _check_outputs(file, {"log": log, "table": csv_path, "recording": record, "plot": plot})
    is_capture = file is not None and _is_capture(file)
    if is_capture:
        for name in _NOT_FOR_CAPTURES:
            if options.is_given(context, name):
                flag = "--" + name.replace("_", "-")
                raise InputError(f"a capture brings its own hosts, packets and times: leave out {flag}")
    elif batch:
        raise InputError("--batch is for a capture; for traffic, --packets N makes a batch")
    elif encoding and file is None:
        raise InputError("--encoding is for a traffic file")
    with sweeping.executor(scheduler) as executor, progress_bar("Emulating") as progress:
        shared: dict[str, Any] = {
            "policies": [name.strip() for name in policy.split(",")],
            "seeds": seeds,
            "seed": seed,
            "channel": parse_flags(channel or (), "--channel"),
            "uplink": parse_flags(uplink or (), "--uplink"),
            "cell": cell,
            "loss": loss,
            "loss_burst": loss_burst,
            "delay_ms": delay if options.is_given(context, "delay") else None,
            "hold_ms": hold,
            "max_cycle": max_cycle,
            "max_clique": max_clique,
            "log": log is not None,
            "record": record,
            "executor": executor,
            "progress": progress,
        }
        runs: Sequence[Emulation] | Sequence[CaptureEmulation]
        if file is not None and is_capture:
            runs = run_capture_sweep(file, batch=batch, **shared)
        else:
            runs = run_sweep(
                traffic=None if file is None else read_traffic(file, encoding=encoding),
                rates=None if rate is None else parse_rates(rate),
                slots=None if slots is None else parse_count(slots, "--slots"),
                packets=None if packets is None else parse_count(packets, "--packets"),
                source=source,
                users=users,
                cache_probability=cache_probability,
                bits=bits if options.is_given(context, "bits") else None,
                **shared,
            )
    records = [record_of(run) for run in runs]
    if as_json:
        print(json.dumps({"runs": records} if len(runs) > 1 or seeds > 1 else records[0]))
    else:
        print("\n".join(describe(runs, is_source=source is not None, is_held=bool(hold))))
    if csv_path:
        sweeping.write_runs([_flat(record) for record in records], csv_path)
    if log:
        _write_log(runs[0], log)
    if plot:
        from ..emulator.plots import plot_runs

        with writing(plot):
            plot_runs(runs, "Packets a slot for each user" if file is None else "Factor on the rates", plot)
    for run_record in records:
        for user in run_record["hosts" if is_capture else "users"]:
            if user["error"]:
                raise JobError(f"the client of '{printable(user['name'])}' failed: {printable(user['error'])}")


def _check_outputs(file: str | None, outputs: dict[str, Path | None]) -> None:
    """Refuse an output that cannot be written, or that would overwrite the input or another output."""
    taken = {Path(file).resolve(): "input"} if file else {}
    for what, path in outputs.items():
        check_output_path(path, what)
        if path and not path.is_char_device() and taken.setdefault(path.resolve(), what) != what:
            raise InputError(f"the {what} would overwrite the {taken[path.resolve()]}, '{printable(str(path))}'")


def _is_capture(file: str) -> bool:
    from ..captures.files import looks_like_capture

    if file == "-":
        return looks_like_capture(cast(io.BufferedReader, sys.stdin.buffer).peek(4))
    if not Path(file).is_file():
        return Path(file).is_fifo()  # Looking would take bytes out of a pipe.
    try:
        with open(file, "rb") as opened:
            return looks_like_capture(opened.read(4))
    except OSError:
        return False


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """A run's record without what has no place in one row."""
    return {key: value for key, value in record.items() if key not in ("users", "hosts", "skipped")}


def _write_log(run: "Emulation | CaptureEmulation", path: Path) -> None:
    columns = run.packets
    names = {name: sweeping.csv_text(name) for name in set(columns["user"])}
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for start in range(0, len(columns["packet"]), _LOG_ROWS_AT_ONCE):
            rows = zip(
                *(column[start : start + _LOG_ROWS_AT_ONCE].tolist() for column in columns.values()), strict=True
            )
            writer.writerows(
                (packet, names[user], arrived_s, "" if math.isnan(delivered_s) else delivered_s, *rest)
                for packet, user, arrived_s, delivered_s, *rest in rows
            )
