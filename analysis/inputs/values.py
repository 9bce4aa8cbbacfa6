"""Names and numbers as people and spreadsheets write them, with warnings where they may have been misread."""

import logging
import re
import unicodedata
from collections.abc import Iterable

from ...base.errors import InputError
from ...base.text import printable

log = logging.getLogger("xorcast")
_WARNINGS_MAX = 5
_NUMBER = re.compile(r"([-+]?)(\d[\d.,' ]{0,40}|[.,]\d{1,40})([eE][-+]?\d{1,3})?(?: ?(%)|/([1-9]\d{0,20}))?")
_DOUBTFUL = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def clean_name(text: str) -> str:
    """The same name for the same letters, however they were typed or padded."""
    return unicodedata.normalize("NFC", " ".join(text.replace("\u200b", "").split()))


def quoted(text: object) -> str:
    shown = str(text)
    return f"'{printable(shown[:60])}{'...' if len(shown) > 60 else ''}'"


def warn_of_near_names(what: str, names: Iterable[str], idle: Iterable[str] = ()) -> None:
    """Warn of names that are probably one name typed in two ways, since each is read as a name of its own.

    A name that is only among `idle` has no effect on the result, so there two swapped letters count as near too.
    """
    used = dict.fromkeys(names)
    first: dict[str, str] = {}
    pairs = [(other, name) for name in used if (other := first.setdefault(_folded(name), name)) != name]
    for name in dict.fromkeys(idle):
        if name not in used:
            pairs += [(first[key], name) for key in _with_swaps(_folded(name)) if key in first][:1]
    for pair in pairs[:_WARNINGS_MAX]:
        log.warning("%s and %s were read as two %s. If they are one, spell them alike.", *map(quoted, pair), what)
    if len(pairs) > _WARNINGS_MAX:
        log.warning("So were %d more pairs of names.", len(pairs) - _WARNINGS_MAX)


def _folded(name: str) -> str:
    """The name without case, accents, and the spaces and marks that do not part two numbers."""
    return re.sub(r"[\u0300-\u036f]|(?<!\d)[-_ .,]|[-_ .,](?!\d)", "", unicodedata.normalize("NFKD", name.casefold()))


def _with_swaps(name: str) -> list[str]:
    if not 3 < len(name) < 30:
        return [name]
    places = [place for place in range(len(name) - 1) if name[place : place + 2].isalpha()]
    return [name, *(name[:place] + name[place + 1] + name[place] + name[place + 2 :] for place in places)]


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
