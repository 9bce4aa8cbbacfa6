"""Bounds on capacity that no code of any kind can pass.

Put the users in an order, and give each one all that those before it hold, want and receive. That only helps them. The
k-th user must still learn each packet that it wants and that nobody before it wants or holds, and it gets a slot unless
all of the first k miss it. So such a packet costs 1 / (1 - the product of their losses) slots, which serve nobody
else. Without loss, these packets are the acyclic subgraph of Theorem 1. Any order gives a true bound; the search is
only for the tightest.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from ...base.arrays import Floats, Ints
from ...base.text import printable
from ...station.selector.groups import ints_of
from ...station.selector.policies import FrameAction
from ..program import Deadline
from ..static.acyclic import largest_acyclic
from ..static.batch import Batch, Code
from .flows import System

log = logging.getLogger("xorcast")
_CHECK_S = 2


def acyclic_flows(system: System, amounts: dict[int, float], slots: float, deadline: Deadline) -> list[int]:
    """The heaviest acyclic set that is found among these flows. Some code is known to clear them in `slots`."""
    flows = list(amounts)
    unit = 10.0 ** max(math.floor(math.log10(max(amounts.values()))) - 6, -300)  # The search takes whole numbers.
    wanted, held = ints_of(system.wanted[flows]), ints_of(system.held[flows])
    wanters = ints_of(np.bitwise_or.reduce(system.wanted[flows], keepdims=True))[0]
    batch = Batch(wanted, [users & wanters for users in held], [round(amounts[flow] / unit) for flow in flows])
    kept, _ = largest_acyclic(batch, Code(), round(slots / unit), deadline)
    return [flows[place] for place in kept]


def lossy_prices(system: System, wanted: Ints, circles: Ints, rates: Floats) -> Floats:
    """What the best order charges for each kind of packet, given as its wanters and all who want or hold it."""
    count = len(system.users)
    prices = {first: 1 / (1 - system.erasures.all_miss(first)) for first in range(1, 1 << count)}
    best: list[tuple[float, list[int]]] = [(0.0, [])]  # For each set of users, the best order to begin with them.
    for first in range(1, 1 << count):
        orders = []
        for user in (user for user in range(count) if first >> user & 1):
            slots, order = best[first ^ 1 << user]
            is_kept = (circles[: len(rates)] & first == 1 << user) & (wanted[: len(rates)] >> user & 1 == 1)
            orders.append((slots + prices[first] * float(rates @ is_kept), [*order, user]))
        best.append(max(orders))
    charges = np.zeros(len(wanted))
    first = 0
    for user in best[-1][1]:
        first |= 1 << user
        charges[(circles & first == 1 << user) & (wanted >> user & 1 == 1)] = prices[first]
    return charges


def warn_if_impossible(system: System, actions: Iterable[FrameAction]) -> bool:
    """Warn of the first of a user's actions that no code can carry out, and return whether there is one."""
    deadline = Deadline(_CHECK_S)
    for action in actions:
        if deadline.has_passed:
            break
        needed = _slots_needed(system, action, deadline)
        if needed > action.slots:
            log.warning(
                "Warning: no code can carry out the action '%s': by the acyclic bound, its packets need at least "
                "%d slots, not %d. The results assume it all the same.",
                printable(str(action.kind)), needed, action.slots,
            )  # fmt: skip
            return True
    return False


def _slots_needed(system: System, action: FrameAction, deadline: Deadline) -> int:
    counts, flows = action.counts, system.flows
    held = Counter[str]()
    for flow, count in counts.items():
        held.update(dict.fromkeys(flows[flow].cached_at, count))
    wanters = [user for flow in counts for user in flows[flow].wanted_by]
    enough = sum(counts.values()) - min((held[user] for user in wanters), default=0)  # For an MDS code.
    if enough <= action.slots:
        return enough
    return sum(counts[flow] for flow in acyclic_flows(system, dict(counts), enough, deadline))
