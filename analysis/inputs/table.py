"""The rows and cells of a CSV file, the amounts in them, and the totals that a spreadsheet puts beside them."""

import csv
import io
import math
import re
from dataclasses import dataclass

from ...base.errors import InputError
from ..dynamic.flows import RATE_MAX
from ..static.problem import LINK_PACKETS_MAX, MATRIX_USERS_MAX, check_limit
from .values import clean_name, decimal_mark_of, is_number, log, parse_number, quoted

_SIZE_MAX = 4 << 20
_COLUMNS_MAX = 4 * MATRIX_USERS_MAX
_ROWS_MAX = 2 * MATRIX_USERS_MAX**2
_COMMENT = re.compile(r"sep=|#(?!N/A$|[A-Z/0]+[!?]$)")  # A spreadsheet's errors begin with # too.
NOTHING = ("", "-", "\u2013", "\u2014")

Matrix = tuple[list[list[float]], list[str] | None]
"""What each user sends to each, and the users' names if there are any."""
_TOTAL = re.compile(
    r"((grand|row|col|column) )?(totals?|sums?|all)( (sent|received|in|out))?:?|totale|totaal|summe|gesamt|suma"
    r"|итого|всего|合计|合計|[\u03a3\u2211]",
    re.IGNORECASE,
)
# Totals add up the exact rates, and the cells show them rounded.
_ROUNDING = 0.02


@dataclass
class Row:
    """The cells of one row, and its line in the file."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def is_zero(self, column: int) -> bool:
        return self.cell(column).strip("0.,") in NOTHING

    @property
    def has_numbers(self) -> bool:
        """Whether some cell is a number, or a dash that stands for zero."""
        return any(is_number(cell) or cell in NOTHING[1:] for cell in self.filled)


def split_rows(text: str) -> tuple[list[Row], str]:
    """The rows, and the character between their cells."""
    check_limit(len(text), _SIZE_MAX, "characters in a matrix")
    declared = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    lines = [line for line in text[:20_000].split("\n") if line.strip() and not line.startswith("#")]
    used = (mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= max(len(lines), 3))
    separator = declared[1] if declared else next(used, " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    try:
        for cells in reader:
            if cells and not _COMMENT.match(cells[0]) and (any(cells) or len(rows) < _COLUMNS_MAX // 2):
                used_size = next((size for size in range(len(cells), 0, -1) if cells[size - 1]), 0)
                if len(rows) >= _ROWS_MAX or used_size > _COLUMNS_MAX:
                    raise InputError(f"line {reader.line_num}: a matrix has at most {MATRIX_USERS_MAX} users")
                rows.append(Row(reader.line_num, [clean_name(cell) for cell in cells[:_COLUMNS_MAX]]))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    return rows, separator


class Amounts:
    """Reads all cells of one table in the same way: as counts if `whole`, and otherwise as rates."""

    def __init__(self, cells: list[str], separator: str, *, whole: bool) -> None:
        self._whole = whole
        self._decimal_mark = decimal_mark_of(cells, usual="." if separator == "," else None, whole=whole)

    def read(self, cell: str, *, is_diagonal: bool = False) -> float:
        if cell in NOTHING or (is_diagonal and cell.casefold() in ("x", "n/a", "na", "nan")):
            return 0
        value = parse_number(cell, whole=self._whole, decimal_mark=self._decimal_mark)
        if value and is_diagonal:
            raise InputError(f"a user cannot send to itself, so the diagonal must be 0, not {quoted(cell)}")
        most = LINK_PACKETS_MAX if self._whole else RATE_MAX
        if value > most:
            raise InputError(f"{quoted(cell)} is more than the limit of {most:,.0f}")
        return value

    def at(self, row: Row, column: int, *, is_diagonal: bool = False) -> float:
        try:
            return self.read(row.cell(column), is_diagonal=is_diagonal)
        except InputError as error:
            raise InputError(f"line {row.line}, column {column + 1}: {error}") from None

    def or_nan(self, cell: str) -> float:
        """A cell's value, within no limit, or NaN if it has none."""
        try:
            return 0 if cell in NOTHING else parse_number(cell, whole=False, decimal_mark=self._decimal_mark)
        except InputError:
            return float("nan")


def is_total(name: str) -> bool:
    return _TOTAL.fullmatch(name) is not None


def without_totals(
    rows: list[Row], label_column: int | None, headings: dict[int, str], amounts: Amounts
) -> tuple[list[Row], list[int]]:
    """Return the rows and columns that are not totals. The cells of a column of totals are emptied.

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
    if [is_named, adds_up, is_no_user].count(True) < 2:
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
