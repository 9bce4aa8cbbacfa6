"""Progress on standard error: a live table on a terminal of any size, and plain log lines elsewhere.

A command gives `showing` a view, which is a function that returns the table's rows. rich is imported only where it is
used, as loading it would delay every start.
"""

import asyncio
import contextlib
import itertools
import os
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..base.text import rate_text, size_text, time_text
from .logs import is_live, log

if TYPE_CHECKING:
    from rich.text import Text

_REFRESH_S = 0.2
# A log gets a line of progress this often.
_PLAIN_S = 5
# A speed is the mean over this long.
_SPEED_S = 3
_ASCII = str.maketrans("━·…", "#.~")
# In a log, more clients than this get one line together.
_PLAIN_ROWS_MAX = 8
_COLOURS = {"done": "green", "failed": "red"} | dict.fromkeys(("stalled", "slow", "absent", "out of date"), "yellow")
_NAME_WIDTH_MAX = 20


@dataclass(frozen=True)
class Row:
    """One line of the table: a client's delivery, or local work such as indexing. Sizes are in bytes."""

    name: str
    state: str
    done: int
    total: int
    """The size when it is done, or 0 if that is not known."""
    loss: float | None = None
    is_work: bool = False
    """Whether its state is local work, which is worth a log line even if it has no size."""


View = Callable[[], tuple[list[Row], str]]
"""Returns the rows to show and a line to put under them."""


class _Speedometer:
    """Finds each row's speed from its recent progress."""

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
    """Log each row that has moved, every few seconds."""
    speedometer = _Speedometer()
    written: dict[str, tuple[str, int]] = {}
    last_caption = ""
    for second in itertools.count(1):
        await asyncio.sleep(1)
        rows, caption = view()
        if len(rows) > _PLAIN_ROWS_MAX:
            if second % _PLAIN_S == 0 and caption != last_caption:
                last_caption = caption
                log.info("%s", caption.replace("\n", ". "))
            continue
        for row in rows:
            cells = speedometer.cells(row)
            is_under_way = row.is_work or row.done not in (0, row.total)
            has_news = is_under_way and written.get(row.name) != (row.state, row.done)
            if second % _PLAIN_S == 0 and has_news:
                written[row.name] = row.state, row.done
                amount = size_text(row.done) if row.done else ""
                if row.total:
                    amount = f"{row.done / row.total:.0%} of {size_text(row.total)}"
                log.info("%s: %s", row.name, ", ".join(filter(None, [row.state, amount, *cells])))


async def _draw(view: View) -> None:
    """Keep the live table up to date. A thread draws it, so that a slow terminal never holds up the event loop."""
    from rich.console import Console
    from rich.live import Live

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    speedometer = _Speedometer()

    def draw(rows: list[Row], caption: str) -> None:
        text = frame(rows, caption, speedometer.cells, *console.size)
        if not console.encoding.startswith("utf"):
            text.plain = text.plain.translate(_ASCII)
        live.update(text, refresh=True)

    with (
        Live(
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=bool(sys.stdout and sys.stdout.isatty()),
        ) as live,
        ThreadPoolExecutor(1, "xorcast display") as painter,
    ):
        while True:
            rows, caption = view()
            await asyncio.get_running_loop().run_in_executor(painter, draw, rows, caption)
            await asyncio.sleep(_REFRESH_S * (1 + len(rows) // 24))


def shortened(names: list[str], width: int) -> list[str]:
    """Fit names into a width. Long ones first lose what they all share, as machines' names differ in little."""
    from rich.cells import cell_len

    if len(names) > 1 and max(map(cell_len, names)) > width:
        head = _shared_start(names).rstrip("0123456789")
        tail = _shared_start([name[len(head) :][::-1] for name in names]).rstrip("0123456789")
        before = "…" if head else ""
        after = "…" if tail else ""
        names = [before + name[len(head) : len(name) - len(tail)] + after for name in names]
    return [_elided(name, width) for name in names]


def _shared_start(texts: list[str]) -> str:
    return os.path.commonprefix(texts)  # noqa: RUF071 - They are names, not paths.


def _elided(name: str, width: int) -> str:
    from rich.cells import cell_len, set_cell_size

    if cell_len(name) <= width:
        return name
    return set_cell_size(name, (width - 1) // 2) + "…" + set_cell_size(name[::-1], width // 2)[::-1]


def _share(row: Row) -> float:
    return min(max(row.done / row.total, 0), 1) if row.total else float(row.state == "done")


def _percent(row: Row) -> str:
    return f"{_share(row):.0%}" if row.total or row.state == "done" else ""


def frame(rows: list[Row], caption: str, speeds: Callable[[Row], tuple[str, str]], width: int, height: int) -> "Text":
    """Lay out the table: a line for each row if there is room, or else as many short cells as fit."""
    from rich.cells import cell_len, set_cell_size
    from rich.text import Text

    captions = caption.splitlines()
    room = max(height - len(captions) - 2, 1)
    names = shortened([row.name for row in rows], _NAME_WIDTH_MAX)
    name_width = max(map(cell_len, names), default=0)
    state_width = max((len(row.state) for row in rows), default=0)
    cells = [
        Text.assemble(
            (set_cell_size(name, name_width), "bold"), " ", (row.state.ljust(state_width), _COLOURS.get(row.state, ""))
        )
        for name, row in zip(names, rows[: room * (width // 12 + 1)], strict=False)
    ]
    if len(rows) <= room:
        lines = [
            cell + _details(row, speeds(row), width - cell.cell_len) for cell, row in zip(cells, rows, strict=True)
        ]
    else:
        columns = max((width + 2) // (name_width + state_width + 8), 1)
        cells = [cell + f" {_percent(row):>4}" for cell, row in zip(cells[: room * columns], rows, strict=False)]
        lines = [Text("  ").join(cells[at : at + columns]) for at in range(0, len(cells), columns)]
        if hidden := len(rows) - len(cells):
            captions.insert(0, f"{hidden:,} more are not shown")
    lines += [Text(line, "dim") for line in captions]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n").join(lines)


def _details(row: Row, speeds: tuple[str, str], width: int) -> str:
    """A row's bar and figures. The bar is left out where there is no room for it."""
    size = size_text(row.total or row.done) if row.total or row.done else ""
    text = f" {_percent(row):>4} {size:>8} {speeds[0]:>12} {speeds[1]:>10}"
    if row.loss is not None:
        lost = f"{row.loss:.0%} lost" if row.loss >= 0.005 else ""
        text += f" {lost:>8}"
    bar_width = width - len(text) - 1
    if bar_width < 4:
        return text
    filled = round(_share(row) * bar_width)
    return f" {'━' * filled}{'·' * (bar_width - filled)}{text}"
