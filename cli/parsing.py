"""Reads what people type after a flag: sizes, rates, ports and lists of names."""

import re
from decimal import Decimal

from ..base.decoding import decode
from ..base.errors import InputError
from ..base.text import printable

_NAMES_FILE_SIZE_MAX = 1 << 20


def _power(prefix: str) -> int:
    return " KMGT".index(prefix.upper() or " ")


def parse_rate(text: str) -> float:
    """Read bits a second, such as `200M`, `1.5G` or `200 Mbit/s`."""
    match = re.fullmatch(r"(\d+\.?\d*(?:[eE]\d{1,2})?|\.\d+)\s*([kKmMgGtT]?)(?:bit(?:/s)?|bps|b/s)?", text.strip())
    if not match:
        raise InputError(f"'{printable(text)}' is not a rate; write bits a second, such as 200M or 1.5G")
    return float(match[1]) * float(1000 ** _power(match[2]))


def parse_rates(text: str) -> list[float]:
    """Read the factors of a sweep, such as `0.4,0.5`."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--rate takes numbers, such as 0.4,0.5, not '{printable(text)}'") from None


def parse_count(text: str, flag: str) -> int:
    """Read a whole number, such as `5000000`, `5M`, `5e6` or `5MiB`."""
    match = re.fullmatch(r"(\d{1,18}\.?\d*(?:[eE]\d{1,2})?)\s*([kKmMgGtT]?)(i?)B?", text.strip().replace("_", ""))
    count = Decimal(match[1]) * (1024 if match[3] else 1000) ** _power(match[2]) if match else None
    if count is None or count != int(count):
        raise InputError(f"{flag} takes a whole number, such as 5000 or 5M, not '{printable(text)}'")
    return int(count)


def parse_listener(text: str, flag: str) -> tuple[str, int]:
    """Read `[ADDRESS:]PORT`. The address is loopback unless it is given."""
    match = re.fullmatch(r"(?:\[?(.+?)\]?:)?(\d{1,5})", text)
    if not match or not 0 < int(match[2]) < 65536 or not text.isascii() or not text.isprintable():
        raise InputError(f"{flag} takes PORT or ADDRESS:PORT, not '{printable(text)}'")
    return match[1] or "127.0.0.1", int(match[2])


def parse_names(text: str) -> list[str]:
    """Read `NAME,...`, or `@FILE`. In a file, names may also be on lines of their own, and `#` starts a comment."""
    place = "--expect"
    if text.startswith("@"):
        place = f"'{printable(text[1:])}'"
        text = re.sub(r"(?m)^sep=.$|(^|\s)#.*", "", _read_names_file(text[1:], place))
    cells = (cell.replace("\u200b", "").strip().strip("\"'").strip() for cell in re.split(r"[,;\t\n]", text))
    names = list(dict.fromkeys(filter(None, cells)))
    if not names:
        raise InputError(f"{place} has no names; separate them by commas, or put each on a line")
    return names


def _read_names_file(path: str, place: str) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(_NAMES_FILE_SIZE_MAX + 1)
        if len(data) > _NAMES_FILE_SIZE_MAX:
            raise InputError("it is over the limit of 1 MiB")
        return decode(data, None, remedy="save it as UTF-8")
    except (OSError, InputError) as error:
        raise InputError(f"cannot read the names in {place}: {getattr(error, 'strerror', None) or error}") from None
