"""Reads the names of expected clients."""

import re

from ..base.decoding import decode
from ..base.errors import InputError
from ..base.text import printable

_FILE_SIZE_MAX = 1 << 20


def parse_names(text: str) -> list[str]:
    """Read `NAME,...`, or `@FILE`. In a file, names may also be on lines of their own, and `#` starts a comment."""
    place = "--expect"
    if text.startswith("@"):
        place = f"'{printable(text[1:])}'"
        text = re.sub(r"(?m)^sep=.$|(^|\s)#.*", "", _read(text[1:], place))
    cells = (cell.replace("\u200b", "").strip().strip("\"'").strip() for cell in re.split(r"[,;\t\n]", text))
    if not (names := list(dict.fromkeys(filter(None, cells)))):
        raise InputError(f"{place} has no names; separate them by commas, or put each on a line")
    return names


def _read(path: str, place: str) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(_FILE_SIZE_MAX + 1)
        if len(data) > _FILE_SIZE_MAX:
            raise InputError("it is over the limit of 1 MiB")
        return decode(data, None, remedy="save it as UTF-8")
    except (OSError, InputError) as error:
        raise InputError(f"cannot read the names in {place}: {getattr(error, 'strerror', None) or error}") from None
