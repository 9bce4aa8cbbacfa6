"""`xorcast inspect` and `xorcast dissector`."""

import json
from collections.abc import Iterator
from typing import Annotated, Any

from typer import Option

from ..base.errors import InputError
from ..base.text import counted, listed, printable, size_text
from . import options
from .running import writing
from .text import labelled, paragraph, table

_HOSTS_SHOWN = 10
_CLIENTS_SHOWN = 12


def inspect(
    files: options.CaptureFiles,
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
    from ..captures.files import Capture
    from ..captures.inspection import Inspection
    from ..transport.crypto.keys import given_key
    from ..transport.crypto.sealing import Seal

    options.check_plot_path(plot)
    if datagrams and as_json:
        raise InputError("--datagrams lists text, so it cannot go with --json")
    key = given_key(key_file)
    inspection = Inspection(Capture(*files), Seal(key.secret if key else None), _print_datagram if datagrams else None)
    if inspection.reader.has_wrong_key:
        raise InputError("the capture is encrypted with another key")
    record = inspection.record()
    print(json.dumps(record) if as_json else "\n".join(_describe(record, inspection.reader.locked_count)))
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
    from ..captures.dissector import lua_source

    print(lua_source(), end="")


def _print_datagram(time_s: float, session: int, sequence: int, kind: str, packets: list[int] | None) -> None:
    separator = ", " if kind.startswith("mds") else " + "
    terms = "(encrypted or cut short)" if packets is None else separator.join(map(str, packets))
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
        if len(hosts) > _HOSTS_SHOWN:
            yield f"  and {len(hosts) - _HOSTS_SHOWN:,} more"
    for session in record["sessions"]:
        yield ""
        yield from _describe_session(session)
    if locked:
        yield "\nSome control messages are encrypted; --key-file shows their clients."
    elif not record["sessions"] and not record["warning"]:
        yield "\nThere is no xorcast traffic. `xorcast emulate` shows what coding would save."


def _describe_session(session: dict[str, Any]) -> Iterator[str]:
    where = (
        f"{session['source']} to {session['group']} port {session['port']}" if session["group"] else "group not seen"
    )
    traits = [printable(where), *(trait for trait in ("encrypted", "draft") if session[trait])]
    yield paragraph(f"Session {session['session']}: {', '.join(traits)}")
    names = (client["name"] + ("" if session["draft"] else f" ({client['outcome']})") for client in session["clients"])
    clients = listed(map(printable, names), _CLIENTS_SHOWN)
    gain = "not known"
    if session["coding_gain"]:
        gain = f"{session['coding_gain']:.2f}: {session['uncoded_slots']:,} packets in {session['slots']:,} slots"
        gain = f"about {gain}" if session["missing"] else gain
    gaps = f"{session['gaps']:,}, with {session['missing']:,} datagrams missing; {session['duplicates']:,} repeated"
    rows = {
        "Clients": clients or "not seen",
        "Datagrams": f"{session['datagrams']:,} ({size_text(session['bytes'])})",
        "Frames": ", ".join(f"{count:,} {kind}" for kind, count in session["frames"].items() if count is not None),
        "Coding gain": gain,
        "Gaps": gaps,
    }
    for label, text in rows.items():
        yield labelled(f"  {label:13}", text)
