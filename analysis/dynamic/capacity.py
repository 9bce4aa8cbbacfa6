"""How much of some traffic can be carried."""

from collections.abc import Iterable

from .region import Capacity, Region
from .system import System
from .traffic import Traffic


def capacity(
    traffic: Traffic, *, relay: bool = False, max_cycle: int | None = None, max_clique: int | None = None
) -> Capacity:
    """Solve Theorem 2's linear program. With `relay`, each packet also takes a slot on the uplink."""
    return Region(System(traffic.flows, traffic.actions, relay, max_cycle, max_clique)).along()


def capacity_slice(
    traffic: Traffic,
    first: Iterable[int],
    second: Iterable[int],
    *,
    others: float = 0.0,
    relay: bool = False,
    max_cycle: int | None = None,
    max_clique: int | None = None,
) -> list[tuple[float, float]]:
    """Points along the region's edge, as the total rates of two sets of flows, given by their numbers.

    All other flows keep their rates times `others`.
    """
    system = System(traffic.flows, traffic.actions, relay, max_cycle, max_clique)
    return Region(system).slice(list(first), list(second), others)
