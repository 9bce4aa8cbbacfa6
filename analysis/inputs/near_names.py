"""Warns of names that are probably one name typed in two ways, since each is read as a name of its own."""

import re
import unicodedata
from collections.abc import Iterable

from .text import log, quoted

_WARNINGS_MAX = 5


def warn_of_near_names(what: str, names: Iterable[str], idle: Iterable[str] = ()) -> None:
    """A name that is only among `idle` has no effect on the result, so there two swapped letters count as near too."""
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
    """Without case, accents, and the spaces and marks that do not part two numbers."""
    return re.sub(r"[\u0300-\u036f]|(?<!\d)[-_ .,]|[-_ .,](?!\d)", "", unicodedata.normalize("NFKD", name.casefold()))


def _with_swaps(name: str) -> list[str]:
    places = (
        [place for place in range(len(name) - 1) if name[place : place + 2].isalpha()] if 3 < len(name) < 30 else []
    )
    return [name, *(name[:place] + name[place + 1] + name[place] + name[place + 2 :] for place in places)]
