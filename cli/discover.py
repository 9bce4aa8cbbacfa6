"""`xorcast discover`."""

import asyncio
import json
import sys
import time
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..base.errors import JobError, check_range
from ..base.text import printable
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
    from ..base.platform.interfaces import check_name, has_network, wait_for
    from ..transport.net.discovery import BLOCKED_ADVICE, browsing

    check_range("--timeout", timeout, 0, 3600)
    if (name := options.one_interface(interface)) is not None:
        check_name(name)

    async def listen() -> "list[Listing]":
        end_s = time.monotonic() + timeout
        if name is not None:
            try:
                async with asyncio.timeout(timeout):
                    await wait_for(name, lambda text: print(text, file=sys.stderr))
            except TimeoutError:
                raise JobError(
                    f"--interface {printable(name)} was not up with an address in {timeout:g} s; "
                    "check its cable and DHCP, or raise --timeout"
                ) from None
        async with browsing(name) as browser:
            await browser.tasks.until_within(end_s - time.monotonic(), lambda: False)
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
        cause = "" if has_network() else ", and this machine has no network address yet"
        print(paragraph(f"No station answered{cause}. If one is running, {BLOCKED_ADVICE}."))
