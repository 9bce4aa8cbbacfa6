"""Plain text for results, the same on a terminal and in a pipe."""

import textwrap
from collections.abc import Iterable, Sequence

from ..codec.text import printable

WIDTH = 80


def table(rows: Sequence[Sequence[str]], aligns: str) -> str:
    """Columns aligned to the left (`<`) or to the right (`>`)."""
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, width: int, align: str) -> str:
        padding = " " * (width - cell_len(cell))
        return cell + padding if align == "<" else padding + cell

    return "\n".join("  " + "  ".join(map(padded, row, widths, aligns)).rstrip() for row in cells)


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(printable(text), WIDTH, initial_indent=indent, subsequent_indent=indent and indent + "  ")


def listed(items: Iterable[str], most: int | None, separator: str = ", ") -> str:
    items = list(items)
    hidden = len(items[most:]) if most is not None and len(items) > most + 1 else 0
    return separator.join([*items[:most], f"{hidden:,} more"] if hidden else items)


def number(value: float) -> str:
    """About three significant digits, in at most six characters."""
    for prefix, size in (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if value >= max(size * 0.9995, 1e4):
            return f"{value / size:.3g}{prefix}"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"
