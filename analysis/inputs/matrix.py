"""Finds the square matrix in a CSV file, with or without names, a title, and empty rows and cells."""

import csv
import io
import re
from dataclasses import dataclass

from ...base.errors import InputError
from ..dynamic.flows import RATE_MAX
from ..static.problem import LINK_PACKETS_MAX, MATRIX_USERS_MAX, check_limit
from .numbers import is_number, parse_number
from .text import clean_name, quoted

_SIZE_MAX = 4 << 20
_ROWS_MAX = 4 * MATRIX_USERS_MAX
_NOTHING = ("", "-", "\u2013", "\u2014")


@dataclass
class _Row:
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def has_numbers(self) -> bool:
        """Whether it reads as data: numbers and blanks, perhaps after a name."""
        return any(is_number(cell) or cell in _NOTHING[1:] for cell in self.filled)


def read_matrix(text: str, *, whole: bool) -> tuple[list[list[float]], list[str] | None]:
    """Return the numbers, which are counts if `whole`, and the users' names if there are any."""
    check_limit(len(text), _SIZE_MAX, "characters in a matrix")
    every_row, separator = _split(text)
    rows = _without_notes([row for row in every_row if row.filled])
    if not rows:
        raise InputError("it has no matrix of numbers")
    margin = min(next(column for column, cell in enumerate(row.cells) if cell) for row in rows)
    has_header, has_labels = _find_names(rows, margin)
    header = rows.pop(0) if has_header else None
    if not rows:
        raise InputError("it has no matrix of numbers")
    first = margin + 1 if has_labels else margin
    if header:
        first = first if has_labels else next(column for column, cell in enumerate(header.cells) if cell)
        lacks_corner = has_labels and any(row.cells[margin] == header.cells[margin] for row in rows)
        columns = [column + bool(lacks_corner) for column, cell in enumerate(header.cells) if cell]
        columns = [column for column in columns if column >= first]
        names: list[str] | None = header.filled[len(header.filled) - len(columns) :]
    else:
        names = [row.cells[margin] for row in rows] if has_labels else None
        last = max(column for row in rows for column, cell in enumerate(row.cells) if cell)
        columns = list(range(first, max(last + 1, first + len(rows))))
    if not has_labels:
        rows, columns = _with_blank_users(every_row, rows, columns, header)
    if not columns:
        raise InputError("it has no matrix of numbers")
    check_limit(max(len(rows), len(columns)), MATRIX_USERS_MAX, "users in a matrix")
    if names and has_labels:
        names, columns = _without_remarks(names, columns, rows, margin)
        rows = _in_order_of(names, rows, margin)
    _check_shape(rows, columns)
    if names and len(set(names)) < len(names):
        raise InputError(
            f"line {(header or rows[0]).line}: the name {quoted(max(names, key=names.count))} stands twice"
        )
    if len(rows) != len(columns):
        raise InputError(f"line {rows[-1].line}: the matrix must be square, but has {len(rows)} rows of {len(columns)}")
    mark = "." if separator == "," else None
    return [
        [_value(row, column, column == own, whole, mark) for column in columns]
        for row, own in zip(rows, columns, strict=True)
    ], names


def _split(text: str) -> tuple[list[_Row], str]:
    declared = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    lines = [line for line in text[:20_000].split("\n") if line.strip() and not line.startswith("#")]
    used = (mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= max(len(lines), 3))
    separator = declared[1] if declared else next(used, " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows: list[_Row] = []
    try:
        for cells in reader:
            if cells and not cells[0].startswith(("#", "sep=")) and (any(cells) or len(rows) < _ROWS_MAX // 2):
                used_size = next((size for size in range(len(cells), 0, -1) if cells[size - 1]), 0)
                if len(rows) >= _ROWS_MAX or used_size > _ROWS_MAX:
                    raise InputError(f"line {reader.line_num}: a matrix has at most {MATRIX_USERS_MAX} users")
                rows.append(_Row(reader.line_num, [clean_name(cell) for cell in cells[:_ROWS_MAX]]))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    return rows, separator


def _without_notes(rows: list[_Row]) -> list[_Row]:
    """Drop the lines of words above the header, and those below the last row."""
    for number, row in enumerate(rows[:8]):
        below = {other.filled[0] for other in rows[number + 1 :] if not is_number(other.filled[0])}
        if len(below.intersection(row.filled)) > 1 and not row.has_numbers:
            rows = rows[number:]
            break
    named = {cell for row in rows[:8] if len(row.filled) > 1 for cell in row.filled}

    def is_data(row: _Row) -> bool:
        numbers = sum(is_number(cell) or cell in _NOTHING for cell in row.filled)
        return (row.has_numbers and 2 * numbers >= len(row.filled)) or (len(row.filled) == 1 and row.filled[0] in named)

    data = [number for number, row in enumerate(rows) if is_data(row)]
    if not data:
        return []
    first, size = data[0], data[-1] - data[0] + 1
    labels = {row.filled[0] for row in rows[first : first + size] if not is_number(row.filled[0])}
    above = rows[first - 1].filled if first else []
    is_header = len(above) > 1 and (bool(labels.intersection(above)) or (not labels and len(above) >= size))
    return rows[first - (is_header or (len(above) in (size, size + 1) and size > 2)) : first + size]


def _find_names(rows: list[_Row], margin: int) -> tuple[bool, bool]:
    """Whether the first row and the first column hold names."""
    top = rows[0].cells[margin + 1 :]
    side = [row.cells[margin] if margin < len(row.cells) else "" for row in rows[1:]]
    top = [cell for cell in top if cell]
    corner = rows[0].cells[margin] if margin < len(rows[0].cells) else ""

    def are_words(cells: list[str]) -> bool:
        return 2 * sum(cell not in _NOTHING and not is_number(cell) for cell in cells) > len(cells)

    if len(top) > 1 and sorted(top) == sorted(side) and len(set(top)) == len(top) and not is_number(corner):
        diagonal = ["".join(row.cells[margin + number :][:1]) for number, row in enumerate(rows)]
        if are_words(top) or any(cell not in _NOTHING for cell in diagonal):
            return True, True
        if top in ([str(number + start) for number in range(len(top))] for start in (0, 1)):
            raise InputError(f"line {rows[0].line}: these could be names or counts; put 0 or a word in the first cell")
    return are_words(top), are_words(side)


def _with_blank_users(
    every_row: list[_Row], rows: list[_Row], columns: list[int], header: _Row | None
) -> tuple[list[_Row], list[int]]:
    """Without names, a row or column of empty cells is a user only if the matrix needs it to be square."""
    lines = [
        row for row in every_row if row.line > (header.line if header else 0) and (len(row.cells) > 1 or row in rows)
    ]
    lines = [row for row in lines if row in rows or not row.filled]
    if len(lines) > len(rows) and len(rows) < len(columns) == len(lines):
        return lines, columns
    # Where zeros are written out, empty rows and columns are only a frame round the matrix.
    has_zeros = any(not cell.strip("0.,") for row in rows for cell in row.filled)
    if header is None and not has_zeros and all(len(row.cells) == len(lines) for row in lines):
        return lines, list(range(len(lines)))
    if header is None and columns[0] and all(len(row.cells) == len(rows) for row in rows):
        return rows, list(range(len(rows)))
    return rows, columns


def _without_remarks(
    names: list[str], columns: list[int], rows: list[_Row], margin: int
) -> tuple[list[str], list[int]]:
    """Drop a last column that has no row of its own and no numbers."""
    cells = [cell for row in rows for cell in row.cells[columns[-1] :][:1]]
    if len(names) != len(rows) + 1 or any(map(is_number, cells)) or any(row.cells[margin] == names[-1] for row in rows):
        return names, columns
    if not any(cells):  # It may be a user whose row is missing.
        return names, columns
    for row in rows:
        del row.cells[columns[-1] :]
    return names[:-1], columns[:-1]


def _check_shape(rows: list[_Row], columns: list[int]) -> None:
    widths = [len(row.cells) for row in rows]
    usual = max(widths, key=widths.count)
    if min(widths) <= columns[-1] and len(set(widths)) > 1:
        odd = next(row for row in rows if len(row.cells) != usual)
        raise InputError(
            f"line {odd.line}: the matrix is ragged: this row has {len(odd.cells)} cells, and others {usual}"
        )
    for row in rows:
        if len(row.cells) <= columns[-1]:
            found = len(row.cells) - columns[0]
            raise InputError(f"line {row.line}: the matrix must be square, but has {found} of {len(columns)} columns")
        for column in range(columns[0], len(row.cells)):
            if row.cells[column] and column not in columns:
                raise InputError(
                    f"line {row.line}, column {column + 1}: the matrix is ragged: no name is above this cell"
                )


def _in_order_of(names: list[str], rows: list[_Row], margin: int) -> list[_Row]:
    by_name: dict[str, _Row] = {}
    for row in rows:
        name = row.cells[margin]
        if name.casefold() in by_name or name.casefold() not in map(str.casefold, names):
            raise InputError(
                f"line {row.line}: {quoted(name)} " + ("has two rows" if name in names else "has no column")
            )
        by_name[name.casefold()] = row
    if missing := [name for name in names if name.casefold() not in by_name]:
        raise InputError(f"line {rows[-1].line}: the matrix must be square, but {quoted(missing[0])} has no row")
    return [by_name[name.casefold()] for name in names]


def _value(row: _Row, column: int, is_diagonal: bool, whole: bool, decimal_mark: str | None) -> float:
    cell = row.cells[column]
    if cell in _NOTHING or (is_diagonal and cell.casefold() in ("x", "n/a", "na")):
        return 0
    try:
        value = parse_number(cell, whole=whole, decimal_mark=decimal_mark)
        if value and is_diagonal:
            raise InputError(f"a user cannot send to itself, so the diagonal must be 0, not {quoted(cell)}")
        if value > (most := LINK_PACKETS_MAX if whole else RATE_MAX):
            raise InputError(f"{quoted(cell)} is more than the limit of {most:,.0f}")
    except InputError as error:
        raise InputError(f"line {row.line}, column {column + 1}: {error}") from None
    return value
