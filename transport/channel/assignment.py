"""Works out which user has which channel, from flags, a program's arguments and a traffic file's table."""

import re
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar

from ...base.errors import InputError
from ...base.text import listed, printable
from .channel import Channel, conditions_of
from .words import Conditions, is_first_word

Channels: TypeAlias = str | Channel | Mapping[Any, str | Channel] | None
"""Words for all users, which may begin with "NAME,...:", or words by name. A key may be a number, "a,b" or "*"."""

OTHERS = "*"

_T = TypeVar("_T")


def parse_flags(texts: Sequence[str], flag: str) -> dict[str, str]:
    """Return the words by name from a repeated flag's "[NAME,...:] WORDS". Words without names go under "*"."""
    return _by_name(map(_names_and_words, texts), flag)


def as_table(channels: Channels, flag: str) -> dict[Any, str | Channel]:
    """The channels by name, in whichever form they were given."""
    if isinstance(channels, str):
        return dict(parse_flags([channels], flag))
    if isinstance(channels, Mapping):
        return dict(channels)
    return {} if channels is None else {OTHERS: channels}


def assign(
    users: Sequence[str], channels: Channels, flag: str, *, base: Mapping[str, Conditions] = MappingProxyType({})
) -> list[Conditions | None]:
    """Return each user's conditions, or None where nothing applies.

    The first of these counts: the user's name in `channels`, "*" there, the name in `base`, and "*" there.
    """
    words = _by_known_name(as_table(channels, flag), users, flag)
    fallback = _by_known_name(base, users, "[channel]")
    parsed: dict[str, Conditions] = {}
    given: dict[str, Conditions] = {}
    for name, channel in words.items():
        try:
            if isinstance(channel, str) and channel not in parsed:
                parsed[channel] = Conditions.parse(channel)
            given[name] = parsed[channel] if isinstance(channel, str) else conditions_of(channel)
        except InputError as error:
            whose = "" if name == OTHERS else f" for {printable(name)}"
            raise InputError(f"{flag}{whose}: {error}") from None
    return [given.get(user) or given.get(OTHERS) or fallback.get(user) or fallback.get(OTHERS) for user in users]


def _names_and_words(text: str) -> tuple[list[str], str]:
    """A colon ends the names, unless it is among the words, as in a path or a pasted tc command."""
    colon = re.search(r":(\s|$)", text) or re.search(":", text)
    head = text[: colon.start()].split() if colon else []
    if not colon or (len(head) > 1 and is_first_word(head[0])):
        return [OTHERS], text.strip()
    return text[: colon.start()].split(","), text[colon.end() :].strip()


def _by_name(entries: Iterable[tuple[list[str], _T]], flag: str) -> dict[str, _T]:
    found: dict[str, _T] = {}
    for names, value in entries:
        for name in map(str.strip, names):
            if not name:
                raise InputError(f"{flag} has an empty name; write it as 'NAME,NAME: WORDS'")
            if name in found:
                whom = "all users" if name == OTHERS else f"user '{printable(name)}'"
                raise InputError(f"{flag} is given twice for {whom}; put all the words of a channel together")
            found[name] = value
    return found


def _by_known_name(table: Mapping[Any, _T], users: Sequence[str], flag: str) -> dict[str, _T]:
    known = {*users, OTHERS}
    entries = [([str(key)] if str(key) in known else str(key).split(","), value) for key, value in table.items()]
    found = _by_name(entries, flag)
    for name in found:
        if name not in known:
            raise InputError(
                f"{flag} names the user '{printable(name)}', but the users are {printable(listed(users, 10))}"
            )
    return found
