"""Reads numbers as spreadsheets write them."""

import re
import unicodedata

from ...base.errors import InputError
from .text import quoted

_NUMBER = re.compile(r"([-+]?)(\d[\d.,' ]{0,40}|[.,]\d{1,40})([eE][-+]?\d{1,3})?(?: ?(%)|/([1-9]\d{0,20}))?")


def _match(text: str) -> re.Match[str] | None:
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'").lstrip("'")
    return _NUMBER.fullmatch(f"-{plain[1:-1]}" if plain[:1] + plain[-1:] == "()" else plain)


def is_number(text: str) -> bool:
    return _match(text) is not None


def parse_number(text: str, *, whole: bool, decimal_mark: str | None = None) -> float:
    """Read a rate, or a count if `whole`. `decimal_mark` is the file's own, where that is certain."""
    if not (match := _match(text)):
        raise InputError(f"{quoted(text)} is not a number")
    sign, digits, exponent, percent, divisor = match.groups("")
    marks = re.sub(r"\d", "", digits)
    point = marks[-1] if marks[-1:] in (".", ",") and marks.count(marks[-1]) == 1 else None
    if point and not exponent and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
        if whole and decimal_mark is None:
            either = f"{digits.replace(point, '')} or {float(digits.replace(',', '.')):g}"
            raise InputError(f"{quoted(text)} could be {either}; write it without a separator")
        point = None if whole and point != decimal_mark else point
    integer, _, fraction = digits.rpartition(point) if point else (digits, "", "")
    if not re.fullmatch(r"\d*|\d{1,3}(\D\d{2,3})*\D\d{3}", integer) or not re.fullmatch(r"\d*", fraction):
        raise InputError(f"{quoted(text)} is not a number")
    plain = re.sub(r"\D", "", integer)
    value = float(f"{plain or 0}.{fraction}{exponent}") / (100 if percent else int(divisor or 1))
    if sign == "-" and value:
        raise InputError(f"a {'count' if whole else 'rate'} cannot be negative, as {quoted(text)} is")
    if whole and not value.is_integer():
        raise InputError(f"{quoted(text)} is not a whole number of packets")
    return value
