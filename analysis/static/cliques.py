"""Covers packets with cliques: all of them listed where they are few, and a local search elsewhere."""

import numpy as np

from ...base.arrays import Bools, Ints, Words
from ...base.jit import kernel
from ...station.selector.bitsets import within, words_of
from ..program import Deadline
from .batch import Batch, Code, Pattern, bits, union

_LISTED_MAX = 20_000
_WORK_PER_CALL = 50_000_000
_PATIENCE = 4000


def _clashes(batch: Batch) -> Bools:
    user_count = union(batch.wanted).bit_length()
    return _find_clashes(words_of(batch.wanted, user_count), words_of(batch.held, user_count))


def list_cliques(batch: Batch) -> list[Pattern] | None:
    """Every clique, or None if there are too many."""
    partners = [int.from_bytes(np.packbits(~row, bitorder="little").tobytes(), "little") for row in _clashes(batch)]
    cliques: list[tuple[int, ...]] = []
    growing: list[tuple[tuple[int, ...], int]] = [((flow,), fits >> flow << flow) for flow, fits in enumerate(partners)]
    while growing and len(cliques) <= _LISTED_MAX:
        clique, fits = growing.pop()
        for flow in bits(fits):
            cliques.append((*clique, flow))
            growing.append((cliques[-1], (fits & partners[flow]) >> flow << flow))
    return None if growing else [Pattern.clique(clique) for clique in cliques]


def search_cliques(batch: Batch, enough: int, deadline: Deadline) -> Code:
    """Dissolve the smallest clique and find its packets other places, again and again, down to `enough` slots."""
    packets = batch.each_packet()
    clashes = _clashes(batch.only(packets))
    best = np.empty(len(packets), np.int64)
    weights = np.ones(len(packets), np.int64)
    count, step = _first_cover(clashes, best), 0
    while count > enough:
        places, smallest = best.copy(), np.bincount(best).argmin()
        count, last_step = count - 1, step + _PATIENCE * len(packets)
        places[best == count] = smallest
        places[best == smallest] = -1
        while places.min() < 0 and step < last_step and not deadline.has_passed:
            step = _shuffle(clashes, places, weights, count, step, min(step + _WORK_PER_CALL // len(places), last_step))
        if places.min() < 0:
            break
        best = places
    members: dict[int, list[int]] = {}
    for flow, place in zip(packets, best.tolist(), strict=True):
        members.setdefault(place, []).append(flow)
    return Code(Pattern.clique(flows) for flows in members.values() if len(flows) > 1)


@kernel("b1[:, ::1](u8[:, ::1], u8[:, ::1])")
def _find_clashes(wanted: Words, held: Words) -> Bools:
    clashes = np.empty((len(wanted), len(wanted)), np.bool_)
    for a in range(len(wanted)):
        for b in range(len(wanted)):
            clashes[a, b] = not (within(wanted, a, held, b) and within(wanted, b, held, a))
    return clashes


@kernel("i8(b1[:, ::1], i8[::1])")
def _first_cover(clashes: Bools, places: Ints) -> int:
    """Start each clique from the packet with the fewest partners, and add those that keep the most eligible."""
    size = len(places)
    partners = np.zeros(size, np.int64)
    eligible = np.empty(size, np.int64)
    for a in range(size):
        places[a] = -1
        for b in range(size):
            partners[a] += not clashes[a, b]
    for place in range(size):
        count = 0
        for packet in range(size):
            if places[packet] < 0:
                eligible[count] = packet
                count += 1
        if not count:
            return place
        is_first = True
        while count:
            chosen, best = -1, 0
            for i in range(count):
                score = -partners[eligible[i]]
                for j in range(0 if is_first else min(count, 256)):
                    score += size * (not clashes[eligible[i], eligible[j]])
                if chosen < 0 or score > best:
                    chosen, best = eligible[i], score
            places[chosen], is_first, kept = place, False, 0
            for packet in range(size):
                partners[packet] -= not clashes[chosen, packet]
            for i in range(count):
                if not clashes[chosen, eligible[i]]:
                    eligible[kept] = eligible[i]
                    kept += 1
            count = kept
    return size


@kernel("i8(b1[:, ::1], i8[::1], i8[::1], i8, i8, i8)")
def _shuffle(clashes: Bools, places: Ints, weights: Ints, count: int, step: int, stop: int) -> int:
    """Put a homeless packet where it evicts the least weight. Each time that it must move, it weighs more."""
    homeless = np.empty(len(places), np.int64)
    costs = np.empty(count + 1, np.int64)
    while step < stop:
        step += 1
        chance, waiting = step * 0x9E3779B1 >> 7 & 0xFFFFFF, 0
        for packet in range(len(places)):
            homeless[waiting] = packet
            waiting += places[packet] < 0
        if not waiting:
            break
        mover = homeless[chance % waiting]
        costs[:] = 0
        for packet in range(len(places)):
            costs[places[packet] + 1] += clashes[mover, packet] * weights[packet]
        best = chance % count
        for place in range(count):
            if costs[place + 1] < costs[best + 1]:
                best = place
        weights[mover] += 1
        if costs[best + 1] <= weights[mover]:
            for packet in range(len(places)):
                if places[packet] == best and clashes[mover, packet]:
                    places[packet] = -1
            places[mover] = best
    return step
