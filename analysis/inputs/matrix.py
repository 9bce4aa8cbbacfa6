"""Finds the square matrix in a CSV file, with or without names, a title, and empty rows and cells."""

from ...base.errors import InputError
from ..static.problem import MATRIX_USERS_MAX, check_limit
from .table import NOTHING, Amounts, Matrix, Row, is_total, without_totals
from .values import is_number, quoted

_ROWS_MAX = 4 * MATRIX_USERS_MAX


def read_matrix(every_row: list[Row], separator: str, *, whole: bool) -> Matrix:
    """Find the matrix: drop notes, find the names and the columns, drop totals, check the shape, read the cells.

    The numbers are counts if `whole`.
    """
    if len(every_row) > _ROWS_MAX:
        raise InputError(f"line {every_row[_ROWS_MAX].line}: a matrix has at most {MATRIX_USERS_MAX} users")
    rows = _without_notes([row for row in every_row if row.filled])
    if not rows:
        raise InputError("it has no matrix of numbers")
    margin = min(next(column for column, cell in enumerate(row.cells) if cell) for row in rows)
    _move_labels_left(rows, margin)
    has_header, has_labels = _find_names(rows, margin)
    header = rows.pop(0) if has_header else None
    if not rows:
        raise InputError("it has no matrix of numbers")
    first = margin + 1 if has_labels else margin
    if header:
        first = first if has_labels else next(column for column, cell in enumerate(header.cells) if cell)
        lacks_corner = has_labels and any(row.cells[margin] == header.cells[margin] for row in rows)
        columns = [column + 1 if lacks_corner else column for column, cell in enumerate(header.cells) if cell]
        columns = [column for column in columns if column >= first]
        headings = dict(zip(columns, header.filled[len(header.filled) - len(columns) :], strict=True))
    else:
        last = max(column for row in rows for column, cell in enumerate(row.cells) if cell)
        end = min(first + len(rows), max(len(row.cells) for row in rows))  # The last users' columns may be empty.
        headings = dict.fromkeys(range(first, max(last + 1, end)), "")
    if not has_labels:
        rows, columns = _with_blank_users(every_row, rows, list(headings), header)
        headings = {column: headings.get(column, "") for column in columns}
    if header and has_labels:
        _drop_remarks(headings, rows, margin)
    amounts = Amounts([cell for row in rows for cell in row.cells[first:]], separator, whole=whole)
    rows, columns = without_totals(rows, margin if has_labels else None, headings, amounts)
    if header:
        names: list[str] | None = [headings[column] for column in columns]
    else:
        names = [row.cells[margin] for row in rows] if has_labels else None
    if not columns:
        raise InputError("it has no matrix of numbers")
    check_limit(max(len(rows), len(columns)), MATRIX_USERS_MAX, "users in a matrix")
    if names and has_labels:
        rows = _in_order_of(names, rows, margin)
    _check_shape(rows, columns)
    if names and len(set(names)) < len(names):
        raise InputError(
            f"line {(header or rows[0]).line}: the name {quoted(max(names, key=names.count))} stands twice"
        )
    if len(rows) != len(columns):
        raise InputError(f"line {rows[-1].line}: the matrix must be square, but has {len(rows)} rows of {len(columns)}")
    try:
        return [
            [amounts.at(row, column, is_diagonal=column == own) for column in columns]
            for row, own in zip(rows, columns, strict=True)
        ], names
    except InputError as error:
        if not names and len(columns) <= 3 and "diagonal" in str(error):
            raise InputError(f"{error}; if this is an edge list, put the header from,to,count above it") from None
        raise


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop the lines of words above the header, and those below the last row."""
    for number, row in enumerate(rows[:8]):
        below = {other.filled[0] for other in rows[number + 1 :] if not is_number(other.filled[0])}
        if len(below.intersection(row.filled)) > 1 and not row.has_numbers:
            rows = rows[number:]
            break
    named = {cell for row in rows[:8] if len(row.filled) > 1 for cell in row.filled}

    def is_data(row: Row) -> bool:
        numbers = sum(is_number(cell) or cell in NOTHING for cell in row.filled)
        return (row.has_numbers and 2 * numbers >= len(row.filled)) or (len(row.filled) == 1 and row.filled[0] in named)

    data = [number for number, row in enumerate(rows) if is_data(row)]
    if not data:
        return []
    first, size = data[0], data[-1] - data[0] + 1
    labels = {row.filled[0] for row in rows[first : first + size] if not is_number(row.filled[0])}
    above = rows[first - 1].filled if first else []
    is_header = len(above) > 1 and (bool(labels.intersection(above)) or (not labels and len(above) >= size))
    has_header = is_header or (len(above) in (size, size + 1) and size > 2)
    return rows[first - 1 if has_header else first : first + size]


def _move_labels_left(rows: list[Row], margin: int) -> None:
    """If the rows' names stand in some other column, move that one to the left margin."""
    header, body = rows[0], rows[1:]
    names = {cell for cell in header.filled if not is_number(cell)}
    if len(body) < 2:
        return
    for column in range(margin, len(header.cells)):
        if len(names.intersection(row.cell(column) for row in body)) == len(body):
            for row in rows:
                row.cells.insert(margin, row.cells.pop(column))
            return


def _find_names(rows: list[Row], margin: int) -> tuple[bool, bool]:
    """Whether the first row and the first column hold names."""
    top = rows[0].cells[margin + 1 :]
    side = [row.cell(margin) for row in rows[1:]]
    top, corner = [cell for cell in top if cell], rows[0].cell(margin)
    if any(map(is_number, top)) and not is_number(corner):  # Users with numbers for names.
        top, side = ([cell for cell in cells if not is_total(cell)] for cells in (top, side))

    def are_words(cells: list[str]) -> bool:
        return 2 * sum(cell not in NOTHING and not is_number(cell) for cell in cells) > len(cells)

    if len(top) > 1 and sorted(top) == sorted(side) and len(set(top)) == len(top) and not is_number(corner):
        diagonal = ["".join(row.cells[margin + number :][:1]) for number, row in enumerate(rows)]
        if are_words(top) or any(cell not in NOTHING for cell in diagonal):
            return True, True
        if _count_up(top):
            raise InputError(f"line {rows[0].line}: these could be names or counts; put 0 or a word in the first cell")
    # pandas numbers the columns or the rows where they have no names, and may write only one of the two.
    if len(top) + 1 == len(side) and _count_up([corner, *top]) and _has_blank_diagonal(rows[1:], margin):
        return True, False
    if len(top) == len(side) + 1 and _count_up([corner, *side]) and _has_blank_diagonal(rows, margin + 1):
        return False, True
    return are_words(top), are_words(side)


def _has_blank_diagonal(rows: list[Row], first: int) -> bool:
    return all(row.is_zero(column) for column, row in enumerate(rows, first))


def _count_up(cells: list[str]) -> bool:
    return len(cells) > 1 and cells in ([str(number + start) for number in range(len(cells))] for start in (0, 1))


def _with_blank_users(
    every_row: list[Row], rows: list[Row], columns: list[int], header: Row | None
) -> tuple[list[Row], list[int]]:
    """Add the rows or columns of empty cells as users, if the matrix needs them to be square."""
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


def _drop_remarks(headings: dict[int, str], rows: list[Row], margin: int) -> None:
    """Drop a last column that has no row of its own and no numbers. An empty one may be a user whose row is missing."""
    last = max(headings, default=0)
    cells = [row.cell(last) for row in rows]
    has_row = any(row.cell(margin) == headings.get(last) for row in rows)
    if len(headings) > len(rows) and any(cells) and not any(map(is_number, cells)) and not has_row:
        del headings[last]
        for row in rows:
            del row.cells[last:]


def _check_shape(rows: list[Row], columns: list[int]) -> None:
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


def _in_order_of(names: list[str], rows: list[Row], margin: int) -> list[Row]:
    by_name: dict[str, Row] = {}
    in_any_case = {name.casefold(): name for name in names}
    for row in rows:
        label = row.cells[margin]
        name = label if label in names else in_any_case.get(label.casefold())
        if name is None or name in by_name:
            raise InputError(f"line {row.line}: {quoted(label)} " + ("has two rows" if name else "has no column"))
        by_name[name] = row
    if missing := [name for name in names if name not in by_name]:
        raise InputError(f"line {rows[-1].line}: the matrix must be square, but {quoted(missing[0])} has no row")
    return [by_name[name] for name in names]
