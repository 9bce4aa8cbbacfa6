"""Reads JSON and TOML into values that know their place, so that an error can name it, and finds a matrix there."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ...base.errors import InputError
from ...base.text import printable
from ..static.problem import MATRIX_USERS_MAX, check_limit
from .edges import read_edges
from .table import Amounts, Matrix, Row
from .values import clean_name, parse_number, quoted

_TOML_SIZE_MAX = 4 << 20
# The second of each pair is from pandas' `to_json(orient="split")`.
_ROWS_KEYS = ("matrix", "data")
_NAMES_KEYS = ("users", "columns")


def with_plain_spaces(text: str) -> str:
    """Replace the other spaces of web pages and word processors, as JSON and TOML allow only the plain one."""
    return re.sub("[\u00a0\u2000-\u200a\u202f\u205f\u3000]", " ", text.replace("\u200b", ""))


class _Pairs(list[tuple[str, Any]]):
    """A JSON object, with any repeated keys still in it."""


def _json_of(text: str) -> Any:
    """JSON, with the comments and trailing commas that people add by hand."""
    try:
        return json.loads(text, object_pairs_hook=_Pairs, strict=False)
    except json.JSONDecodeError:
        if len(text) > _TOML_SIZE_MAX:
            raise
    for extra in (r"//.*|/\*(?s:.*?)(?:\*/|\Z)", r",(?=\s*+[]}])"):
        # Blanking them keeps the lines and columns of any other mistake.
        text = re.sub(rf'("(?:[^"\\]|\\.)*+"?)|{extra}', lambda match: match[1] or re.sub(".", " ", match[0]), text)
    return json.loads(text, object_pairs_hook=_Pairs, strict=False)


def _find(name: str, text: str, start: int, *, is_key: bool) -> re.Match[str] | None:
    """The next place of a name. A key is first sought where it has a value or heads a table, not within a value."""
    word = rf"(?<![\w-]){re.escape(name)}(?![\w-])"
    as_key = rf"""{word}["']?[ \t]*[=:]|^[ \t]*\[*[ \t]*{word}[ \t]*[].]|\.["']?{word}["']?\]"""
    found = re.compile(as_key, re.MULTILINE).search(text, start) if is_key else None
    return found or re.compile(word).search(text, start)


@dataclass(frozen=True)
class Node:
    """A value of a JSON or TOML document, with the document's text and the keys and indexes that lead to it."""

    value: Any
    text: str
    path: tuple[str | int, ...] = ()

    @staticmethod
    def parse(text: str, *, is_json: bool) -> "Node":
        if not is_json and len(text) > _TOML_SIZE_MAX:
            raise InputError(f"a TOML file has at most {_TOML_SIZE_MAX >> 20} MiB; JSON may be larger")
        try:
            return Node(_json_of(text) if is_json else tomllib.loads(text), text)
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}, column {error.colno}: this is not JSON: {error.msg}") from None
        except RecursionError:
            raise InputError("it is nested too deeply") from None
        except ValueError as error:
            hint = "; write decimals with a point" if re.search(r"= *\d+,\d", text) else ""
            raise InputError(f"this is not {'JSON' if is_json else 'TOML'}: {printable(str(error))}{hint}") from None

    def error(self, cause: object, token: str | None = None) -> InputError:
        """Say what is wrong here, or at `token` within."""
        place = "".join(f" {part + 1}" if isinstance(part, int) else f".{part[:60]}" for part in self.path)[1:]
        parts = [self._line(token), printable(place)]
        return InputError(": ".join(filter(None, [", ".join(filter(None, parts)), str(cause)])))

    def _line(self, token: str | None) -> str:
        """This value's line, as words. The parsers keep no positions, so it looks for the path's parts in turn."""
        path = [*self.path, *([token] if token else [])]
        text = re.sub(r"^[ \t]*(#|//).*", "", self.text, flags=re.MULTILINE)
        position, last = 0, ""
        for depth, part in enumerate(path):
            if isinstance(part, int):
                tables = [match.start() for match in re.finditer(rf"\[\[\s*{re.escape(last)}", text)]
                starts = tables or [position + match.start() for match in re.finditer("{", text[position:])]
                if part >= len(starts):
                    return ""
                position = starts[part]
            elif found := _find(part, text, position, is_key=depth < len(self.path)):
                position, last = found.start(), part
            else:
                return ""
        line = text.count("\n", 0, position) + 1
        return f"line {line}" if path else ""

    @property
    def is_table(self) -> bool:
        return isinstance(self.value, dict | _Pairs)

    def table(self, keys: Sequence[str] | None = None) -> dict[str, "Node"]:
        """The entries, whose keys are names unless `keys` lists those allowed."""
        if not self.is_table:
            raise self.error("a table of keys and values belongs here")
        entries: dict[str, Node] = {}
        for written, value in self.value.items() if isinstance(self.value, dict) else self.value:
            key = clean_name(written) if keys is None else re.sub("[- ]", "_", clean_name(written).lower())
            if keys is not None and key not in keys:
                near = difflib.get_close_matches(key[:60], keys, 1)
                advice = f"did you mean '{near[0]}'?" if near else f"the keys here are {', '.join(keys)}"
                raise self.error(f"{quoted(written)} is not a key; {advice}", written)
            if key in entries or not key:
                raise self.error(f"{quoted(written)} stands twice" if key else "a name is empty", written)
            entries[key] = Node(value, self.text, (*self.path, written))
        return entries

    def without(self, key: str) -> tuple["Node", "Node | None"]:
        """This value without the entry for `key`, and that entry, if it is a table that has one."""
        if not self.is_table:
            return self, None
        pairs = list(self.value.items() if isinstance(self.value, dict) else self.value)
        taken = [(written, value) for written, value in pairs if clean_name(written).lower() == key]
        if not taken:
            return self, None
        written, value = taken[-1]
        if len(taken) > 1:
            raise self.error(f"{quoted(written)} stands twice", written)
        rest = _Pairs(pair for pair in pairs if pair[0] != written)
        return Node(rest, self.text, self.path), Node(value, self.text, (*self.path, written))

    @property
    def is_list(self) -> bool:
        return isinstance(self.value, list) and not isinstance(self.value, _Pairs)

    def items(self) -> Iterator["Node"]:
        if not self.is_list:
            raise self.error(f"a list belongs here, such as [[{self.path[-1]}]] tables")
        return (Node(value, self.text, (*self.path, number)) for number, value in enumerate(self.value))

    def names(self) -> list[str]:
        """A list of names or numbers, or a single one."""
        if self.value is None:
            return []
        values = self.value if self.is_list else [self.value]
        if not set(map(type, values)) <= {str, int} or (not self.is_list and "," in str(self.value)):
            raise self.error('a list of names belongs here, such as ["A", "B"]')
        cleaned = {value: clean_name(str(value)) for value in values}
        return [name for name in cleaned.values() if name]

    def number(self, *, whole: bool = False) -> float:
        try:
            is_plain = not isinstance(self.value, str) or not (whole or "," in self.value)
            return parse_number(clean_name(str(self.value)), whole=whole, decimal_mark="." if is_plain else None)
        except InputError as error:
            raise self.error(error) from None


def has_matrix(root: Node) -> bool:
    if root.is_list:
        return True
    entries = root.table()
    if len(entries) > 1 and all(node.is_table and node.table().keys() == entries.keys() for node in entries.values()):
        raise InputError('either level of names could be the senders; write a list of rows, as orient="split" does')
    return any(key.lower() in _ROWS_KEYS for key in entries)


def read_arrays(root: Node, *, whole: bool) -> Matrix:
    """Read a matrix that is a list of rows, alone or with its users' names. The numbers are counts if `whole`."""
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
