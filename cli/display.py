"""Progress on standard error: a live table on a terminal, and plain log lines elsewhere."""

import asyncio
import contextlib
import itertools
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass

from ..base.text import rate_text, size_text, time_text
from .logs import is_live, log

_REFRESH_S, _PLAIN_S, _SPEED_S = 0.2, 5, 3
_COLOURS = {"done": "green", "failed": "red", "stalled": "yellow", "slow": "yellow", "absent": "yellow"}


@dataclass(frozen=True)
class Row:
    name: str
    state: str
    done: int
    total: int
    """0 if it is not known."""
    loss: float | None = None
    is_work: bool = False
    """Whether its state is local work, which is worth a log line even if it has no size."""


View = Callable[[], tuple[list[Row], str]]
"""Returns the rows to show and a line to put under them."""


class _Speedometer:
    def __init__(self) -> None:
        self._history: dict[tuple[str, str], deque[tuple[float, int]]] = {}

    def cells(self, row: Row) -> tuple[str, str]:
        """The row's rate and time left, over the last few seconds."""
        history = self._history.setdefault((row.name, row.state), deque())
        now = time.monotonic()
        history.append((now, row.done))
        while len(history) > 2 and history[1][0] < now - _SPEED_S:
            history.popleft()
        then, done_then = history[0]
        if row.done <= done_then or row.done >= row.total > 0:
            return "", ""
        speed = (row.done - done_then) / (now - then)
        return rate_text(8 * speed), f"{time_text((row.total - row.done) / speed)} left" if row.total else ""


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work that is done."""
    if is_live():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=1)
            yield lambda share: bar.update(task, completed=share)
        return
    due = time.monotonic() + _PLAIN_S

    def note(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _PLAIN_S
            log.info("%s: %.0f%%", label, 100 * share)

    yield note


@contextlib.asynccontextmanager
async def showing(view: View) -> AsyncIterator[None]:
    """Show `view` as it changes."""
    task = asyncio.create_task(_draw(view) if is_live() else _write_lines(view))
    try:
        yield
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


async def _write_lines(view: View) -> None:
    speedometer, written = _Speedometer(), dict[str, tuple[str, int]]()
    for second in itertools.count(1):
        await asyncio.sleep(1)
        for row in view()[0]:
            cells = speedometer.cells(row)
            has_news = written.get(row.name) != (row.state, row.done) and (row.is_work or 0 != row.done != row.total)
            if second % _PLAIN_S == 0 and has_news:
                written[row.name] = row.state, row.done
                amount = size_text(row.done) if row.done else ""
                if row.total:
                    amount = f"{row.done / row.total:.0%} of {size_text(row.total)}"
                log.info("%s: %s", row.name, ", ".join(filter(None, [row.state, amount, *cells])))


async def _draw(view: View) -> None:
    from rich.console import Console, Group
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    speedometer = _Speedometer()
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty()) as live:
        while True:
            rows, caption = view()
            room = max(console.height - 4, 1)
            if len(rows) > room:
                rows.sort(key=lambda row: row.state == "done")
                caption = f"{len(rows) - room} more not shown. {caption}"
            table = Table.grid(padding=(0, 1), expand=True)
            table.add_column(no_wrap=True, max_width=16)
            table.add_column(no_wrap=True)
            table.add_column(ratio=1)
            for width in (4, 8, 12, 10, None):
                table.add_column(justify="right", no_wrap=True, min_width=width)
            for row in rows[:room]:
                share = row.done / row.total if row.total else float(row.state == "done")
                table.add_row(
                    Text(row.name, "bold"),
                    Text(row.state, _COLOURS.get(row.state, "")),
                    ProgressBar(1, share, pulse=not row.total and bool(row.done)),
                    f"{share:.0%}" if row.total or row.state == "done" else "",
                    size_text(row.total or row.done) if row.total or row.done else "",
                    *speedometer.cells(row),
                    "" if row.loss is None else f"{row.loss:.0%} lost",
                )
            live.update(Group(table, Text(caption, "dim", overflow="ellipsis")), refresh=True)
            await asyncio.sleep(_REFRESH_S)
