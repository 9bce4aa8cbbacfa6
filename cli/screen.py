"""Lays the live table out as lines of text, for a terminal of any size."""

from collections.abc import Callable

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from ..base.text import size_text
from .rows import Row

_COLOURS = {"done": "green", "failed": "red"} | dict.fromkeys(("stalled", "slow", "absent", "out of date"), "yellow")
_NAME_WIDTH_MAX = 20


def shortened(names: list[str], width: int) -> list[str]:
    """Long names first lose what they all share, as machines' names differ in a small part."""
    if len(names) > 1 and max(map(cell_len, names)) > width:
        head = _shared_start(names).rstrip("0123456789")
        tail = _shared_start([name[len(head) :][::-1] for name in names]).rstrip("0123456789")
        marks = "…" * bool(head), "…" * bool(tail)
        names = [marks[0] + name[len(head) : len(name) - len(tail)] + marks[1] for name in names]
    return [_elided(name, width) for name in names]


def _shared_start(texts: list[str]) -> str:
    first, last = min(texts), max(texts)
    return first[: next((at for at, (a, b) in enumerate(zip(first, last, strict=False)) if a != b), len(first))]


def _elided(name: str, width: int) -> str:
    if cell_len(name) <= width:
        return name
    return set_cell_size(name, (width - 1) // 2) + "…" + set_cell_size(name[::-1], width // 2)[::-1]


def _share(row: Row) -> float:
    return min(max(row.done / row.total, 0), 1) if row.total else float(row.state == "done")


def _percent(row: Row) -> str:
    return f"{_share(row):.0%}" if row.total or row.state == "done" else ""


def frame(rows: list[Row], caption: str, speeds: Callable[[Row], tuple[str, str]], width: int, height: int) -> Text:
    """A line for each row where there is room, and else as many short cells as fit. The first rows matter most."""
    captions = caption.splitlines()
    room = max(height - len(captions) - 2, 1)
    names = shortened([row.name for row in rows], _NAME_WIDTH_MAX)
    widths = max(map(cell_len, names), default=0), max((len(row.state) for row in rows), default=0)
    cells = [
        Text.assemble(
            (set_cell_size(name, widths[0]), "bold"), " ", (row.state.ljust(widths[1]), _COLOURS.get(row.state, ""))
        )
        for name, row in zip(names, rows[: room * (width // 12 + 1)], strict=False)
    ]
    if len(rows) <= room:
        lines = [
            cell + _details(row, speeds(row), width - cell.cell_len) for cell, row in zip(cells, rows, strict=True)
        ]
    else:
        columns = max((width + 2) // (sum(widths) + 8), 1)
        cells = [cell + f" {_percent(row):>4}" for cell, row in zip(cells[: room * columns], rows, strict=False)]
        lines = [Text("  ").join(cells[at : at + columns]) for at in range(0, len(cells), columns)]
        if hidden := len(rows) - len(cells):
            captions.insert(0, f"{hidden:,} more are not shown")
    lines += [Text(line, "dim") for line in captions]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n").join(lines)


def _details(row: Row, speeds: tuple[str, str], width: int) -> str:
    size = size_text(row.total or row.done) if row.total or row.done else ""
    text = f" {_percent(row):>4} {size:>8} {speeds[0]:>12} {speeds[1]:>10}"
    text += "" if row.loss is None else f" {f'{row.loss:.0%} lost' if row.loss >= 0.005 else '':>8}"
    if (bar_width := width - len(text) - 1) < 4:
        return text
    filled = round(_share(row) * bar_width)
    return f" {'━' * filled}{'·' * (bar_width - filled)}{text}"
