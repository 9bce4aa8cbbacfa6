"""Reads an edge list: a row for each link of a matrix, with its sender, its recipient and perhaps an amount."""

import re

from ...base.errors import InputError
from ..static.problem import MATRIX_USERS_MAX, check_limit
from .table import NOTHING, Amounts, Matrix, Row, is_total
from .values import is_number, log, quoted

_HEADINGS = (
    {"from", "source", "src", "sender"},
    {"to", "target", "dst", "dest", "destination", "recipient", "receiver"},
    {"count", "packets", "weight", "rate", "amount", "value"},
)
_NETWORKX_DATA = re.compile(r"\{(?:'weight': ?(.*))?\}")


def read_edges(every_row: list[Row], separator: str, *, whole: bool) -> Matrix | None:
    """Return the matrix, or None if the rows are no edge list. A link without an amount counts 1; repeats add up."""
    rows = [row for row in every_row if row.filled]
    if not (links := _under_headings(rows) or _without_headings(rows)):
        return None
    names = list(dict.fromkeys(name for link in links for name in link.cells[:2]))
    check_limit(len(names), MATRIX_USERS_MAX, "users in an edge list")
    amounts = Amounts([link.cells[2] for link in links], separator, whole=whole)
    matrix = {sender: dict.fromkeys(names, 0.0) for sender in names}
    for link in links:
        sender, recipient, amount = link.cells
        try:
            if not (sender and recipient):
                raise InputError("a link needs a sender and a recipient")
            if (value := amounts.read(amount)) and sender == recipient:
                raise InputError(f"{quoted(sender)} cannot send to itself")
        except InputError as error:
            raise InputError(f"line {link.line}: {error}") from None
        matrix[sender][recipient] += value
    return [list(row.values()) for row in matrix.values()], names


def _under_headings(rows: list[Row]) -> list[Row]:
    for number, header in enumerate(rows[:8]):
        words = [cell.casefold() for cell in header.cells]
        sender, recipient, amount = (next((n for n, w in enumerate(words) if w in known), None) for known in _HEADINGS)
        if sender is None or recipient is None:
            continue
        others = [column for column, word in enumerate(words) if word and column not in (sender, recipient)]
        # Notes below the table have one cell, which is not a user's name.
        body = rows[number + 1 :]
        named = {cell for row in body if len(row.filled) > 1 for cell in row.filled}
        while body and len(body[-1].filled) == 1 and body[-1].filled[0] not in named:
            body.pop()
        body = [row for row in body if (row.cell(sender) and row.cell(recipient)) or not is_total(row.filled[0])]
        is_square = len(body) == len(words) and all(row.is_zero(column) for column, row in enumerate(body))
        if is_square or any(row.cell(0).casefold() == words[recipient] for row in body):
            return []  # A matrix, with users who are called so.
        if amount is None and len(others) > 1:
            raise InputError(f"line {header.line}: which column has the amounts? Call it 'count' or 'rate'")
        amount = others[0] if amount is None and others else amount
        if long := next((row for row in body if any(row.cells[len(words) :])), None):
            raise InputError(f"line {long.line}: this row has more cells than the header")
        return [
            Row(r.line, [r.cell(sender), r.cell(recipient), "1" if amount is None else r.cell(amount)]) for r in body
        ]
    return []


def _without_headings(rows: list[Row]) -> list[Row]:
    links = [Row(row.line, _link_in(row.cells)) for row in rows]
    if len(links) > 1 and links[0].cells[2:] and not any(map(is_number, links[0].cells)):
        del links[0]  # Headings in other words.
    if not links or any(len(link.cells) != 3 or link.cells[0] == link.cells[1] for link in links):
        return []
    ends = [name for link in links for name in link.cells[:2]]
    if any(name in NOTHING for name in ends):
        return []
    if not any(map(is_number, ends)):
        return links if len(links) > 1 or is_number(rows[0].filled[-1]) else []
    # With numbers for names, it must not look like a matrix, even one that has a mistake.
    width = max(len(row.filled) for row in rows)
    is_marked = any("->" in row.cells or row.filled[-1].endswith("}") for row in rows)
    zeros = max(sum(row.is_zero(column) for column, row in enumerate(rows[top : top + width])) for top in (0, 1))
    is_long = len(rows) > width + 1 or (len(rows) > width and zeros < 2)
    if not all(map(str.isdigit, ends)) or len(links) < len(rows) or not (is_marked or is_long):
        return []
    if not is_marked:
        log.warning("The file is no square matrix, and was read as an edge list.")
    return links


def _link_in(cells: list[str]) -> list[str]:
    """A row's cells as sender, recipient and amount, if it has that form."""
    cells = [cell for cell in cells if cell != "->"]
    while cells and not cells[-1]:
        cells.pop()
    if data := _NETWORKX_DATA.fullmatch(" ".join(cells[2:])):
        return [*cells[:2], data[1] or "1"]
    return [*cells, "1"] if len(cells) == 2 else cells
