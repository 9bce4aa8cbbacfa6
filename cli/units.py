"""Reads the sizes and rates that people type."""

import re
from decimal import Decimal

from ..base.errors import InputError
from ..base.text import printable


def _power(prefix: str) -> int:
    return " KMGT".index(prefix.upper() or " ")


def parse_rate(text: str) -> float:
    """Read bits a second, such as `200M`, `1.5G` or `200 Mbit/s`."""
    match = re.fullmatch(r"(\d+\.?\d*(?:[eE]\d{1,2})?|\.\d+)\s*([kKmMgGtT]?)(?:bit(?:/s)?|bps|b/s)?", text.strip())
    if not match:
        raise InputError(f"'{printable(text)}' is not a rate; write bits a second, such as 200M or 1.5G")
    return float(match[1]) * float(1000 ** _power(match[2]))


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
