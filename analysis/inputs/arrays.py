"""Reads a matrix that is written as JSON or TOML: a list of rows, alone or with its users' names."""

from ...base.errors import InputError
from ..static.problem import MATRIX_USERS_MAX, check_limit
from .document import Node
from .edges import read_edges
from .table import Amounts, Matrix, Row
from .text import clean_name

# The second of each pair is from pandas' `to_json(orient="split")`.
_ROWS_KEYS, _NAMES_KEYS = ("matrix", "data"), ("users", "columns")


def has_matrix(root: Node) -> bool:
    if root.is_list:
        return True
    entries = root.table()
    if len(entries) > 1 and all(node.is_table and node.table().keys() == entries.keys() for node in entries.values()):
        raise InputError('either level of names could be the senders; write a list of rows, as orient="split" does')
    return any(key.lower() in _ROWS_KEYS for key in entries)


def read_arrays(root: Node, *, whole: bool) -> Matrix:
    """The numbers are counts if `whole`."""
    names, body = None, root
    if not root.is_list:
        entries = root.table([*_ROWS_KEYS, *_NAMES_KEYS, "index", "note", "answers", "version"])
        body = next(entries[key] for key in _ROWS_KEYS if key in entries)
        names = next((entries[key].names() for key in _NAMES_KEYS if key in entries), None)
        if "index" in entries and (index := entries["index"].names()) != names and not "".join(index).isdigit():
            raise entries["index"].error("the rows must have the columns' names, in their order")
    check_limit(len(body.value) if body.is_list else 0, MATRIX_USERS_MAX**2, "rows")
    if not all(row.is_list for row in body.items()):
        raise InputError('a matrix is a list of rows, such as [[0, 2], [1, 0]]; users go under {"users": {...}}')
    rows = [Row(number, list(map(_text_of, row))) for number, row in enumerate(body.value, 1)]
    if body.value and all(row and isinstance(row[0], str) for row in body.value):
        try:
            if edges := read_edges(rows, ",", whole=whole):
                return edges
        except InputError as error:
            raise InputError(str(error).replace("line", "row", 1)) from None
    check_limit(len(rows), MATRIX_USERS_MAX, "users in a matrix")
    amounts = Amounts([], ",", whole=whole)
    matrix: list[list[float]] = [[] for _ in rows]
    for row, values in zip(rows, matrix, strict=True):
        if len(row.cells) != len(rows):
            raise InputError(f"row {row.line}: the matrix must be square, but has {len(rows)} rows of {len(row.cells)}")
        for column, cell in enumerate(row.cells, 1):
            try:
                values.append(amounts.read(cell, is_diagonal=column == row.line))
            except InputError as error:
                raise InputError(f"row {row.line}, column {column}: {error}") from None
    return matrix, names


def _text_of(value: object) -> str:
    return "" if value is None else clean_name(str(value))
