"""Reads and writes sizes, rates and times for people."""

import re
from decimal import Decimal

from ..codec.errors import InputError, printable

_PREFIXES = ("", "k", "M", "G", "T")


def parse_rate(text: str) -> float:
    """Read bits a second, such as `200M`, `1.5G` or `200 Mbit/s`."""
    match = re.fullmatch(r"(\d+\.?\d*(?:[eE]\d{1,2})?|\.\d+)\s*([kKmMgGtT]?)(?:bit(?:/s)?|bps|b/s)?", text.strip())
    if not match:
        raise InputError(f"'{printable(text)}' is not a rate; write bits a second, such as 200M or 1.5G")
    return float(match[1]) * float(1000 ** " KMGT".index(match[2].upper() or " "))


def parse_count(text: str, flag: str) -> int:
    """Read a whole number, such as `5000000`, `5M` or `5e6`."""
    match = re.fullmatch(r"(\d{1,18}\.?\d*(?:[eE]\d{1,2})?)\s*([kKmMgGtT]?)B?", text.strip().replace("_", ""))
    count = Decimal(match[1]) * 1000 ** " KMGT".index(match[2].upper() or " ") if match else None
    if count is None or count != int(count):
        raise InputError(f"{flag} takes a whole number, such as 5000 or 5M, not '{printable(text)}'")
    return int(count)


def _scaled(value: float, unit: str) -> str:
    power = 0
    while abs(value) >= 999.95 and power < len(_PREFIXES) - 1:
        value, power = value / 1000, power + 1
    return f"{value:.{1 if power else 0}f} {_PREFIXES[power]}{unit}"


def size_text(size: float) -> str:
    return _scaled(size, "B")


def rate_text(bits_per_s: float) -> str:
    return _scaled(bits_per_s, "bit/s")


def time_text(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}" if minutes >= 60 else f"{minutes}:{second:02}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
