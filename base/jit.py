"""Compiles the per-packet loops with numba, on first use, so that importing them costs nothing."""

import functools
import logging
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R")

log = logging.getLogger("xorcast.codec")

_lock = threading.Lock()
_loaders: list[tuple[str, Callable[[], object]]] = []
_unregistered: list[tuple[Callable[..., Any], str | None]] = []


def kernel(signature: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Mark a function that Python calls. It runs compiled, and without the interpreter lock.

    Like a helper, one that returns nothing cannot allocate.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        load = functools.cache(lambda: _compile(function, signature))
        _loaders.append((function.__module__, load))

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            return load()(*args, **kwargs)

        return call

    return decorate


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that kernels call. It cannot allocate arrays, and so need not count references to them."""
    _unregistered.append((function, None))
    return function


def c_function(name: str) -> Callable[[int, int, int, int], int]:
    """A C library function of four integer or pointer arguments, for kernels to call."""

    def placeholder(a: int, b: int, c: int, d: int) -> int:
        raise TypeError(f"only a kernel can call {name}")

    placeholder.__qualname__ = name
    _unregistered.append((placeholder, name))
    return placeholder


def load_kernels(*packages: str) -> None:
    """Load the imported kernels, of all modules or of these, so that compiling never stalls a timed job."""
    for module, load in _loaders:
        if module.startswith(packages or ""):
            load()


def _compile(function: Callable[P, R], signature: str) -> Callable[P, R]:
    with _lock:
        import numba

        while _unregistered:
            _register(*_unregistered.pop())
        # numba's cache watches only the kernel's own file. The name makes it watch the helpers' files too.
        sources = b"".join(Path(file).read_bytes() for file in sorted(_source_files(function)))
        function.__qualname__ += f"_{zlib.crc32(sources):08x}"
        if cached := _from_cache(function, signature):
            return cached
        _announce_compiling()
        options = {"nogil": True, "_nrt": not signature.startswith("void")}
        try:
            compiled: Callable[P, R] = numba.njit(signature, cache=True, **options)(function)
        except (RuntimeError, OSError):  # There is no folder to keep the cache in, or it is full.
            compiled = numba.njit(signature, **options)(function)
        return compiled


@functools.cache
def _announce_compiling() -> None:
    log.info("Compiling the packet loops, once for this installation")


def _from_cache(function: Callable[P, R], signature: str) -> Callable[P, R] | None:
    """numba's own way first loads its whole compiler, which more than doubles a client's start."""
    import numba

    try:  # These names are not public. If they change, numba's own way still works.
        from numba.core.runtime import rtsys

        dispatcher = numba.njit(nogil=True, cache=True)(function)
        rtsys.initialize(dispatcher.targetctx)
        dispatcher.add_overload(dispatcher._cache._load_overload(signature, dispatcher.targetctx))
        dispatcher.disable_compile()
    except Exception:
        return None
    return cast(Callable[P, R], dispatcher)


def _source_files(function: Callable[..., Any]) -> set[str]:
    called = (function.__globals__.get(name) for name in function.__code__.co_names)
    files = [_source_files(callee) for callee in called if isinstance(callee, FunctionType)]
    return {function.__code__.co_filename}.union(*files)


def _register(function: Callable[..., Any], c_name: str | None) -> None:
    from numba import extending, types

    if c_name is None:
        extending.register_jitable(_nrt=False, error_model="numpy", forceinline=True)(function)
        return
    external = types.ExternalFunction(c_name, types.int64(*[types.int64] * 4))
    extending.overload(function)(lambda a, b, c, d: lambda a, b, c, d: external(a, b, c, d))
