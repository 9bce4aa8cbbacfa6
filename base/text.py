"""Names, counts, sizes and times as they appear in messages for people."""

from collections.abc import Iterable

_PREFIXES = ("", "k", "M", "G", "T")


def printable(text: str) -> str:
    """Escape whatever a terminal would act on, so that a peer's or a file's name stays text."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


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


def listed(items: Iterable[str], most: int | None, separator: str = ", ") -> str:
    items = list(items)
    hidden = len(items[most:]) if most is not None and len(items) > most + 1 else 0
    return separator.join([*items[:most], f"{hidden:,} more"] if hidden else items)


def awaited_text(count: int, names: list[str], left_s: float | None) -> str:
    """What follows "waiting for"."""
    shown = names[:4] if count > 5 else names
    who = listed([*shown, *([f"{count - len(shown):,} more"] if count > len(shown) else [])], None)
    who = who if names else counted(count, "more client")
    return who if left_s is None else f"{who}, for at most {time_text(left_s)}"
