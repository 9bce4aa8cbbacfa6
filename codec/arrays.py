"""Names for the array types that batches are made of."""

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]


def starts_of(counts: Ints) -> Ints:
    """Where each item starts when items of these sizes lie end to end; the total comes last."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def spans(firsts: Ints, counts: Ints) -> Ints:
    """The ranges `first, first + 1, ...` of the given lengths, one after another."""
    starts = starts_of(counts)
    return np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1])
