"""Makes errors name a program's arguments, where they would name a command's flags.

Errors are written once, with flags. A public class or function that is marked with `naming_arguments` rewrites those
that match its own arguments, unless a command has called it.
"""

import functools
import inspect
import re
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from .errors import XorcastError

_T = TypeVar("_T", bound=Callable[..., Any])

is_command = ContextVar("is_command", default=False)

_FLAG = re.compile(r"(?<![^ (])--([a-z]+(?:-[a-z]+)*)")
_METHODS = ("__init__", "__aenter__", "__anext__", "wait", "stay_forever", "serve_forever", "flush")


def naming_arguments(target: _T) -> _T:
    """Decorate a public function or class, so that its errors say `hold_ms` where a command says --hold."""
    if not isinstance(target, type):
        return cast(_T, _wrapped(target, target))
    for name in _METHODS:
        if name in vars(target):
            setattr(target, name, _wrapped(getattr(target, name), target))
    return cast(_T, target)


def _wrapped(function: Callable[..., Any], owner: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except XorcastError as error:
            _replace_flags(error, owner)
            raise

    @functools.wraps(function)
    async def call_async(*arguments: Any, **options: Any) -> Any:
        try:
            return await function(*arguments, **options)
        except XorcastError as error:
            _replace_flags(error, owner)
            raise

    return call_async if inspect.iscoroutinefunction(function) else call


def _replace_flags(error: XorcastError, owner: Callable[..., Any]) -> None:
    """A flag stands for the argument of its name, which may also say its unit: `--hold` for `hold_ms`."""
    if is_command.get():
        return
    names = {re.sub(r"_m?s$", "", name).replace("_", "-"): name for name in inspect.signature(owner).parameters}
    error.args = (_FLAG.sub(lambda flag: f"`{names[flag[1]]}`" if flag[1] in names else flag[0], str(error)),)
