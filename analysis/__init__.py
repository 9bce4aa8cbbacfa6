"""The paper as a library: static problems, capacity regions and queue simulation."""

from ..station.selector.policies import FrameAction
from .charts import plot_sweep
from .dynamic.capacity import capacity, capacity_slice
from .dynamic.flows import Flow
from .dynamic.region import Capacity
from .dynamic.runs import Run
from .dynamic.simulation import simulate, sweep
from .dynamic.traffic import Traffic
from .inputs import read_problem, read_traffic
from .static.families import family
from .static.problem import Problem, RelayProblem
from .static.solution import Decoding, Solution, Step
from .static.solver import solve
from .static.trial import Verdict, verify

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
    "Verdict",
    "capacity",
    "capacity_slice",
    "family",
    "plot_sweep",
    "read_problem",
    "read_traffic",
    "simulate",
    "solve",
    "sweep",
    "verify",
]
