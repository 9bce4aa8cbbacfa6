"""The problems that papers on index coding refer to by name."""

import inspect
from collections.abc import Callable, Iterable
from itertools import combinations
from math import comb

from ...base.errors import InputError, check_range
from .problem import PACKETS_MAX, USERS_MAX, Problem, check_limit


def family(name: str, *sizes: int) -> Problem:
    """A named problem, such as `family("cycle", 5)`, `family("petersen")` or `family("caching", 4, 2)`.

    The names are `cycle`, `directed_cycle`, `anticycle`, `clique`, `neighbours`, `petersen` and `caching`.
    """
    if name not in _FAMILIES:
        raise InputError(f"there is no family {name!r}; choose from {', '.join(_FAMILIES)}")
    parameters = inspect.signature(_FAMILIES[name]).parameters
    if len(sizes) != len(parameters) or not all(isinstance(size, int) for size in sizes):
        raise InputError(f"write family({', '.join([repr(name), *parameters])}), with whole numbers")
    if sizes:
        check_range("users", sizes[0], 2, USERS_MAX)
    return _FAMILIES[name](*sizes)


def _ring(users: int, offsets: Iterable[int]) -> Problem:
    """Each user holds the packets of those who sit so many places further on."""
    from networkx import DiGraph

    graph: DiGraph[int] = DiGraph()
    graph.add_nodes_from(range(1, users + 1))
    graph.add_edges_from((user + 1, (user + offset) % users + 1) for offset in offsets for user in range(users))
    return Problem.from_graph(graph)


def _neighbours(users: int, before: int, after: int) -> Problem:
    if min(before, after) < 0 or before + after >= users:
        raise InputError(f"before and after must be 0 or more, and together below the {users} users")
    return _ring(users, [offset for offset in range(-before, after + 1) if offset])


def _petersen() -> Problem:
    from networkx import petersen_graph, relabel_nodes

    return Problem.from_graph(relabel_nodes(petersen_graph(), {node: node + 1 for node in range(10)}))


def _caching(users: int, copies: int) -> Problem:
    """Coded caching: each user wants another file, of which each set of `copies` users holds one piece."""
    check_range("copies", copies, 0, users - 1)
    check_limit(users * comb(users - 1, copies), PACKETS_MAX, "packets")
    names = [str(number + 1) for number in range(users)]
    wants: dict[str, list[str]] = {user: [] for user in names}
    has: dict[str, list[str]] = {user: [] for user in names}
    for user in names:
        for holders in combinations([other for other in names if other != user], copies):
            piece = "_".join([f"x{user}", *holders])
            wants[user].append(piece)
            for holder in holders:
                has[holder].append(piece)
    return Problem(wants=wants, has=has)


_FAMILIES: dict[str, Callable[..., Problem]] = {
    "cycle": lambda users: _ring(users, [-1, 1]),
    "directed_cycle": lambda users: _ring(users, [1]),
    "anticycle": lambda users: _ring(users, range(2, users - 1)),
    "clique": lambda users: _ring(users, range(1, users)),
    "neighbours": _neighbours,
    "petersen": _petersen,
    "caching": _caching,
}
