"""Stands in for the `cython` module where the loops run as plain Python. mypy takes its types from here too."""

import contextlib
from typing import Any, TypeVar

_T = TypeVar("_T")


class _NoGil(contextlib.nullcontext[None]):
    """It is used as a decorator and in `with`."""

    def __call__(self, function: _T) -> _T:
        return function


def _unchanged(definition: _T) -> _T:
    return definition


def declare(kind: Any, value: _T) -> _T:
    return value


def __getattr__(name: str) -> Any:
    """The rest is for modules that exist only in compiled form."""
    raise AttributeError(name)


compiled = False
nogil = _NoGil()
cfunc = cclass = final = _unchanged
