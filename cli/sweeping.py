"""What the commands that sweep share: their rates, their Dask scheduler, and their tables."""

import contextlib
import csv
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from ..base.errors import JobError
from ..base.extras import require
from ..base.text import printable
from .running import writing
from .text import number

_SCHEDULER_TIMEOUT_S = 10
_FORMULA_STARTS = ("=", "+", "-", "@")


@contextlib.contextmanager
def executor(scheduler: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask scheduler at this address, or None without one."""
    if scheduler is None:
        yield None
        return
    require("dask", "--scheduler")
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_SCHEDULER_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise JobError(f"cannot reach the Dask scheduler at {printable(scheduler)}: {printable(str(error))}") from None
    with client:
        yield client.get_executor(pure=False)


def with_margin(mean: float, interval: tuple[float, float] | None) -> str:
    """A mean and the half width of its interval, as in `9.75 ±0.4`."""
    if interval is None:
        return number(mean)
    return f"{number(mean)} ±{number(round(interval[1] - mean, 3))}"


def csv_text(text: str) -> str:
    """`text` as a cell that a spreadsheet shows, and does not take for a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def write_runs(rows: list[dict[str, Any]], path: Path) -> None:
    """Write a CSV row for each run. A kind of frame that a run lacks counts as 0; any other missing cell is empty."""
    flat_rows = [_flattened(row) for row in rows]
    columns = list(dict.fromkeys(column for row in flat_rows for column in row))
    no_frames = {column: 0 for column in columns if column.startswith("frames_")}
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(no_frames | row for row in flat_rows)


def _flattened(row: dict[str, Any]) -> dict[str, Any]:
    """The plain values first, then a column for each part of the intervals, percentiles and counts of frames."""
    plain: dict[str, Any] = {}
    parts: dict[str, Any] = {}
    for key, value in row.items():
        if key.endswith("_interval"):
            name = key.removesuffix("_interval")
            parts[f"{name}_low"], parts[f"{name}_high"] = value or (None, None)
        elif key == "delay_percentiles":
            parts |= {f"delay_p{percent}": delay for percent, delay in value.items()}
        elif key in ("actions", "frames") and isinstance(value, dict):
            parts |= {f"frames_{printable(kind)}": count for kind, count in value.items()}
        else:
            plain[key] = csv_text(value) if isinstance(value, str) else value
    return plain | parts
