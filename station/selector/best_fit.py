"""The bounded search, for more flows than max-weight can afford.

Flows are in order of how few users hold them. The first one, the seed, is the hardest to code, so
it goes now. It takes the partners that leave the most users eligible for the same message, and
among those the least widely held. For repairs of one file every partner ties, so this is first fit
with the most widely missed packet first.
"""

import numpy as np

from ...codec.actions import Kind
from .groups import Limits

try:
    import cython
except ImportError:
    from ...base import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from ...base.native import Int, Ints, Void, WordRows, popcount, within

_DIRECT = cython.declare(Int, int(Kind.DIRECT))
_CYCLE = cython.declare(Int, int(Kind.CYCLE))
_CLIQUE = cython.declare(Int, int(Kind.CLIQUE))
# The rows of `_users`: who gets a packet from the clique so far, and who holds all its packets.
_SERVED = cython.declare(Int, 0)
_ELIGIBLE = cython.declare(Int, 1)
# The flows that one search for a cycle may look at, which bounds the time for each frame.
_CYCLE_STEPS = cython.declare(Int, 1 << 16)


class Fitter:
    """Finds a good action quickly. The one that was found is in `kind`, and the first `size` of `members`."""

    def __init__(self, wanted: WordRows, held: WordRows, lengths: Ints, limits: Limits) -> None:
        self._wanted, self._held, self._lengths = wanted, held, lengths
        self._max_cycle = limits.max_cycle
        self._max_clique = max(limits.max_clique, min(limits.max_cycle, 2))  # A pair is of both kinds.
        self._users = np.empty((2, wanted.shape[1]), np.uint64)
        self._fitted = np.empty(len(lengths), np.int64)
        self._queue = np.empty((64 * wanted.shape[1] + 1, 3), np.int64)
        self.members = np.empty(max(self._max_cycle, self._max_clique), np.int64)
        self.kind, self.size = _DIRECT, 0

    def fit(self, seed: Int) -> Void:
        """Find an action of `seed` and flows after it."""
        self.members[0] = seed
        self.size = _grow_clique(self)
        self.kind = _CLIQUE if self.size > 2 else _CYCLE
        if self.size == 1 and self._max_cycle > 2:
            self.size = _shortest_cycle(self)
        if self.size == 1:
            self.kind = _DIRECT


@cython.cfunc
@cython.nogil
def _grow_clique(fitter: Fitter) -> Int:
    """Add flows to the seed in `members`, each time the one that leaves the most users eligible. Return the size."""
    wanted, held, users, lengths, fitted = fitter._wanted, fitter._held, fitter._users, fitter._lengths, fitter._fitted
    seed = fitter.members[0]
    for word in range(wanted.shape[1]):
        users[_SERVED, word], users[_ELIGIBLE, word] = wanted[seed, word], held[seed, word]
    # The candidates are those that fitted last time, then the flows that no pass has reached.
    fitted_count: Int = 0
    unreached: Int = seed + 1
    size: Int = 1
    while size < fitter._max_clique:
        perfect: Int = 0
        for word in range(wanted.shape[1]):
            perfect += popcount(users[_ELIGIBLE, word])
        best: Int = -1
        best_score: Int = 0
        kept: Int = 0
        position: Int = 0
        while position < fitted_count or (best_score < perfect and unreached < len(lengths)):
            if position < fitted_count:
                flow: Int = fitted[position]
                position += 1
            else:
                flow = _next_fit(wanted, users, unreached)
                unreached = flow + 1
            if flow == len(lengths) or not lengths[flow]:
                continue
            if within(wanted, flow, users, _ELIGIBLE) and within(users, _SERVED, held, flow):
                fitted[kept] = flow
                kept += 1
                score: Int = 0
                for word in range(wanted.shape[1]):
                    score += popcount(wanted[flow, word] | (users[_ELIGIBLE, word] & held[flow, word]))
                if score > best_score:
                    best, best_score = flow, score
        if best < 0:
            break
        fitted_count = kept
        fitter.members[size] = best
        size += 1
        for word in range(wanted.shape[1]):
            users[_SERVED, word] |= wanted[best, word]
            users[_ELIGIBLE, word] &= held[best, word]
    return size


@cython.cfunc
@cython.nogil
def _next_fit(wanted: WordRows, users: WordRows, start: Int) -> Int:
    """Return the first flow from `start` on whose wanters among the first 64 users are eligible, or the flow count.

    Most of the search's time goes here, which is why it looks at one word alone.
    """
    ineligible = ~users[_ELIGIBLE, 0]
    for flow in range(start, len(wanted)):
        if not wanted[flow, 0] & ineligible:
            return flow
    return len(wanted)


@cython.cfunc
@cython.nogil
def _shortest_cycle(fitter: Fitter) -> Int:
    """Search breadth first from the seed to its holders' flows, to their holders' flows, and so on."""
    wanted, held, reached, lengths, queue = fitter._wanted, fitter._held, fitter._users, fitter._lengths, fitter._queue
    own, before, depth = 0, 1, 2  # The columns of `queue`: a flow, its predecessor there, and the size of its path.
    seed = fitter.members[0]
    if within(held, seed, wanted, seed):  # Nobody holds it.
        return 1
    for word in range(wanted.shape[1]):
        reached[0, word] = held[seed, word]
    queue[0, own], queue[0, before], queue[0, depth] = seed, -1, 1
    head: Int = 0
    tail: Int = 1
    steps: Int = _CYCLE_STEPS
    while head < tail and steps > 0 and queue[head, depth] < fitter._max_cycle:
        steps -= len(lengths) - seed
        for flow in range(seed + 1, len(lengths)):
            if not lengths[flow] or not within(wanted, flow, held, queue[head, own]):
                continue
            if within(wanted, seed, held, flow):
                size: Int = 2
                fitter.members[1] = flow
                while head > 0:
                    fitter.members[size], head = queue[head, own], queue[head, before]
                    size += 1
                return size
            if not within(held, flow, reached, 0):
                for word in range(wanted.shape[1]):
                    reached[0, word] |= held[flow, word]
                queue[tail, own], queue[tail, before], queue[tail, depth] = flow, head, queue[head, depth] + 1
                tail += 1
        head += 1
    return 1
