"""Property tests for index codes of your own, on hypothesis. It needs the `testing` extra."""

import importlib.util

if importlib.util.find_spec("hypothesis") is None:
    raise ModuleNotFoundError("xorcast.testing needs hypothesis: pip install 'xorcast[testing]'", name="hypothesis")

from .checking import check_code
from .strategies import actions, packets, problems

__all__ = ["actions", "check_code", "packets", "problems"]
