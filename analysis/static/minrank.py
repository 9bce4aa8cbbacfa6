"""Binary linear codes: the shortest, from a SAT solver, and a dense one for users who hold much.

Every flow here is one packet. A code is a matrix in reduced row echelon form, which is unique, so the
solver wastes no time on other bases of the same code. A user decodes a packet if the rows span a
vector that has that packet, and otherwise only packets that the user holds.
"""

import itertools
import random
from collections.abc import Iterator, Sequence

from pysat.card import CardEnc
from pysat.formula import IDPool
from pysat.solvers import Cadical195

from ..program import Deadline
from .batch import Batch, Code, Pattern, bits

PACKETS_MAX = 64
_DENSE_PACKETS_MAX = 1500
_CONFLICTS_PER_CALL = 2000


def shortest_code(batch: Batch, acyclic: Sequence[int], slots: int, deadline: Deadline) -> tuple[Code | None, bool]:
    """A code of fewer than `slots` if one is found, and whether none is shorter. `acyclic` is a bound's packets."""

    # An acyclic subgraph's columns are independent in every code, so as the first they are all pivots.
    order = [*acyclic, *(flow for flow in range(len(batch)) if flow not in acyclic)]
    size, fixed, pool, code = len(order), len(acyclic), IDPool(), None
    with Cadical195() as solver:
        for clause in _clauses(batch.only(order), fixed, pool):
            solver.add_clause(clause)
            if deadline.has_passed:
                return None, False
        while slots > fixed:
            pivots = [pool.id(("pivot", column)) for column in range(fixed, size)]
            solver.append_formula(CardEnc.atmost(pivots, slots - 1 - fixed, vpool=pool).clauses)
            answer = None
            while answer is None and not deadline.has_passed:
                solver.conf_budget(_CONFLICTS_PER_CALL)
                answer = solver.solve_limited()
            if not answer:
                return code, answer is False
            true = {pool.obj(literal) for literal in solver.get_model() if literal > 0}
            rows = [
                1 << order[i] | sum(1 << order[j] for j in range(size) if ("entry", i, j) in true)
                for i in range(size)
                if i < fixed or ("pivot", i) in true
            ]
            code, slots = _code_of(_thinned(rows)), len(rows)
    return code, True


def _clauses(batch: Batch, fixed: int, pool: IDPool) -> Iterator[list[int]]:
    size = len(batch)
    for column in range(fixed, size):
        for row in range(column):
            yield [-pool.id(("entry", row, column)), -pool.id(("pivot", column))]
            if row >= fixed:
                yield [-pool.id(("entry", row, column)), pool.id(("pivot", row))]
    for packet, user in [(p, u) for p in range(size) for u in bits(batch.wanted[p])]:
        vector = {p: pool.id() for p in range(size) if p == packet or batch.held[p] >> user & 1}
        yield [vector[packet]]
        for column in range(fixed, size):
            # Outside the pivots, the vector must equal the sum of the rows that its pivot entries pick.
            total = vector.get(column)
            for row in (row for row in vector if row < column):
                picked = vector[row]
                entry = pool.id(("entry", row, column))
                term = pool.id()
                yield from ([-term, picked], [-term, entry], [term, -picked, -entry])
                if total is not None:
                    a, b, term = total, term, pool.id()
                    yield from ([-a, -b, -term], [a, b, -term], [a, -b, term], [-a, b, term])
                total = term
            if total is not None:
                yield [-total, pool.id(("pivot", column))]


def _thinned(rows: list[int]) -> list[int]:
    """Another basis of the same code, with shorter messages."""
    while True:
        before = list(rows)
        for a, b in itertools.permutations(range(len(rows)), 2):
            rows[a] = min(rows[a], rows[a] ^ rows[b], key=int.bit_count)
        if rows == before:
            return rows


def _code_of(rows: list[int]) -> Code:
    """One pattern for each set of messages that share packets."""
    blocks: dict[int, list[int]] = {}
    for row in rows:
        joined = [packets for packets in blocks if packets & row]
        blocks[row | sum(joined)] = [row, *(other for packets in joined for other in blocks.pop(packets))]
    code = Code()
    for packets, block in blocks.items():
        places = {packet: place for place, packet in enumerate(bits(packets))}
        messages = tuple(sorted(tuple(places[packet] for packet in bits(row)) for row in block))
        if len(places) > len(block):
            code[Pattern.clique(places) if len(block) == 1 else Pattern("linear", tuple(places), messages)] += 1
    return code


def dense_code(batch: Batch, slots: int, deadline: Deadline) -> Code | None:
    """Random XORs until every user can solve for all that it lacks, if that takes fewer than `slots`."""
    if batch.packets > _DENSE_PACKETS_MAX:
        return None
    packets, coin = batch.each_packet(), random.Random(0)
    unknowns = [
        sum(1 << p for p, flow in enumerate(packets) if not batch.held[flow] >> user & 1) for user in batch.users
    ]
    if max(map(int.bit_count, unknowns)) >= slots:
        return None
    rows: list[int] = []
    learners: list[tuple[int, dict[int, int]]] = [(unknown, {}) for unknown in set(unknowns)]
    while learners := [(unknown, basis) for unknown, basis in learners if len(basis) < unknown.bit_count()]:
        if len(rows) + 1 >= slots or deadline.has_passed:
            return None
        learners.sort(key=lambda learner: len(learner[1]) - learner[0].bit_count())
        for _ in range(256):  # Those who lack the most must gain from every message.
            row = coin.getrandbits(len(packets))
            if all(_reduced(row & unknown, basis) for unknown, basis in learners[:6]):
                break
        rows.append(row)
        for unknown, basis in learners:
            if rest := _reduced(row & unknown, basis):
                basis[rest.bit_length()] = rest
    return Code([Pattern("linear", tuple(packets), tuple(tuple(bits(row)) for row in rows if row))])


def _reduced(row: int, basis: dict[int, int]) -> int:
    while row.bit_length() in basis:
        row ^= basis[row.bit_length()]
    return row
