"""Whether this installation's loops are compiled."""

import functools
import logging

from . import loops

IS_COMPILED = not (loops.__file__ or "").endswith(".py")
REMEDY = (
    "install a C compiler and Python's headers, and then xorcast with pip's --force-reinstall --no-cache-dir; "
    "or install a wheel from `make wheel`"
)

log = logging.getLogger("xorcast")


@functools.cache
def warn_if_slow() -> None:
    if not IS_COMPILED:
        log.warning("This xorcast was installed without its compiled loops, so it is slow; %s", REMEDY)
