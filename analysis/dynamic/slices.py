"""The edge of a capacity region, in the plane of two sets of flows."""

import numpy as np

from ...base.arrays import Floats
from ...base.errors import InputError
from .region import Region


def edge_of(region: Region, first: list[int], second: list[int], others: float) -> list[tuple[float, float]]:
    system = region.system
    rates, flows = system.rates, [*first, *second]
    if not first or not second or len(set(flows)) < len(flows) or not set(flows) <= set(range(len(rates))):
        raise InputError(f"a slice needs two different flows, of the {len(rates)} that there are")
    base, axes = rates * others, np.zeros((2, len(rates)))
    base[flows] = 0
    if not others >= 0 or region.clear(base)[0] > 1 + 1e-7:
        raise InputError(f"the other flows alone cannot be carried at {others:g} times their rates")
    for axis, part in zip(axes, (first, second), strict=True):
        axis[part] = rates[part] if rates[part].any() else 1
        axis /= axis.sum()

    most = max([len(system.users), *(sum(action.counts.values()) for action in system.actions)])

    def edge(direction: Floats) -> Floats:
        """Newton's method, from outside, on the convex number of slots."""
        ray, distance = direction @ axes, 1.0 + most
        while True:
            slots, prices = region.clear(base + distance * ray)
            if slots <= 1 + 1e-7 or prices @ ray <= 0:
                return distance * direction
            distance = max(distance - (slots - 1) / float(prices @ ray), 0)

    def between(a: Floats, b: Floats, depth: int) -> list[Floats]:
        middle = (a + b) / 2
        if not depth or not middle.any() or np.allclose(point := edge(middle / middle.sum()), middle, 1e-5, 1e-7):
            return []
        return [*between(a, point, depth - 1), point, *between(point, b, depth - 1)]

    ends = edge(np.array([1.0, 0.0])), edge(np.array([0.0, 1.0]))
    return [(float(x), float(y)) for x, y in (ends[0], *between(*ends, 7), ends[1])]
