"""Reads measured links: capacity over time in Mahimahi's or Pensieve's format, and lists of losses.

A file first becomes a table of numbers, however it was saved. Its shape then says which kind of trace it is.
"""

import logging
import re
import stat
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...base.arrays import Bools, Bytes, Floats, Ints
from ...base.decoding import decode
from ...base.errors import InputError
from ...base.text import counted, printable

BYTES_MAX = 64_000_000
VALUES_MAX = 5_000_000
CHANCE_BYTES = 1500
"""What each line of a Mahimahi trace lets pass."""

_NUMBER_MAX = 1e13
_HEADER_LINES_MAX = 10
_CAPTURE_MARKS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\n\r\r\n\x1c")
_PCAPNG_ORDER_MARKS = (b"\x4d\x3c\x2b\x1a", b"\x1a\x2b\x3c\x4d")
_COMPRESSED_MARKS = (b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh")
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,' \xa0\u202f]\d{3})+(\.0+)?", re.ASCII)
_ERROR_CELL = r"#(?:N/A|[A-Z/0]+[!?])"
"""What a spreadsheet writes for a formula that failed. It is no comment."""
_VALUE = re.compile(rf"[-+.]?\d|{_ERROR_CELL}|(true|false|nan|inf|n/?a|null|none|-+|\?)$", re.IGNORECASE)
"""How a cell starts that is meant as a value, or marks a missing one, and so is no heading or note."""
_TIME_HEADING = re.compile(r"time|sec(ond)?s?\b|[st]$", re.IGNORECASE)
_TRUTHS = {"true": 1.0, "false": 0.0}

log = logging.getLogger("xorcast")


@dataclass(frozen=True)
class CapacityTrace:
    """Stretches of time in which bytes may pass, in order. In a Mahimahi trace, each stretch is an instant."""

    checksum: int
    """Tells traces apart, in place of their arrays."""
    starts_ms: Floats = field(compare=False, repr=False)
    ends_ms: Floats = field(compare=False, repr=False)
    """The last is the period."""
    totals: Floats = field(compare=False, repr=False)
    """The bytes that may pass before each stretch, and at last in the whole period."""


@dataclass(frozen=True)
class LossTrace:
    checksum: int
    is_lost: Bytes = field(compare=False, repr=False)


@dataclass(frozen=True)
class _Table:
    values: Floats
    """A row for each line that has numbers."""
    line_numbers: Ints

    def refuse_first(self, is_wrong: Bools, column: int, complaint: str) -> None:
        if is_wrong.any():
            row = int(is_wrong.argmax())
            raise InputError(f"line {self.line_numbers[row]:,}: {self.values[row, column]:.15g} {complaint}")


def read_capacity_trace(path: Path) -> CapacityTrace:
    try:
        table = _table(_text(path))
        columns = table.values.shape[1]
        if columns > 2:
            raise InputError(
                f"line {table.line_numbers[0]:,} has {columns:,} numbers; a trace has one to a line (Mahimahi's "
                "milliseconds) or two (Pensieve's seconds and Mbit/s)"
            )
        return _mahimahi(table) if columns == 1 else _pensieve(table)
    except InputError as error:
        raise InputError(f"trace {printable(str(path))}: {error}") from None


def read_loss_trace(path: Path) -> LossTrace:
    try:
        text = _text(path)
        if re.fullmatch(r"\s*[01]{3}[01\s]*", text):  # The digits were written with nothing between them.
            text = "\n".join("".join(text.split())[: VALUES_MAX + 1])
        table = _table(text)
        rows, columns = table.values.shape
        if rows > 1 and columns > 1:
            raise InputError(
                f"line {table.line_numbers[0]:,} has {columns:,} numbers, and a loss trace has one 0 or 1 to a line; "
                "for seconds and Mbit/s, write `trace FILE`"
            )
        table = _Table(table.values.reshape(-1, 1), table.line_numbers.repeat(columns))
        values = table.values[:, 0]
        complaint = "is neither 0 (arrives) nor 1 (lost); for a link's capacity, write `trace FILE`"
        table.refuse_first((values != 0) & (values != 1), 0, complaint)
        is_lost = values.astype(np.uint8)
        return LossTrace(zlib.crc32(is_lost.data), is_lost)
    except InputError as error:
        raise InputError(f"loss trace {printable(str(path))}: {error}") from None


def _mahimahi(table: _Table) -> CapacityTrace:
    times_ms = table.values[:, 0].copy()
    table.refuse_first(times_ms < 0, 0, "is a negative time")
    table.refuse_first(times_ms % 1 != 0, 0, "is not a whole number of milliseconds, as in Mahimahi's format")
    hint = "; for a list of losses, write `loss trace FILE`" if times_ms.max() <= 1 else ""
    table.refuse_first(np.diff(times_ms, prepend=0) < 0, 0, f"is earlier than the time before it{hint}")
    if times_ms[-1] == 0:
        raise InputError(f"line {table.line_numbers[-1]:,}: the last time is the period, so it cannot be 0{hint}")
    totals = np.arange(len(times_ms) + 1, dtype=np.float64) * CHANCE_BYTES
    return CapacityTrace(zlib.crc32(times_ms.data), times_ms, times_ms, totals)


def _pensieve(table: _Table) -> CapacityTrace:
    """As in Pensieve's simulator, a line's rate holds from the time on the line before until its own."""
    times_s, rates_mbit = table.values.T
    table.refuse_first(np.diff(times_s, prepend=times_s[0]) < 0, 0, "is earlier than the time before it")
    table.refuse_first(rates_mbit < 0, 1, "is a negative rate")
    is_numbered = len(times_s) > 4 and times_s[0] in (0, 1) and (np.diff(times_s) == 1).all()
    if is_numbered and (rates_mbit % 1 == 0).all() and (np.diff(rates_mbit) >= 0).all() and np.ptp(rates_mbit) > 100:
        raise InputError(
            f"line {table.line_numbers[0]:,}: these look like numbered rows of Mahimahi's milliseconds, and not like "
            "Pensieve's seconds and Mbit/s; remove the first column"
        )
    times_ms = (times_s - times_s[0]) * 1000
    totals = np.concatenate([[0.0], np.cumsum(np.diff(times_ms) * rates_mbit[1:] * 1000 / 8)])
    if totals[-1] < 1 or times_ms[-1] < 0.001:
        raise InputError(
            f"line {table.line_numbers[-1]:,}: nothing can pass; two columns are seconds and Mbit/s, "
            "and a rate holds from the time on the line before"
        )
    return CapacityTrace(zlib.crc32(table.values.tobytes()), times_ms[:-1], times_ms[1:], totals)


def _text(path: Path) -> str:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("this is not a regular file")
        with path.open("rb") as file:
            data = file.read(12)
            if data.startswith(_CAPTURE_MARKS) or data[8:] in _PCAPNG_ORDER_MARKS:
                raise InputError("this is a packet capture, not a trace; `xorcast emulate CAPTURE` reads those")
            if data.startswith(_COMPRESSED_MARKS):
                raise InputError("this file is compressed; unpack it first")
            if status.st_size > BYTES_MAX:
                raise InputError(f"it has {status.st_size:,} bytes, and the limit is {BYTES_MAX:,}")
            data += file.read(BYTES_MAX)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be read: {getattr(error, 'strerror', None) or error}") from None
    return decode(data, None, "save it as UTF-8")


def _table(text: str) -> _Table:
    text = text.rstrip()
    if text.count("\n") >= VALUES_MAX:
        raise InputError(f"it has over {VALUES_MAX:,} lines, which is the limit")
    is_plain = text.replace("\n", "").isdecimal() and text.isascii() and "\n\n" not in "\n" + text
    if is_plain:  # As Mahimahi writes it, which is read many times faster.
        values = np.array(text.split("\n"), np.float64).reshape(-1, 1)
        table = _Table(values, np.arange(1, len(values) + 1))
    else:
        table = _edited_table(text)
    is_huge = np.abs(table.values) > _NUMBER_MAX
    if is_huge.any():
        column = int(is_huge.argmax()) % is_huge.shape[1]
        table.refuse_first(is_huge[:, column], column, "is too large")
    return table


def _edited_table(text: str) -> _Table:
    """Read numbers past comments, empty rows, a header, quotes and any usual separator."""
    text = re.sub(rf"(?m)(?!{_ERROR_CELL})#.*|^\"?sep=.\"?$|^```.*", "", text)
    cell_pattern = _cell_pattern(text)
    values: list[float] = []
    line_numbers: list[int] = []
    header_lines = 0
    columns = 0
    headings: list[str] = []
    has_row_numbers = False
    for line_number, line in enumerate(text.split("\n"), 1):
        cells = [cell for found in cell_pattern.findall(line) if (cell := found.strip().strip("\"'").strip())]
        if not cells:
            continue
        if not values and not _VALUE.match(cells[0]) and header_lines < _HEADER_LINES_MAX:
            if any(map(_NUMBER.fullmatch, cells)):
                log.warning("Line %d of a trace was read as a heading: %s", line_number, printable(line[:60]))
            header_lines += 1
            headings = cells
            has_row_numbers = line.startswith((",", ";", "\t", '""'))  # As pandas and R write them.
            continue
        if has_row_numbers and not line.startswith((",", ";", "\t")):
            cells = cells[1:] or cells
        while headings and len(cells) > max(columns, 1) and not _VALUE.match(cells[-1]):  # A column of notes.
            cells.pop()
        if len(values) + len(cells) > 2 * VALUES_MAX:
            raise InputError(f"it has over {2 * VALUES_MAX:,} numbers, which is the limit")
        values += [_number(cell, line_number, is_alone=len(cells) == 1) for cell in cells]
        columns = columns or len(cells)
        if len(cells) != columns:
            raise InputError(
                f"line {line_number:,} has {counted(len(cells), 'number')}, but line {line_numbers[0]:,} has {columns}"
            )
        line_numbers.append(line_number)
    if not values:
        raise InputError("no line of it starts with a number" if header_lines else "it is empty")
    rows = np.array(values).reshape(-1, columns)
    is_time_second = [bool(_TIME_HEADING.match(heading)) for heading in headings] == [False, True]
    return _Table(rows[:, ::-1] if is_time_second else rows, np.array(line_numbers))


def _cell_pattern(text: str) -> re.Pattern[str]:
    """A comma parts cells, unless something else already does: then it is part of a number."""
    if re.search(r"(?m)^[-+\d.,\" ]{0,60}\d[\" ]{0,9}(;|\t[\" ]*\d)", text):
        return re.compile(r"[^;\t]+")
    if re.search(r"(?m)^ *\d+(,\d+)? +\d+,\d+ *$", text):
        return re.compile(r"[^ ]+")
    return re.compile(r'"[^"]*"|[^,;| \t]+')


def _number(cell: str, line_number: int, *, is_alone: bool) -> float:
    if _NUMBER.fullmatch(cell):
        return float(cell)
    if cell.lower() in _TRUTHS:
        return _TRUTHS[cell.lower()]
    if is_alone and _THOUSANDS.fullmatch(cell):  # A single column holds whole numbers, so this is no decimal comma.
        return float(re.sub(r"[^\d.]", "", cell))
    if _NUMBER.fullmatch(pointed := cell.replace(",", ".")):
        return float(pointed)
    raise InputError(f"line {line_number:,}: '{printable(cell[:40])}' is not a number")
