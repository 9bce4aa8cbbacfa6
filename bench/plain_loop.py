"""The paper's algorithms in plain Python: the simulator's reference for results and for speed."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import permutations, product

from xorcast.analysis import Flow, Traffic
from xorcast.analysis.dynamic.arrivals import Arrivals


def paper_actions(flows: Sequence[Flow]) -> list[tuple[int, tuple[int, ...]]]:
    """The slots and flows of each direct, 2-cycle, double-cycle and 3-cycle action of three users."""
    a, b, c = users = sorted({user for flow in flows for user in flow.wanted_by})

    def fitting(user: str, holders: Sequence[str]) -> list[int]:
        return [m for m, flow in enumerate(flows) if user in flow.wanted_by and set(holders) <= {user, *flow.cached_at}]

    actions: list[tuple[int, tuple[int, ...]]] = [(1, (m,)) for m in range(len(flows))]
    for clique in ([a, b], [a, c], [b, c], users):
        actions += [(1, chosen) for chosen in product(*(fitting(user, clique) for user in clique))]
    for second, third in permutations([b, c]):
        actions += [
            (2, chosen) for chosen in product(fitting(a, [third]), fitting(second, [a]), fitting(third, [second]))
        ]
    return actions


def slot_by_slot(arrivals: Arrivals) -> Iterator[list[int]]:
    while True:
        starts, flows, *_ = (array.tolist() for array in arrivals.draw())
        for slot in range(len(starts) - 1):
            yield flows[starts[slot] : starts[slot + 1]]


def plain_loop(
    traffic: Traffic, rate: float, frames: int, *, knows_rates: bool = False, uplink: int = 0, burst: float = 1
) -> tuple[int, float, int, list[int]]:
    """Return the slots used, the mean and final backlog, and each delivered packet's delay."""
    actions = [(slots + uplink * len(flows), flows) for slots, flows in paper_actions(traffic.flows)]
    arriving = slot_by_slot(Arrivals(traffic, rate, burst, seed=0))
    queues: list[deque[int]] = [deque() for _ in traffic.flows]
    now, backlog_sum, delays = 0, 0, []
    for _ in range(frames):
        backlogs = [len(queue) for queue in queues]
        backlog_sum += sum(backlogs)
        if knows_rates:
            price = sum(backlog * (rate * flow.rate) for backlog, flow in zip(backlogs, traffic.flows, strict=True))
            slots, flows = max(actions, key=lambda action: sum(backlogs[m] for m in action[1]) - price * action[0])
        else:
            slots, flows = max(actions, key=lambda action: sum(backlogs[m] for m in action[1]) / action[0])
        delays += [now + slots - 1 - queues[m].popleft() for m in flows if queues[m]]
        for _ in range(slots):
            for m in next(arriving):
                queues[m].append(now)
            now += 1
    return now, backlog_sum / frames, sum(map(len, queues)), delays
