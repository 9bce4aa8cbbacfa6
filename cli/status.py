"""`xorcast status`."""

import asyncio
import dataclasses
import json
import sys
from typing import Annotated

from typer import Option

from ..codec.errors import JobError
from ..codec.text import printable, size_text
from . import options
from .display import Row, showing
from .running import run_until_signal
from .station import table_of
from .text import table


def status(
    address: options.Address,
    once: Annotated[bool, Option("--once", help="Print the table and exit, as when output is piped.")] = False,
    timeout: options.Timeout = 5,
    key_file: options.KeyFile = None,
    open_: options.Open = False,
    as_json: options.AsJson = False,
) -> None:
    """Show a running station's table of clients, live.

    \b
    Example:
      xorcast status 192.168.1.10 --key-file key
    """
    import msgspec

    from ..client.access import Access
    from ..client.inquiry import Inquiry
    from ..station import StationSummary

    access, shown = Access(address, key_file, open_), (list[Row](), "")

    async def fetch(inquiry: Inquiry) -> StationSummary:
        nonlocal shown
        try:
            summary = msgspec.convert(await inquiry.summary(), StationSummary)
        except msgspec.ValidationError:
            raise JobError("the station's summary is malformed") from None
        rows, caption = table_of(summary)
        shown = (
            [dataclasses.replace(row, name=printable(row.name), state=printable(row.state)) for row in rows],
            caption,
        )
        return summary

    async def watch() -> StationSummary:
        async with Inquiry(access, timeout) as inquiry:
            summary = await fetch(inquiry)
            if once or as_json or not (sys.stdout.isatty() and sys.stderr.isatty()):
                return summary
            async with showing(lambda: shown):
                while True:
                    await asyncio.sleep(0.5)
                    await fetch(inquiry)

    summary = run_until_signal(watch())
    if summary and as_json:
        print(json.dumps({"version": 1, **dataclasses.asdict(summary)}))
        return
    cells = [[r.name, r.state, size_text(r.done), size_text(r.total), f"{r.loss:.0%}"] for r in shown[0]]
    print(
        *[table([["Client", "State", "Received", "Needed", "Lost"], *cells], "<<>>>")] * bool(cells), shown[1], sep="\n"
    )
