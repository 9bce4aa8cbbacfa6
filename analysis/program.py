"""Linear and integer programs that grow between solves, on HiGHS, which resumes from its last basis."""

import math
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..base.arrays import Floats, starts_of
from ..base.errors import InputError

TOLERANCE = 1e-6
# HiGHS's numbers for its `simplex_strategy`.
_DUAL_SIMPLEX = 1
_PRIMAL_SIMPLEX = 4
Terms = Mapping[int, float]


class Deadline:
    """When a search must stop. It remembers whether it did stop one, so that a result can say if more time may help."""

    def __init__(self, seconds: float, whole: "Deadline | None" = None) -> None:
        self._end = time.monotonic() + seconds
        self._whole = whole
        self.has_cut_work = False
        """Whether this deadline, or a share of it, has stopped some work. If not, more time would change nothing."""

    @property
    def seconds_left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    @property
    def has_passed(self) -> bool:
        if self.seconds_left:
            return False
        self.note_cut()
        return True

    def note_cut(self) -> None:
        self.has_cut_work = True
        if self._whole:
            self._whole.note_cut()

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline, for one step of several."""
        return Deadline(self.seconds_left * fraction, self)


NEVER = Deadline(math.inf)


def deadline_of(time_limit: float) -> Deadline:
    if not time_limit >= 0:
        raise InputError(f"--time-limit must be a number of seconds, not {time_limit:g}")
    return Deadline(time_limit)


class Program:
    """Maximise `gains . x`, for `0 <= x <= most` and `rows . x <= limits`."""

    def __init__(self, limits: Sequence[float] = ()) -> None:
        import highspy

        self._api: Any = highspy
        self._highs = self._api.Highs()
        # HiGHS fixes the number of its threads at its first run in each calling thread, and then refuses any other. So
        # it runs in a thread of ours, where it neither meets a program's own choice nor takes that choice away.
        self._thread = ThreadPoolExecutor(1, "xorcast solver")
        for option, value in [
            ("output_flag", False),
            ("mip_rel_gap", 0.0),
            ("threads", 1),
            ("primal_feasibility_tolerance", 1e-9),
            ("dual_feasibility_tolerance", 1e-9),
        ]:
            self._highs.setOptionValue(option, value)
        self._highs.setMaximize()
        self.add_rows([{}] * len(limits), limits)
        self.value = self.ceiling = 0.0
        """The gain of `x`, and a gain that no solution exceeds."""
        self.x: Floats = np.zeros(0)
        self.prices: Floats = np.zeros(0)
        """What one more unit of each row's limit would gain."""

    def add_rows(self, rows: Sequence[Terms], limits: Sequence[float]) -> None:
        self._highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
        self._highs.addRows(len(rows), np.full(len(rows), -np.inf), np.array(limits, float), *_sparse(rows))

    def add_columns(self, columns: Sequence[Terms], gains: Sequence[float], most: float = math.inf) -> None:
        bounds = np.zeros(len(columns)), np.full(len(columns), most)
        if columns:  # The last solution stays feasible, and going on from it is five times faster.
            self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        self._highs.addCols(len(columns), np.array(gains, float), *bounds, *_sparse(columns))

    def set_limits(self, limits: Sequence[float]) -> None:
        count = len(limits)
        self._highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
        self._highs.changeRowsBounds(count, np.arange(count), np.full(count, -np.inf), np.array(limits, float))

    def solve(self, deadline: Deadline = NEVER) -> bool:
        """Solve with fractions allowed. Return whether the optimum was reached."""
        # For a linear program, HiGHS counts the time of all earlier runs too.
        solved = self._run(deadline, self._highs.getRunTime())
        if not solved and not deadline.has_passed:  # The primal method takes a step of 10^8 for an endless one.
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
            solved = self._run(deadline, self._highs.getRunTime())
        self.ceiling = self.value if solved else math.inf
        return solved

    def solve_afresh(self, deadline: Deadline) -> bool:
        """Solve by the interior-point method, which ignores the last basis but is faster on a degenerate program."""
        self._highs.setOptionValue("solver", "ipm")
        solved = self.solve(deadline)
        self._highs.setOptionValue("solver", "choose")
        return solved

    def solve_whole(self, deadline: Deadline, start: Floats | None = None) -> bool:
        """Make the variables whole numbers from now on, and solve. Return whether any solution was found."""
        highs = self._highs
        count = highs.getNumCol()
        highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
        highs.changeColsIntegrality(count, np.arange(count), np.full(count, self._api.HighsVarType.kInteger))
        if start is not None:
            highs.setSolution(count, np.arange(count), start)
        solved = self._run(deadline)
        found = bool(highs.getSolution().value_valid)
        if solved:
            self.ceiling = self.value
        else:
            self.ceiling = highs.getInfo().mip_dual_bound if found else math.inf
        self.x = self.x.round()
        return found

    def _run(self, deadline: Deadline, seconds_counted: float = 0) -> bool:
        self._highs.setOptionValue("time_limit", seconds_counted + deadline.seconds_left)
        self._thread.submit(self._highs.run).result()
        solution = self._highs.getSolution()
        status = self._api.HighsModelStatus
        if self._highs.getModelStatus() == status.kTimeLimit:
            deadline.note_cut()
        self.x = np.array(solution.col_value)
        self.prices = np.array(solution.row_dual).clip(0)
        self.value = self._highs.getObjectiveValue()
        return self._highs.getModelStatus() in (status.kOptimal, status.kModelEmpty)


def whole_ceiling(ceiling: float) -> float:
    """The largest whole gain that a ceiling leaves possible, erring upwards."""
    return float(np.floor(ceiling + TOLERANCE * 100 + abs(ceiling) * 1e-13))


def _sparse(vectors: Sequence[Terms]) -> tuple[int, Any, Any, Floats]:
    starts = starts_of(np.array([len(vector) for vector in vectors], np.int64))
    indexes = np.array([index for vector in vectors for index in vector], np.int32)
    return len(indexes), starts[:-1], indexes, np.array([v for vector in vectors for v in vector.values()], float)
