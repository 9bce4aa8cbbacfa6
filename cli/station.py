"""`xorcast station`."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..base.errors import JobError
from ..base.text import counted, printable, rate_text, size_text
from ..content.formats.skipped import headline
from . import options
from .display import Row, View, showing
from .logs import log, show_log
from .metrics import serving_metrics
from .running import check_output_path, run_until_signal, write_report
from .text import skipped_lines
from .units import parse_rate

if TYPE_CHECKING:
    from ..station import Station, StationSummary


def station(
    source: Annotated[
        str, Argument(metavar="SOURCE", help="A folder, file, block device or FIFO; - is standard input.")
    ],
    exclude: Annotated[
        list[str] | None, Option(metavar="GLOB", help="Leave out these files or folders. Repeatable.")
    ] = None,
    base: Annotated[
        str | None, Option(metavar="OLD", help="A version that clients are likely to have; send only the changes.")
    ] = None,
    compress: Annotated[
        str, Option(metavar="auto|off|LEVEL", help="auto fits zstd's level to the link; LEVEL is 1 to 19.")
    ] = "auto",
    rehash: options.Rehash = False,
    interface: Annotated[
        str | None,
        Option(
            metavar="NAME|ADDRESS",
            help="The network to serve. Without it, only this machine.",
            autocompletion=options.interfaces,
        ),
    ] = None,
    port: Annotated[int, Option("--port", metavar="PORT", help="Control port; 0 picks a free one.")] = 7767,
    broker: Annotated[
        str | None, Option(metavar="URL", help="Use this MQTT broker, mqtt[s]://HOST[:PORT][/CHANNEL].")
    ] = None,
    group: Annotated[
        str | None, Option(metavar="ADDRESS:PORT", help="The multicast group; 239.255.88.67 by default.")
    ] = None,
    ttl: Annotated[int | None, Option(metavar="N", help="Multicast TTL: 1 by default, 0 on loopback.")] = None,
    rate: Annotated[
        str | None, Option("--rate", metavar="RATE", help="Bits a second, such as 200M. By default it is found.")
    ] = None,
    policy: options.Policy = "ratio",
    traffic: Annotated[
        str | None, Option(metavar="FILE", help="The flows' rates, for known-rates and randomized.")
    ] = None,
    hold: options.Hold = 0,
    max_cycle: options.MaxCycle = None,
    max_clique: options.MaxClique = None,
    wait: Annotated[int, Option(metavar="N", help="Start once N clients have announced themselves.")] = 1,
    once: Annotated[bool, Option("--once", help="Exit when the clients are done; 1 if one failed.")] = False,
    key_file: options.KeyFile = None,
    open_: Annotated[bool, Option("--open", help="Let anyone on the network read the files.")] = False,
    record: options.Record = None,
    metrics: Annotated[
        str | None, Option(metavar="[ADDRESS:]PORT", help="Serve Prometheus metrics; on loopback by default.")
    ] = None,
    log_json: options.LogJson = False,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write the summary here, as JSON.")] = None,
) -> None:
    """Serve a folder, file, disk or pipe by coded multicast.

    \b
    Example:
      xorcast station images --interface eth0 --wait 20 --once
      tar -c app | xorcast station - --interface eth0 --wait 20
    """
    from ..content.source.release import is_stream
    from ..station import Station

    show_log(as_json=log_json)
    check_output_path(report, "report")
    server = Station(
        source,
        exclude=exclude or (),
        base=base,
        compress=compress,
        rehash=rehash,
        interface=interface,
        port=port,
        broker=broker,
        group=group,
        ttl=ttl,
        rate=None if rate is None else parse_rate(rate),
        policy=policy,
        traffic=None if traffic is None else options.traffic_of(traffic, None, None, None),
        max_cycle=max_cycle,
        max_clique=max_clique,
        hold_ms=hold,
        wait=wait,
        key_file=key_file,
        open=open_,
        record=record,
    )
    is_pipe = is_stream(source)
    once |= is_pipe

    async def serve() -> bool:
        async with showing(view_of(server, wait, is_pipe=is_pipe)), serving_metrics(metrics, server), server:
            print(_invitation(server, "-" if is_pipe else "DIR", open_), flush=True)
            if interface is None:
                log.info("Only this machine can join; --interface serves a network")
            await (server.wait() if once else server.serve_forever())
        return True

    ended = run_until_signal(serve())
    if not server.address:
        raise JobError("interrupted")
    summary = server.summary()
    print(describe(summary))
    write_report(report, summary)
    unfinished = [client.name for client in summary.clients if client.outcome != "done"]
    if once and summary.skipped:
        raise JobError(headline(summary.skipped))
    if once and unfinished:
        raise JobError(f"not every client has its files: {', '.join(unfinished)}")
    if once and not ended:
        raise JobError("interrupted before all clients had come")


def _invitation(server: "Station", target: str, is_open: bool) -> str:
    command = f"xorcast client {shlex.quote(server.address)} --into {target}{' --open' if is_open else ''}"
    if server.key_path is None:
        return f"On each client, run: {command}"
    return (
        f"On each client, run: {command} --key-file KEY\n"
        f"KEY is a copy of {printable(str(server.key_path))}; move it privately, as with scp."
    )


def view_of(server: "Station", wait: int, *, is_pipe: bool = False) -> View:
    def view() -> tuple[list[Row], str]:
        own = [Row("station", *server.activity, is_work=True)] if server.activity[0] else []
        rows, caption = table_of(server.summary(), wait) if server.address else ([], "")
        return own + [replace(row, total=0) if is_pipe else row for row in rows], caption

    return view


def table_of(summary: "StationSummary", wait: int = 1) -> tuple[list[Row], str]:
    rows = [Row(c.name, c.outcome, c.bytes_needed - c.bytes_missing, c.bytes_needed, c.loss) for c in summary.clients]
    if len(rows) < wait:
        return rows, f"Waiting for {counted(wait - len(rows), 'more client' if rows else 'client')}"
    plain_size = summary.uncoded_bytes + summary.bytes_saved_by_compression
    sizes = f"Sent {size_text(summary.bytes_sent)} in place of {size_text(plain_size)}"
    return rows, f"{sizes}, at up to {rate_text(summary.rate)}"


def describe(summary: "StationSummary") -> str:
    done = sum(client.outcome == "done" for client in summary.clients)
    saved = summary.uncoded_bytes - summary.bytes_sent
    frames = ", ".join(f"{count:,} {kind}" for kind, count in summary.frames.items())
    return "\n".join(
        [
            f"Delivered to {done} of {counted(len(summary.clients), 'client')}.",
            *(f"  {c.name}: {c.error or 'unfinished'}" for c in summary.clients if c.outcome != "done"),
            *skipped_lines(summary.skipped),
            _line("Sent", summary.bytes_sent, counted(summary.slots, "slot")),
            _line("Uncoded multicast", summary.uncoded_bytes, counted(summary.uncoded_slots, "slot")),
            _line("Saved by coding", saved, f"{saved / max(summary.uncoded_bytes, 1):.0%}"),
            _line("Saved by compression", summary.bytes_saved_by_compression, "with deltas; before coding"),
            _line("Already held", summary.bytes_already_held, "not sent, and in no figure above"),
            f"  Frames: {frames}",
        ]
    )


def _line(label: str, size: int, remark: str) -> str:
    return f"  {label:20} {size_text(size):>9}  {remark}"
