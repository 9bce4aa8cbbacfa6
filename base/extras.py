"""The libraries that only some users need."""

import importlib.util
import shlex
import sys

from .errors import InputError

_MODULES = {"dask": "distributed", "plot": "matplotlib", "scapy": "scapy"}


def require(extra: str, purpose: str) -> None:
    """Raise InputError, with the command that installs it, unless this extra is installed."""
    if importlib.util.find_spec(_MODULES[extra]) is None:
        command = shlex.join([sys.executable, "-m", "pip", "install", f"xorcast[{extra}]"])
        raise InputError(f"{purpose} needs an extra; install it with:\n{command}")
