"""The order of the searches: the cheap ones first, and each only while code and bound still differ."""

import math
from dataclasses import dataclass, field

from ..program import Deadline
from . import minrank
from .acyclic import largest_acyclic, size_of
from .batch import Batch, Code, Pattern, bits, renumbered, saving_of
from .cliques import list_cliques, search_cliques
from .cyclic import best_cycles, list_cycles, shortest_first
from .packing import Packing, take

_SEARCHED_PACKETS_MAX = 10_000
_LAYER_FLOWS_MAX = 30


@dataclass
class Result:
    code: Code = field(default_factory=Code)
    acyclic: dict[int, int] = field(default_factory=dict)
    """The flows of an acyclic subgraph, each with the user for whom it is kept."""
    bound_is_exact: bool = True
    optimal: bool = True


def search(batch: Batch, linear: bool, deadline: Deadline) -> Result:
    total, components = Result(), batch.components()
    total.acyclic = {flows[0]: next(bits(batch.wanted[flows[0]])) for flows in components if len(flows) == 1}
    parts = sorted((flows for flows in components if len(flows) > 1), key=len)
    for number, flows in enumerate(parts):
        part = batch.only(flows)
        limit = deadline.share(max(1 / (len(parts) - number), 0.2))
        # A packet that one of its users can decode from nothing goes direct, which may break more cycles.
        holders = {user for users in set(part.held) for user in bits(users)}
        bare = {f: user for f in range(len(part)) for user in bits(part.wanted[f]) if user not in holders}
        if bare:
            total.acyclic |= {flows[flow]: user for flow, user in bare.items()}
            flows = [flow for place, flow in enumerate(flows) if place not in bare]
        result = (search if bare else _search_component)(batch.only(flows), linear, limit)
        total.code += renumbered(result.code, flows)
        total.acyclic |= {flows[flow]: user for flow, user in result.acyclic.items()}
        total.bound_is_exact &= result.bound_is_exact
        total.optimal &= result.optimal
    return total


def _search_component(batch: Batch, linear: bool, deadline: Deadline) -> Result:
    code = shortest_first(batch)
    acyclic, exact = largest_acyclic(
        batch, code, batch.packets - saving_of(code), deadline.share(0.25 if linear else 0.4)
    )
    enough = batch.packets - size_of(batch, acyclic)
    code, optimal = _best_cyclic(batch, code, enough, deadline.share(0.3) if linear else deadline)
    if linear:
        code, optimal = _best_linear(batch, code, list(acyclic), enough, deadline)
    return Result(code, acyclic, exact or saving_of(code) == enough, optimal)


def _best_cyclic(batch: Batch, code: Code, enough: float, deadline: Deadline) -> tuple[Code, bool]:
    is_relay = batch.is_unicast and all(users.bit_count() == 1 for users in batch.held)
    if not is_relay or saving_of(code) >= enough:
        return best_cycles(batch, code, enough, deadline)
    # In a relay, pairs cost nothing: two cycles that use one link of a pair each can be spliced into one.
    pairs = Code({pattern: repeats for pattern, repeats in code.items() if len(pattern.flows) == 2})
    left = batch.left_by(pairs)
    flows = [flow for flow in range(len(batch)) if left[flow]]
    if not (longer := code - pairs):
        return pairs, True
    places = [flows.index(flow) if left[flow] else -1 for flow in range(len(batch))]
    rest = batch.only(flows, [left[flow] for flow in flows])
    longer, optimal = best_cycles(rest, renumbered(longer, places), enough - saving_of(pairs), deadline)
    return pairs + renumbered(longer, flows), optimal


def _best_linear(batch: Batch, code: Code, acyclic: list[int], enough: int, deadline: Deadline) -> tuple[Code, bool]:
    is_small = batch.packets <= minrank.PACKETS_MAX
    if saving_of(code) < enough:
        code = minrank.dense_code(batch, batch.packets - saving_of(code), deadline.share(0.5)) or code
    if saving_of(code) < enough:
        code = _add_cliques(batch, code, enough, deadline.share(0.3) if is_small else deadline)
    if saving_of(code) >= enough or not is_small:
        return code, saving_of(code) >= enough
    packets = batch.each_packet()
    shorter, optimal = minrank.shortest_code(
        batch.only(packets, [1] * len(packets)),
        [packet for packet, flow in enumerate(packets) if flow in acyclic],
        batch.packets - saving_of(code),
        deadline,
    )
    return (renumbered(shorter, packets) if shorter else code), optimal


def _add_cliques(batch: Batch, code: Code, enough: int, deadline: Deadline) -> Code:
    if (cliques := list_cliques(batch)) is not None:
        packing = Packing(batch)
        packing.add([*cliques, *list_cycles(batch, deadline.share(0.1))[0], *_layers(batch, deadline.share(0.4))])
        return packing.best(code, enough, deadline)[0]
    if batch.packets > _SEARCHED_PACKETS_MAX:
        return code
    cover = search_cliques(batch, batch.packets - enough, deadline.share(0.85))
    # What the larger cliques leave may still hold cycles.
    mixed = Code({pattern: repeats for pattern, repeats in cover.items() if len(pattern.flows) > 2})
    left = batch.left_by(mixed)
    if flows := [flow for flow in range(len(batch)) if left[flow]]:
        rest = batch.only(flows, [left[flow] for flow in flows])
        cycles, _ = best_cycles(rest, shortest_first(rest), math.inf, deadline)
        for pattern, repeats in renumbered(cycles, flows).items():
            take(mixed, left, pattern, repeats)
    return max(code, cover, mixed, key=saving_of)


def _layers(batch: Batch, deadline: Deadline) -> list[Pattern]:
    """Linear codes for one packet of each of the larger flows, which can then be repeated."""
    patterns: list[Pattern] = []
    for least in sorted(set(batch.counts)) if max(batch.counts) > 1 else []:
        flows = [flow for flow in range(len(batch)) if batch.counts[flow] >= least]
        if len(flows) <= _LAYER_FLOWS_MAX and not deadline.has_passed:
            patterns += renumbered(search(batch.only(flows, [1] * len(flows)), True, deadline.share(0.5)).code, flows)
    return patterns
