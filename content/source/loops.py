"""The compiled loop that picks out marks by which similar content is found."""

try:
    import cython
except ImportError:
    from ...base import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from ...base.native import FixedBytes, Int, Ints

_KEPT_BITS = cython.declare(Int, (1 << 59) - 1)


def find_marks(data: FixedBytes, gears: Ints, mask: Int, marks: Ints) -> Int:
    """Hash every 31 bytes in a row, and keep the hashes in which `mask` has no bit. Return how many fit in `marks`.

    `gears` has a random number below 2 to the power of 61 for each value of a byte.
    """
    rolling: Int = 0
    last: Int = -1
    count: Int = 0
    with cython.nogil:
        for at in range(len(data)):
            rolling = ((rolling & _KEPT_BITS) << 2) + gears[data[at]]
            if not rolling & mask and rolling != last and count < len(marks):
                marks[count] = last = rolling
                count += 1
    return count
