"""Names, counts, sizes and times as they appear in messages for people."""

from collections.abc import Iterable

_PREFIXES = ("", "k", "M", "G", "T")


def printable(text: str) -> str:
    """Escape whatever a terminal would act on, so that a peer's or a file's name stays text."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _scaled(value: float, unit: str) -> str:
    power = 0
    while abs(value) >= 999.95 and power < len(_PREFIXES) - 1:
        value /= 1000
        power += 1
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
    """Join the items. Those past the first `most` are only counted, unless there is just one of them."""
    items = list(items)
    if most is not None and len(items) > most + 1:
        items[most:] = [f"{len(items) - most:,} more"]
    return separator.join(items)


def awaited_text(count: int, names: list[str], left_s: float | None) -> str:
    """Say which `count` clients a station waits for, and for how long. It may know the names of only some."""
    shown = names[:4] if count > 5 else names
    if not names:
        who = counted(count, "more client")
    elif count > len(shown):
        who = ", ".join([*shown, f"{count - len(shown):,} more"])
    else:
        who = ", ".join(shown)
    return who if left_s is None else f"{who}, for at most {time_text(left_s)}"
