"""Reads a problem as papers write it: `(1|2,3),(2|1)` is a user who wants 1 and has 2 and 3, and one who wants 2."""

import re

from ...base.errors import InputError
from ...base.text import listed
from ..static.problem import USERS_MAX, Problem, check_limit
from .near_names import warn_of_near_names
from .text import clean_name, log, quoted

_USER = re.compile(r"[\s,;]*\(([^()|]*)(?:\|([^()|]*))?\)")
_NO_PACKET = ("", "-", "\u2013", "\u2205", "\u00f8", r"\emptyset", r"\varnothing")


def _plain(text: str) -> str:
    """Without comments, and the marks that come along from LaTeX or a PDF."""
    return re.sub(r"\\mid|\u2223", "|", re.sub(r"#.*|[${}]|\\[,; ]|\\q?quad", " ", text)).rstrip().rstrip(".,;")


def is_notation(text: str) -> bool:
    return re.match(r"\s*+(\([^()|]*+\)[\s,;]*+)*+\([^()|\n]*+\|", _plain(text[:20_000])) is not None


def read_notation(text: str) -> Problem:
    """The users are u1, u2, ... in the order written."""
    text, position = _plain(text), 0
    wants: dict[str, list[str]] = {}
    has: dict[str, list[str]] = {}
    while position < len(text):
        if not (match := _USER.match(text, position)):
            rest = text[position:].lstrip(",; \t\n")
            line = text.count("\n", 0, len(text) - len(rest)) + 1
            raise InputError(f"line {line}: write each user as (wants|has), not as {quoted(rest[:20])}")
        user, position = f"u{len(wants) + 1}", match.end()
        wants[user], has[user] = (
            [name for name in re.split("[ ,;]+", clean_name(side)) if name not in _NO_PACKET]
            for side in match.groups("")
        )
        check_limit(len(wants), USERS_MAX, "users")
    problem = Problem(wants=wants, has=has)
    warn_of_near_names("packets", problem.packets)
    if idle := sorted({name for names in has.values() for name in names}.difference(problem.packets)):
        log.warning("Nobody wants %s, so holding that changes nothing.", listed(map(quoted, idle), 5))
    return problem
