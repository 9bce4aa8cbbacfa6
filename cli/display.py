"""Progress on standard error: a live table on a terminal, and plain log lines elsewhere."""

import asyncio
import contextlib
import itertools
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from ..base.text import rate_text, size_text, time_text
from .logs import is_live, log
from .rows import Row, View

_REFRESH_S, _PLAIN_S, _SPEED_S = 0.2, 5, 3
_ASCII = str.maketrans("━·…", "#.~")
# In a log, more clients than this get one line together.
_PLAIN_ROWS_MAX = 8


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
    last_caption = ""
    for second in itertools.count(1):
        await asyncio.sleep(1)
        rows, caption = view()
        if len(rows) > _PLAIN_ROWS_MAX:
            if second % _PLAIN_S == 0 and caption != last_caption:
                log.info("%s", (last_caption := caption).replace("\n", ". "))
            continue
        for row in rows:
            cells = speedometer.cells(row)
            has_news = written.get(row.name) != (row.state, row.done) and (row.is_work or 0 != row.done != row.total)
            if second % _PLAIN_S == 0 and has_news:
                written[row.name] = row.state, row.done
                amount = size_text(row.done) if row.done else ""
                if row.total:
                    amount = f"{row.done / row.total:.0%} of {size_text(row.total)}"
                log.info("%s: %s", row.name, ", ".join(filter(None, [row.state, amount, *cells])))


async def _draw(view: View) -> None:
    """Only taking the view costs the event loop anything. A thread draws it, so a slow terminal holds nothing up."""
    from rich.console import Console
    from rich.live import Live

    from .screen import frame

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
