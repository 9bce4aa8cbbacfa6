"""Reads numbers as spreadsheets write them."""

import re
import unicodedata

from ...base.errors import InputError
from .text import log, quoted

_NUMBER = re.compile(r"([-+]?)(\d[\d.,' ]{0,40}|[.,]\d{1,40})([eE][-+]?\d{1,3})?(?: ?(%)|/([1-9]\d{0,20}))?")
_DOUBTFUL = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def _match(text: str) -> re.Match[str] | None:
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'").lstrip("'")
    return _NUMBER.fullmatch(f"-{plain[1:-1]}" if plain[:1] + plain[-1:] == "()" else plain)


def is_number(text: str) -> bool:
    return _match(text) is not None


def decimal_mark_of(cells: list[str], *, usual: str | None, whole: bool) -> str | None:
    """The mark that settles whether `1,200` is 1200 or 1.2: the one that the other cells use, or else the `usual`."""
    numbers = [match[2] for match in map(_match, cells) if match]
    doubtful = [digits for digits in numbers if _DOUBTFUL.fullmatch(digits)]
    shown = set()
    for digits in set(numbers).difference(doubtful):
        if marks := re.findall("[.,]", digits):
            shown.add(marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], ""))
    if len(shown) == 1:
        return shown.pop()
    if usual or whole or not doubtful or any(len(digits) > 1 and digits.isdigit() for digits in numbers):
        return usual
    mark = doubtful[0][-4]  # Among small rates, three decimals are likelier than thousands.
    log.warning("'%s' was read as %g. If it means thousands, drop the '%s'.", doubtful[0], _decimal(doubtful[0]), mark)
    return mark


def _decimal(digits: str) -> float:
    return float(digits.replace(",", "."))


def parse_number(text: str, *, whole: bool, decimal_mark: str | None = None) -> float:
    """Read a rate, or a count if `whole`. `decimal_mark` is the file's own, where that is certain."""
    if not (match := _match(text)):
        raise InputError(f"{quoted(text)} is not a number")
    sign, digits, exponent, percent, divisor = match.groups("")
    marks = re.sub(r"\d", "", digits)
    point = marks[-1] if marks[-1:] in (".", ",") and marks.count(marks[-1]) == 1 else None
    if point and not exponent and _DOUBTFUL.fullmatch(digits):
        if decimal_mark is None:
            either = f"{digits.replace(point, '')} or {_decimal(digits):g}"
            raise InputError(f"{quoted(text)} could be {either}; drop the separator, or add a fourth decimal")
        point = point if point == decimal_mark else None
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
