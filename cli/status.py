"""`xorcast status`."""

import asyncio
import json
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..base.errors import JobError
from ..base.text import printable, size_text
from . import options
from .display import showing
from .logs import log
from .running import report_of, run_until_signal
from .station import table_of
from .text import table

if TYPE_CHECKING:
    from ..station import StationSummary

_REFRESH_S = 0.5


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
    from ..client.shell.access import Access
    from ..client.shell.inquiry import Inquiry

    access = Access(address, key_file, open_)
    is_live = not once and not as_json and sys.stdout.isatty() and sys.stderr.isatty()
    summary: StationSummary | None = None

    async def watch() -> None:
        nonlocal summary
        async with Inquiry(access, timeout) as inquiry:
            summary = _checked(await inquiry.summary())
            if not is_live:
                return
            async with showing(lambda: table_of(summary) if summary else ([], "")):
                while True:
                    await asyncio.sleep(_REFRESH_S)
                    try:
                        summary = _checked(await inquiry.summary())
                    except JobError:
                        log.info("The station no longer answers. Its last table was:")
                        return

    run_until_signal(watch())
    if summary is None:
        raise JobError("interrupted")
    print(json.dumps(report_of(summary)) if as_json else _describe(summary))


def _checked(record: dict[str, Any]) -> "StationSummary":
    import msgspec

    from ..station import StationSummary

    try:
        summary = msgspec.convert(record, StationSummary)
    except msgspec.ValidationError:
        raise JobError("the station's summary is malformed") from None
    clients = [replace(c, name=printable(c.name), outcome=printable(c.outcome)) for c in summary.clients]
    return replace(summary, clients=clients)


def _describe(summary: "StationSummary") -> str:
    rows, caption = table_of(summary)
    cells = [[row.name, row.state, size_text(row.done), size_text(row.total), f"{row.loss:.0%}"] for row in rows]
    return (
        f"{table([['Client', 'State', 'Received', 'Needed', 'Lost'], *cells], '<<>>>')}\n{caption}" if rows else caption
    )
