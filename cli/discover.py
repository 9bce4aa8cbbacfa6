"""`xorcast discover`."""

import asyncio
import json
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..base.errors import JobError, check_range
from . import options
from .running import run_until_signal
from .text import paragraph, table

if TYPE_CHECKING:
    from ..transport.net.discovery import Listing


def discover(
    interface: options.Interface = None,
    timeout: Annotated[float, Option(metavar="SECONDS", help="How long to listen.")] = 2,
    as_json: options.AsJson = False,
) -> None:
    """List the stations on the LAN.

    \b
    Example:
      xorcast discover --interface eth0
    """
    from ..base.platform.interfaces import all_interfaces, find_interface
    from ..transport.net.discovery import BLOCKED_ADVICE, browsing

    check_range("--timeout", timeout, 0, 3600)
    interfaces = all_interfaces() if interface is None else [find_interface(interface)]

    async def listen() -> "list[Listing]":
        async with browsing(interfaces, lambda: None) as browser:
            await asyncio.sleep(timeout)
            return sorted(browser.stations, key=str)

    if (stations := run_until_signal(listen())) is None:
        raise JobError("interrupted")
    if as_json:
        records = [
            {"address": s.address, "name": s.name, "needs_key": bool(s.key_label), "is_pairing": bool(s.room)}
            for s in stations
        ]
        print(json.dumps({"stations": records}))
    elif stations:
        rows = [[s.name, s.address, "code or key" if s.room else "key" if s.key_label else "--open"] for s in stations]
        print(table([["Station", "Address", "Needs"], *rows], "<<<"))
    else:
        print(paragraph(f"No station answered. If one is running, {BLOCKED_ADVICE}."))
