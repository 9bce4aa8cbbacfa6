"""The search for a partial clique: K packets, of which nobody who wants one lacks more than M, sent in M slots.

If M is K - 1, everyone holds one of them, and the chain of XORs that a cycle sends will do. Otherwise it takes an MDS
code. Such actions pay where several users want the same packets, and each has a different part of them.

The search is greedy. It starts from one flow, at level M = 1. Users that lack M of the chosen packets are *tight*.
A flow that all tight users hold is free, as it leaves the level alone, and so it is always taken. When there is none,
the level rises by one, with the flow that the most tight users and the fewest others hold: that keeps all users about
equally short, so that each slot is of use to all. The best action met on the way is the result.

At the price BATCH, an action is worth the packets that users gain in each slot, because a batch ends when its neediest
user does. At any other price it is worth what `max_weight.py` says. Either is reduced by what loss is likely to spoil,
since each user needs several of the frame's messages. Weights, if there are any, also steer the choice of flows.
"""

import numpy as np

from ...codec.mds import PACKETS_MAX, ROWS_MAX
from .groups import Limits

try:
    import cython
except ImportError:
    from ...base import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from ...base.native import Flag, Floats, Int, Ints, Void, Word, WordRows, bit, lowest_bit, popcount

BATCH = -2.0
"""Given in place of a slot's price, it asks for the most packets gained by users in each slot."""
_BATCH = cython.declare(float, BATCH)
_ROWS_MAX = cython.declare(Int, ROWS_MAX)
# The rows of `_users`: who wants any flow; who wants a chosen one; who lacks as many as the level; who lacks more.
_EVERYONE = cython.declare(Int, 0)
_INVOLVED = cython.declare(Int, 1)
_TIGHT = cython.declare(Int, 2)
_BEYOND = cython.declare(Int, 3)
# A longer chain saves under 2%.
_CHAIN_MAX = cython.declare(Int, 64)
# Multiplying costs several times what XOR does, so it must gain at least this. The loss is added: without that, MDS
# frames cost 2% more slots than chains for 12 users at 15% loss, as their failures leave users unevenly short.
_MDS_GAIN_MIN = cython.declare(float, 1.03)
# Under loss, an MDS frame may have up to this many messages more than its neediest user lacks.
_SPARES_MAX = cython.declare(Int, 3)
# Without weights, each rise of the level looks at no more flows than this.
_LOOKS_MAX = cython.declare(Int, 512)
# Where cliques do as well, as for most repairs, searching would triple the selector's time. So after searches that
# found nothing, up to this many are skipped.
_SKIPS_MAX = cython.declare(Int, 15)


class Gatherer:
    """Searches for partial cliques. The one that was found is the first `size` of `members`, and takes `slots`."""

    def __init__(self, wanted: WordRows, held: WordRows, lengths: Ints, limits: Limits) -> None:
        self._wanted, self._held, self._lengths = wanted, held, lengths
        self.is_batch = limits.is_batch
        self._max_cycle = min(limits.max_cycle, _CHAIN_MAX)
        self._arrival_chance = max(1 - limits.loss, 0.01)
        self._max_mds = min(limits.max_clique, PACKETS_MAX) if limits.allows_mds else 0
        users = np.empty((4, wanted.shape[1]), np.uint64)
        users[_EVERYONE] = np.bitwise_or.reduce(np.asarray(wanted))
        self._users = users
        self._weights = np.zeros(0)
        # For each user, how many of the chosen packets it lacks, and how many it wants.
        self._lacks, self._wants = np.empty((2, 64 * wanted.shape[1]), np.int64)
        self._is_chosen = np.zeros(len(lengths), np.bool_)
        self.members = np.empty(max(self._max_cycle, self._max_mds), np.int64)
        self.size = self.slots = self._failures = self._skips_left = 0

    def weigh(self, weights: Floats) -> Void:
        """From now on, the flows weigh whatever is in this array."""
        self._weights = weights

    def worth(self, flows: Ints, size: Int, slots: Int, price: float) -> float:
        """The worth of an action that sends these flows' packets in `slots`, if nothing is lost."""
        return _worth(_weight(self, flows, size, price), slots, price)

    def gather(self, seed: Int, start: Int, price: float, to_beat: float) -> Flag:
        """Look for an action of `seed` and flows from `start` on. Return whether one is worth more than `to_beat`."""
        if self._skips_left:
            self._skips_left -= 1
            return False
        self._start = start
        self._count = self.size = 0
        self._level = 1
        self._heaviest = 0.0
        for word in range(self._users.shape[1]):
            self._users[_INVOLVED, word] = 0
        for user in range(len(self._lacks)):
            self._lacks[user], self._wants[user] = 0, 0
        for flow in range(len(self._weights)):
            self._heaviest = max(self._heaviest, self._weights[flow])
        chosen: Int = seed
        while chosen >= 0:
            _add(self, chosen)
            chosen = _free_flow(self, start)
            while chosen >= 0:
                _add(self, chosen)
                chosen = _free_flow(self, start if len(self._weights) else chosen + 1)
            weight = _weight(self, self.members, self._count, price)
            is_xor = self._level in (1, self._count - 1)  # A clique or a chain, which cannot have spare messages.
            most: Int = min(self._level + _SPARES_MAX, self._count - 2, self._max_cycle - 1, _ROWS_MAX)
            for slots in range(self._level, (self._level if is_xor else most) + 1):
                worth = _worth(weight * (_xor_yield(self) if is_xor else _mds_yield(self, slots)), slots, price)
                if worth > to_beat:
                    self.size, self.slots, to_beat = self._count, slots, worth
            if self._level + 1 < self._max_cycle and _has_room(self, self._level + 1):
                chosen = _best_rise(self)
                self._level += 1
        for member in range(self._count):
            self._is_chosen[self.members[member]] = False
        self._failures = 0 if self.size else self._failures + 1
        self._skips_left = min(self._failures // 2, _SKIPS_MAX)
        return self.size > 0


@cython.cfunc
@cython.nogil
def _worth(weight: float, slots: Int, price: float) -> float:
    return weight / slots if price < 0 else weight - price * slots


@cython.cfunc
@cython.nogil
def _weight(gatherer: Gatherer, flows: Ints, size: Int, price: float) -> float:
    weight: float = 0.0
    for member in range(size):
        if price != _BATCH:
            weight += gatherer._weights[flows[member]]
        else:
            for word in range(gatherer._wanted.shape[1]):
                weight += popcount(gatherer._wanted[flows[member], word])
    return weight


@cython.cfunc
@cython.nogil
def _xor_yield(gatherer: Gatherer) -> float:
    """The share of a clique's or a chain's packets that survive loss, against sending each alone.

    In a chain, a packet lies on average a third of the way from a held one.
    """
    share: float = gatherer._arrival_chance ** ((gatherer._level - 1) / 3.0)
    return share


@cython.cfunc
@cython.nogil
def _mds_yield(gatherer: Gatherer, slots: Int) -> float:
    """The share of an MDS frame's packets that survive loss, against sending each alone, less a fee for multiplying.

    A user needs as many of the messages as it lacks packets. The inner loop sums the binomial chances of that.
    """
    arrival = gatherer._arrival_chance
    wants: float = 0.0
    gains: float = 0.0
    for user in range(len(gatherer._wants)):
        if gatherer._wants[user]:
            chance: float = arrival ** (slots - 1.0)
            wants += gatherer._wants[user]
            for lost in range(slots - gatherer._lacks[user] + 1):
                gains += gatherer._wants[user] * chance
                chance *= (1 - arrival) / arrival * (slots - lost) / (lost + 1)
    return gains / wants / (_MDS_GAIN_MIN + 1 - arrival)


@cython.cfunc
@cython.nogil
def _has_room(gatherer: Gatherer, level: Int) -> Flag:
    """Whether the limits allow one more packet at this level, in a chain or in an MDS code."""
    return gatherer._count <= level or (gatherer._count < gatherer._max_mds and level <= _ROWS_MAX)


@cython.cfunc
@cython.nogil
def _add(gatherer: Gatherer, flow: Int) -> Void:
    """Choose a flow, and work out again which users are tight and which are beyond the level."""
    gatherer.members[gatherer._count] = flow
    gatherer._is_chosen[flow] = True
    gatherer._count += 1
    for word in range(gatherer._users.shape[1]):
        gatherer._users[_INVOLVED, word] |= gatherer._wanted[flow, word]
        gatherer._users[_TIGHT, word], gatherer._users[_BEYOND, word] = 0, 0
        rest: Word = gatherer._users[_EVERYONE, word]
        while rest:
            user = 64 * word + lowest_bit(rest)
            rest ^= bit(user)
            gatherer._lacks[user] += not gatherer._held[flow, word] & bit(user)
            gatherer._wants[user] += gatherer._wanted[flow, word] & bit(user) != 0
            if gatherer._lacks[user] >= gatherer._level:
                gatherer._users[_TIGHT if gatherer._lacks[user] == gatherer._level else _BEYOND, word] |= bit(user)


@cython.cfunc
@cython.nogil
def _free_flow(gatherer: Gatherer, start: Int) -> Int:
    """Return a flow that can join without raising the level, or -1: the heaviest, or without weights the first."""
    best: Int = -1
    if not _has_room(gatherer, gatherer._level):
        return best
    for flow in range(start, len(gatherer._lengths)):
        is_free: Flag = gatherer._lengths[flow] > 0 and not gatherer._is_chosen[flow]
        word: Int = 0
        while is_free and word < gatherer._users.shape[1]:
            tight: Word = gatherer._users[_TIGHT, word]
            is_free = not (
                tight & gatherer._users[_INVOLVED, word] & ~gatherer._held[flow, word]
                or (tight | gatherer._users[_BEYOND, word]) & gatherer._wanted[flow, word]
            )
            word += 1
        if is_free and not len(gatherer._weights):
            return flow
        if is_free and (best < 0 or gatherer._weights[flow] > gatherer._weights[best]):
            best = flow
    return best


@cython.cfunc
@cython.nogil
def _best_rise(gatherer: Gatherer) -> Int:
    """The flow to raise the level with, or -1 if no tight user holds any."""
    best: Int = -1
    best_score: float = 0.0
    looks: Int = len(gatherer._weights) or _LOOKS_MAX
    for flow in range(gatherer._start, len(gatherer._lengths)):
        if not gatherer._lengths[flow] or gatherer._is_chosen[flow]:
            continue
        tight_holders: Int = 0
        other_holders: Int = 0
        is_beyond: Flag = False
        for word in range(gatherer._users.shape[1]):
            holders: Word = gatherer._held[flow, word] & gatherer._users[_INVOLVED, word]
            tight_holders += popcount(holders & gatherer._users[_TIGHT, word])
            other_holders += popcount(holders & ~gatherer._users[_TIGHT, word])
            is_beyond |= gatherer._wanted[flow, word] & gatherer._users[_BEYOND, word] != 0
        if tight_holders and not is_beyond:
            score: float = tight_holders * tight_holders / (tight_holders + 2.0 * other_holders)
            if len(gatherer._weights):
                score /= 2 * gatherer._heaviest - gatherer._weights[flow]
            if score > best_score:
                best, best_score = flow, score
            looks -= 1
            if not looks:
                break
    return best
