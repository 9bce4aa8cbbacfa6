"""`xorcast inspect` and `xorcast dissector`."""

import json
from collections.abc import Iterator
from importlib import resources
from typing import Annotated, Any

from typer import Option

from ..codec.errors import InputError
from ..codec.text import counted, size_text
from . import options
from .running import writing
from .text import listed, paragraph, table

_HOSTS_SHOWN = 10


def inspect(
    file: options.CaptureFile,
    key_file: options.KeyFile = None,
    datagrams: Annotated[bool, Option("--datagrams", help="First list each datagram, as its XOR.")] = False,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Sum up a capture, and any xorcast sessions in it.

    \b
    Example:
      xorcast inspect session.pcapng --plot session.png
    """
    from ..analysis.captures.inspection import Inspection
    from ..transport.captures.container import Capture
    from ..transport.keys import given_key
    from ..transport.sealing import Seal

    options.check_plot_path(plot)
    if datagrams and as_json:
        raise InputError("--datagrams lists text, so it cannot go with --json")
    inspection = Inspection(Capture(file), Seal(given_key(key_file)), _list if datagrams else None)
    if inspection.has_wrong_key:
        raise InputError("the capture is encrypted with another key")
    print(json.dumps(inspection.record()) if as_json else "\n".join(_describe(inspection.record(), inspection.locked)))
    if plot:
        from ..analysis.plots import plot_series

        with writing(plot):
            plot_series(inspection.rates(), ("Seconds", "Mbit/s"), "Rate, by kind of action", plot)


def dissector() -> None:
    """Print the Wireshark dissector.

    \b
    Example:
      xorcast dissector > ~/.local/lib/wireshark/plugins/xorcast.lua
    """
    print(resources.files("xorcast.transport").joinpath("xorcast.lua").read_text(), end="")


def _list(time_s: float, session: int, sequence: int, kind: str, packets: list[int] | None) -> None:
    terms = "(encrypted)" if packets is None else " + ".join(map(str, packets))
    print(f"{time_s:12.6f}  {session:08x} {sequence:8}  {kind:6}  {terms}".rstrip())


def _describe(record: dict[str, Any], locked: int) -> Iterator[str]:
    hosts = record["hosts"]
    yield (
        f"{counted(record['records'], 'record')}, {size_text(record['captured_bytes'])}, "
        f"over {record['duration_s']:,.3f} s."
    )
    if record["without_ip"]:
        yield paragraph(
            "Without IP: " + "; ".join(f"{n:,} {reason}" for reason, n in record["without_ip"].items()) + "."
        )
    if hosts:
        rows = [[host["address"], f"{host['sent']:,}", f"{host['received']:,}"] for host in hosts[:_HOSTS_SHOWN]]
        yield "\n" + table([["Host", "Sent", "Received"], *rows], "<>>")
        yield from [f"  and {len(hosts) - _HOSTS_SHOWN:,} more"] * (len(hosts) > _HOSTS_SHOWN)
    for session in record["sessions"]:
        yield ""
        yield paragraph(
            f"Session {session['session']}: {session['source']} to {session['group']} port {session['port']}"
            + ", encrypted" * session["encrypted"]
        )
        gain = session["coding_gain"]
        rows = [
            ["Clients", listed((f"{c['name']} ({c['outcome']})" for c in session["clients"]), 4) or "not seen"],
            ["Datagrams", f"{session['datagrams']:,} ({size_text(session['bytes'])})"],
            ["Frames", ", ".join(f"{n:,} {kind}" for kind, n in session["frames"].items() if n is not None)],
            [
                "Coding gain",
                f"{gain:.2f}: {session['uncoded_slots']:,} packets in {session['slots']:,} slots"
                if gain
                else "not known",
            ],
            [
                "Gaps",
                f"{session['gaps']:,}, with {session['missing']:,} datagrams "
                f"missing; {session['duplicates']:,} repeated",
            ],
        ]
        yield table(rows, "<<")
    if locked:
        yield "\nSome control messages are encrypted; --key-file shows their clients."
    elif not record["sessions"]:
        yield "\nThere is no xorcast traffic. `xorcast emulate` shows what coding would save."
