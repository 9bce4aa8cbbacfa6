"""Covers packets with cliques: all of them listed where they are few, and a local search elsewhere."""

import numpy as np

from ...base.arrays import Bools
from ...station.selector.bitsets import words_of
from ..loops import find_clashes, first_cover, shuffle
from ..program import Deadline
from .batch import Batch, Code, Pattern, bits, union

_LISTED_MAX = 20_000
_WORK_PER_CALL = 50_000_000
_PATIENCE = 4000


def _clashes(batch: Batch) -> Bools:
    user_count = union(batch.wanted).bit_length()
    clashes = np.empty((len(batch.wanted), len(batch.wanted)), np.bool_)
    find_clashes(words_of(batch.wanted, user_count), words_of(batch.held, user_count), clashes)
    return clashes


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
    count, step = first_cover(clashes, best), 0
    while count > enough:
        places, smallest = best.copy(), np.bincount(best).argmin()
        count, last_step = count - 1, step + _PATIENCE * len(packets)
        places[best == count] = smallest
        places[best == smallest] = -1
        while places.min() < 0 and step < last_step and not deadline.has_passed:
            step = shuffle(clashes, places, weights, count, step, min(step + _WORK_PER_CALL // len(places), last_step))
        if places.min() < 0:
            break
        best = places
    members: dict[int, list[int]] = {}
    for flow, place in zip(packets, best.tolist(), strict=True):
        members.setdefault(place, []).append(flow)
    return Code(Pattern.clique(flows) for flows in members.values() if len(flows) > 1)
