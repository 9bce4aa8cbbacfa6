"""Property tests for index codes, policies and programs of your own, on hypothesis. It needs the `testing` extra."""

import importlib.util

if importlib.util.find_spec("hypothesis") is None:
    raise ModuleNotFoundError("xorcast.testing needs hypothesis: pip install 'xorcast[testing]'", name="hypothesis")

from .checking import check_code
from .strategies import actions, channels, packets, problems

__all__ = ["actions", "channels", "check_code", "packets", "problems"]
