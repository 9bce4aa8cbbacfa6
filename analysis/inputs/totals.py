"""Finds the row and the column of totals that a spreadsheet puts beside a matrix."""

import math
import re

from .table import Amounts, Row
from .text import log, quoted

_TOTAL = re.compile(
    r"((grand|row|col|column) )?(totals?|sums?|all)( (sent|received|in|out))?:?|totale|totaal|summe|gesamt|suma"
    r"|итого|всего|合计|合計|[\u03a3\u2211]",
    re.IGNORECASE,
)
# Totals add up the exact rates, and the cells show them rounded.
_ROUNDING = 0.02


def is_total(name: str) -> bool:
    return _TOTAL.fullmatch(name) is not None


def without_totals(
    rows: list[Row], label_column: int | None, headings: dict[int, str], amounts: Amounts
) -> tuple[list[Row], list[int]]:
    """The other rows and columns. The cells of a column of totals are emptied.

    Totals stand where a word says so, or else last. They are skipped if two of three signs agree: the word, the
    arithmetic, and that they cannot be a user, who would have a row, a column and a zero where those cross.
    """
    columns = list(headings)
    if max(len(rows), len(columns)) < 3 or abs(len(rows) - len(columns)) > 1:
        return rows, columns
    labels = ["" if label_column is None else row.cell(label_column) for row in rows]
    names = list(headings.values())
    y, x = (max(range(len(words)), key=lambda n: (is_total(words[n]), n)) for words in (labels, names))
    values = [[amounts.or_nan(row.cell(column)) for column in columns] for row in rows]
    is_square = len(rows) == len(columns)
    if is_square and not (any(labels) and any(names)):
        x = y = min(x, y)
    has_row, has_column = len(rows) >= len(columns), len(rows) <= len(columns)
    lines = [line for number, line in enumerate(values) if not (has_row and number == y)]
    stacks = [stack for number, stack in enumerate(zip(*values, strict=True)) if not (has_column and number == x)]
    sums = [(line[x], sum(line) - line[x]) for line in lines if has_column]
    sums += [(stack[y], sum(stack) - stack[y]) for stack in stacks if has_row]
    words = [word for word, is_there in ((labels[y], has_row), (names[x], has_column)) if is_there]
    is_named = any(map(is_total, words))
    adds_up = all(math.isclose(*pair, rel_tol=_ROUNDING if is_named else 1e-9) for pair in sums) and any(map(any, sums))
    is_no_user = not is_square or values[y][x] != 0 or (all(words) and words[0].casefold() != words[1].casefold())
    if is_named + adds_up + is_no_user < 2:
        if any(words) and (is_named or (adds_up and len(rows) > 3)):
            log.warning("%s was read as a user. If it holds totals, delete it.", quoted(max(words)))
        return rows, columns
    if not is_named:
        skipped = "row and column were" if is_square else "row was" if has_row else "column was"
        log.warning("The last %s skipped, as totals.", skipped)
    if has_column:
        for row in rows:
            row.cells[columns[x] : columns[x] + 1] = [""]
        del columns[x]
    return [row for number, row in enumerate(rows) if not (has_row and number == y)], columns
