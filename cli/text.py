"""Plain text for results, the same on a terminal and in a pipe."""

import textwrap
from collections.abc import Sequence

from ..base.text import printable
from ..content.formats.skipped import Skipped

WIDTH = 80
_SKIPPED_SHOWN = 10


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
    hanging = indent and indent + "  "
    return textwrap.fill(
        printable(text), WIDTH, initial_indent=indent, subsequent_indent=hanging, break_on_hyphens=False
    )


def labelled(label: str, text: str) -> str:
    """A paragraph that stays to the right of its label."""
    margin = " " * len(label)
    return textwrap.fill(printable(text), WIDTH, initial_indent=label, subsequent_indent=margin, break_on_hyphens=False)


def number(value: float) -> str:
    """About three significant digits, in at most six characters."""
    for prefix, size in (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if value >= max(size * 0.9995, 1e4):
            return f"{value / size:.3g}{prefix}"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def number_or_none(value: float | None) -> str:
    return "none" if value is None else number(value)


def skipped_lines(skipped: Sequence[Skipped]) -> list[str]:
    lines = [f"  Skipped '{printable(item.path)}': {printable(item.reason)}" for item in skipped[:_SKIPPED_SHOWN]]
    hidden = len(skipped) - len(lines)
    return [*lines, f"  Skipped {hidden:,} more, which --report lists"] if hidden else lines
