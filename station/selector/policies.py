"""The paper's policies, as one compiled choice that works on queue lengths alone."""

from enum import StrEnum

from ...base.arrays import Floats, Ints
from ...base.errors import InputError
from ...base.jit import helper
from ...base.text import printable
from .max_weight import CYCLE, RATIO, Search, heaviest, worth

LISTED = 0
"""The kind of an action that comes from a table, not from the search."""


class Policy(StrEnum):
    RATIO = "ratio"
    """Algorithm 2: the most backlog cleared for each slot."""
    KNOWN_RATES = "known-rates"
    """Algorithm 1: the most backlog cleared, less what arrives meanwhile."""
    RANDOMIZED = "randomized"
    """Theorem 2's probabilities, whatever the backlog."""
    UNCODED = "uncoded"
    """The longest queue, direct."""

    @staticmethod
    def parse(text: str) -> "Policy":
        if text not in list(Policy):
            raise InputError(f"there is no policy '{printable(text)}'; choose one of {', '.join(Policy)}")
        return Policy(text)


@helper
def price_of(backlogs: Floats, rates: Floats) -> float:
    """What a slot costs under Algorithm 1; or RATIO, for Algorithm 2, if the rates are not known."""
    price = 0.0 if len(rates) else RATIO
    for flow in range(len(rates)):
        price += backlogs[flow] * rates[flow]
    return price


@helper
def choose(
    search: Search, backlogs: Floats, rates: Floats, chance: float, max_cycle: int, max_clique: int, uplink: int,
    steps: int, listed_slots: Ints, listed_starts: Ints, listed_flows: Ints, listed_odds: Floats,
) -> tuple[int, int, int, bool]:  # fmt: skip
    """Pick a frame's action. Return its kind, its size or its row in the table, its slots, and if it is exact.

    With `listed_odds`, the cumulative probabilities, `chance` picks from the table: the randomized
    policy. Otherwise the heaviest action wins: by Algorithm 1 if there are `rates`, or by Algorithm 2.
    """
    if len(listed_odds):
        row, last = 0, len(listed_odds) - 1
        while row < last:
            middle = (row + last) // 2
            row, last = (middle + 1, last) if listed_odds[middle] <= chance else (row, middle)
        return LISTED, row, listed_slots[row], True
    price = price_of(backlogs, rates)
    kind, size, best, exact = heaviest(search, backlogs, max_cycle, max_clique, uplink, price, steps)
    slots = (size - 1 if kind == CYCLE else 1) + uplink * size
    for row in range(len(listed_slots)):
        weight = 0.0
        for place in range(listed_starts[row], listed_starts[row + 1]):
            weight += backlogs[listed_flows[place]]
        if worth(weight, listed_slots[row], price) > best:
            kind = LISTED
            size = row
            slots = listed_slots[row]
            best = worth(weight, listed_slots[row], price)
    return kind, size, slots, exact
