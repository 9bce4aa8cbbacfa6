"""The bounded search, for more flows than max-weight can afford.

Flows are in order of how few users hold them. The first one, the seed, is the hardest to code, so
it goes now. It takes the partners that leave the most users eligible for the same message, and
among those the least widely held. For repairs of one file every partner ties, so this is first fit
with the most widely missed packet first.
"""

from ...base.arrays import Ints, Words
from ...base.jit import helper
from .bitsets import popcount, within
from .max_weight import CLIQUE, CYCLE, DIRECT

_SERVED, _ELIGIBLE = 0, 1
_CYCLE_STEPS = 1 << 16


@helper
def best_fit(
    wanted: Words, held: Words, lengths: Ints, seed: int, max_cycle: int, max_clique: int, members: Ints,
    users: Words, fitted: Ints, queue: Ints,
) -> tuple[int, int]:  # fmt: skip
    """Write an action that includes `seed` to `members`, from flows after it. Return its kind and size.

    The last three are scratch: two sets of users, room for every flow, and three numbers for each user and one more.
    """
    members[0] = seed
    size = _grow_clique(wanted, held, lengths, max(max_clique, min(max_cycle, 2)), members, users, fitted)
    if size > 2:
        return CLIQUE, size
    if size == 1 and max_cycle > 2:
        size = _shortest_cycle(wanted, held, lengths, max_cycle, members, users, queue)
    return CYCLE if size > 1 else DIRECT, size


@helper
def _grow_clique(
    wanted: Words, held: Words, lengths: Ints, size_max: int, members: Ints, users: Words, fitted: Ints
) -> int:
    for word in range(wanted.shape[1]):
        users[_SERVED, word], users[_ELIGIBLE, word] = wanted[members[0], word], held[members[0], word]
    # The candidates are those that fitted last time, then the flows that no pass has reached.
    fitted_count, unreached, size = 0, members[0] + 1, 1
    while size < size_max:
        perfect = 0
        for word in range(wanted.shape[1]):
            perfect += popcount(users[_ELIGIBLE, word])
        best, best_score, kept, position = -1, 0, 0, 0
        while position < fitted_count or (best_score < perfect and unreached < len(lengths)):
            if position < fitted_count:
                flow = fitted[position]
                position += 1
            else:
                flow = _next_fit(wanted, users, unreached)
                unreached = flow + 1
            if flow == len(lengths) or not lengths[flow]:
                continue
            if within(wanted, flow, users, _ELIGIBLE) and within(users, _SERVED, held, flow):
                fitted[kept] = flow
                kept += 1
                score = 0
                for word in range(wanted.shape[1]):
                    score += popcount(wanted[flow, word] | (users[_ELIGIBLE, word] & held[flow, word]))
                if score > best_score:
                    best, best_score = flow, score
        if best < 0:
            break
        fitted_count = kept
        members[size] = best
        size += 1
        for word in range(wanted.shape[1]):
            users[_SERVED, word] |= wanted[best, word]
            users[_ELIGIBLE, word] &= held[best, word]
    return size


@helper
def _next_fit(wanted: Words, users: Words, start: int) -> int:
    """Most of the search's time goes here, skipping flows on their first word alone."""
    ineligible = ~users[_ELIGIBLE, 0]
    for flow in range(start, len(wanted)):
        if not wanted[flow, 0] & ineligible:
            return flow
    return len(wanted)


@helper
def _shortest_cycle(
    wanted: Words, held: Words, lengths: Ints, size_max: int, members: Ints, reached: Words, queue: Ints
) -> int:
    """Search breadth first from the seed to its holders' flows, to their holders' flows, and so on."""
    seed = members[0]
    for word in range(wanted.shape[1]):
        reached[0, word] = held[seed, word]
    queue[0, 0], queue[0, 1], queue[0, 2] = seed, -1, 1  # Flow, its predecessor here, path size.
    head, tail, steps = 0, 1, _CYCLE_STEPS
    if within(held, seed, wanted, seed):  # Nobody holds it.
        return 1
    while head < tail and steps > 0 and queue[head, 2] < size_max:
        steps -= len(lengths) - seed
        for flow in range(seed + 1, len(lengths)):
            if not lengths[flow] or not within(wanted, flow, held, queue[head, 0]):
                continue
            if within(wanted, seed, held, flow):
                members[1], size = flow, 2
                while head > 0:
                    members[size], head = queue[head, 0], queue[head, 1]
                    size += 1
                return size
            if not within(held, flow, reached, 0):
                for word in range(wanted.shape[1]):
                    reached[0, word] |= held[flow, word]
                queue[tail, 0], queue[tail, 1], queue[tail, 2] = flow, head, queue[head, 2] + 1
                tail += 1
        head += 1
    return 1
