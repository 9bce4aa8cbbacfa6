"""Finds the OpenSSL that Python itself is linked with, so that compiled code can call it without linking to it."""

import ctypes
import importlib


def function_address(name: str) -> int:
    """Raises ImportError, OSError or AttributeError where the function cannot be found."""
    library = ctypes.CDLL(getattr(importlib.import_module("_hashlib"), "__file__", None))
    return ctypes.cast(library[name], ctypes.c_void_p).value or 0
