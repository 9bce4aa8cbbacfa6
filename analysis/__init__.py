"""The paper as a library: static problems, capacity regions and queue simulation."""

from .inputs import read_problem, read_traffic
from .problem import Problem, RelayProblem
from .region import Capacity, capacity, capacity_slice
from .simulation import Run, simulate, sweep
from .solution import Decoding, Solution, Step
from .solver import solve
from .traffic import Flow, FrameAction, Traffic

__all__ = [
    "Capacity",
    "Decoding",
    "Flow",
    "FrameAction",
    "Problem",
    "RelayProblem",
    "Run",
    "Solution",
    "Step",
    "Traffic",
    "capacity",
    "capacity_slice",
    "read_problem",
    "read_traffic",
    "simulate",
    "solve",
    "sweep",
]
