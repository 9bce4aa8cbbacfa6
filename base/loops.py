"""The compiled loops over sets of numbers. Each takes microseconds: less than handing over the interpreter lock."""

try:
    import cython
except ImportError:
    from . import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from .native import Bools, Flag, Int, Ints, rank

# Sorting costs about this many moves for each number.
_MOVES_EACH = cython.declare(Int, 8)
_BEYOND = cython.declare(Int, (1 << 63) - 1)


def mark_members(edges: Ints, numbers: Ints, found: Bools) -> None:
    place: Int = 0
    for i in range(len(numbers)):
        place = rank(edges, len(edges), numbers[i], place)
        found[i] = place & 1


def join(starts: Ints, stops: Ints, extra: Int, edges: Ints) -> Int:
    """Write the edges of the union of ranges whose starts and stops are both in order, and return their count."""
    count: Int = 0
    for i in range(len(starts)):
        if i == 0 or starts[i] > stops[i - 1] + extra:
            edges[count] = starts[i]
            count += 2
        edges[count - 1] = stops[i] + extra
    return count


@cython.cfunc
def _has(table: Int, left_edges: Int, right_edges: Int) -> Flag:
    """Whether the result has the numbers that follow this many edges of each side."""
    return table >> ((left_edges & 1) + 2 * (right_edges & 1)) & 1 == 1


@cython.cfunc
def _append(edges: Ints, count: Int, side: Ints, start: Int, stop: Int) -> Int:
    for i in range(stop - start):
        edges[count + i] = side[start + i]
    return count + stop - start


def merge(left: Ints, right: Ints, table: Int, edges: Ints) -> Int:
    """Combine two sets into `edges`, and return their count. Bit (in left + 2 * in right) of `table` is the result."""
    i: Int = 0
    j: Int = 0
    count: Int = 0
    while i < len(left) or j < len(right):
        left_edge = left[i] if i < len(left) else _BEYOND
        right_edge = right[j] if j < len(right) else _BEYOND
        # One side's edges below the other's next are all kept or all dropped.
        if left_edge < right_edge:
            start, i = i, rank(left, len(left), right_edge - 1, i + 1)
            if _has(table, 0, j) != _has(table, 1, j):
                count = _append(edges, count, left, start, i)
        elif right_edge < left_edge:
            start, j = j, rank(right, len(right), left_edge - 1, j + 1)
            if _has(table, i, 0) != _has(table, i, 1):
                count = _append(edges, count, right, start, j)
        else:
            i, j = i + 1, j + 1
            edges[count] = left_edge
            count += _has(table, i, j) != (count & 1 == 1)
    return count


def find_distinct(gathered: Ints, numbers: Ints, work: Ints) -> Int:
    """Gather the numbers into runs, which are usually few. Return their count, or -1 if they should be sorted first.

    `gathered` has the same numbers as `numbers`. `work` has four quarters of that length: for where the runs start,
    the distinct numbers in order, the place of each given one among them, and where the runs stop.
    """
    size: Int = len(numbers)
    ordered, places, stops = size, 2 * size, 3 * size
    runs: Int = 0
    run: Int = 0
    moves_left: Int = _MOVES_EACH * size
    for i in range(size):
        number = gathered[i]
        run = rank(work, runs, number, run)
        if run and number <= work[stops + run - 1]:
            work[stops + run - 1] = max(work[stops + run - 1], number + 1)
            continue
        moves_left -= runs - run
        if moves_left < 0:
            return -1
        for later in range(runs, run, -1):
            work[later], work[stops + later] = work[later - 1], work[stops + later - 1]
        work[run], work[stops + run] = number, number + 1
        runs += 1

    count: Int = 0
    for run in range(runs):
        for number in range(work[run], work[stops + run]):
            work[ordered + count] = number
            count += 1
        work[stops + run] = count - work[stops + run]  # From now on, the shift from a number to its place.
    for i in range(size):
        run = rank(work, runs, numbers[i], run)
        work[places + i] = numbers[i] + work[stops + run - 1]
    return count
