"""Whether the loops are compiled."""

from .jit import load_kernels


def warn_if_slow() -> None:
    load_kernels()
