"""Static problems: a batch of packets to clear, as a demand graph or as a relay matrix."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from ...base.errors import InputError
from ...base.text import printable

if TYPE_CHECKING:
    from networkx import DiGraph, Graph

USERS_MAX = 256
PACKETS_MAX = 10_000
LINK_PACKETS_MAX = 10**9
MATRIX_USERS_MAX = 100


def check_limit(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(f"{count:,} {what} are more than the limit of {most:,}")


def names_in(names: Iterable[str]) -> tuple[str, ...]:
    """The names as a tuple. A string counts as one name, not as its letters."""
    return (names,) if isinstance(names, str) else tuple(names)


class Problem:
    """The paper's demand graph: the packets that each user `wants`, and those that it `has`.

    A packet may be wanted by several users. One that nobody wants plays no part, and is dropped.
    Problems are equal if the same users want and hold the same packets, in any order.
    """

    users: tuple[str, ...]
    packets: tuple[str, ...]
    wants: Mapping[str, tuple[str, ...]]
    has: Mapping[str, tuple[str, ...]]

    def __init__(self, *, wants: Mapping[str, Iterable[str]], has: Mapping[str, Iterable[str]]) -> None:
        self.users = tuple(dict.fromkeys([*wants, *has]))
        check_limit(len(self.users), USERS_MAX, "users")
        self.wants = MappingProxyType(
            {user: tuple(dict.fromkeys(names_in(wants.get(user, ())))) for user in self.users}
        )
        wanted = dict.fromkeys(packet for packets in self.wants.values() for packet in packets)
        self.packets = tuple(wanted)
        check_limit(len(self.packets), PACKETS_MAX, "packets")
        self.has = MappingProxyType(
            {user: tuple(p for p in dict.fromkeys(names_in(has.get(user, ()))) if p in wanted) for user in self.users}
        )
        for user in self.users:
            if both := set(self.wants[user]).intersection(self.has[user]):
                raise InputError(printable(f"'{user}' both has and wants '{min(both)}'"))

    def __repr__(self) -> str:
        return f"Problem(wants={dict(self.wants)}, has={dict(self.has)})"

    def __eq__(self, other: object) -> bool:
        return self._value() == other._value() if isinstance(other, Problem) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._value())

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Problem, wants=dict(self.wants), has=dict(self.has)), ()

    def _value(self) -> frozenset[tuple[str, frozenset[str], frozenset[str]]]:
        return frozenset((user, frozenset(self.wants[user]), frozenset(self.has[user])) for user in self.users)

    @staticmethod
    def from_graph(graph: "Graph[Any]") -> "Problem":
        """Read a networkx graph of side information: node `v` is a user who wants the packet `xv`.

        A link from `u` to `v` means that `u` has `xv`. An undirected link counts both ways.
        """
        check_limit(len(graph), USERS_MAX, "users")
        if len(set(map(str, graph))) < len(graph):
            raise InputError("two nodes of the graph have the same name as text")
        return Problem(
            wants={str(node): f"x{node}" for node in graph},
            has={str(node): [f"x{other}" for other in graph.neighbors(node)] for node in graph},
        )

    def demand_graph(self) -> "DiGraph[tuple[str, str]]":
        """Links run from `("user", name)` to each `("packet", name)` that it has, and on to who wants it."""
        from networkx import DiGraph

        graph: DiGraph[tuple[str, str]] = DiGraph()
        for user in self.users:
            graph.add_node(("user", user))
            graph.add_edges_from((("user", user), ("packet", packet)) for packet in self.has[user])
            graph.add_edges_from((("packet", packet), ("user", user)) for packet in self.wants[user])
        return graph

    def compressed_graph(self) -> "DiGraph[str]":
        """A link's `weight` is how many packets its first user has that its second wants."""
        wanters: dict[str, list[str]] = {packet: [] for packet in self.packets}
        for user, packets in self.wants.items():
            for packet in packets:
                wanters[packet].append(user)
        links = Counter((user, other) for user in self.users for packet in self.has[user] for other in wanters[packet])
        return _weighted_graph(self.users, links)

    def is_acyclic(self) -> bool:
        """Whether the graph has no cycle. If so, no code beats sending each packet as it is (Theorem 1)."""
        return _is_acyclic(self.compressed_graph())

    def pruned(
        self, *, packets: Iterable[str] = (), users: Iterable[str] = (), links: Iterable[tuple[str, str]] = ()
    ) -> "Problem":
        """Remove packets, users and `(packet, user)` links. Any code for this problem solves the result."""
        packets, users, links = set(names_in(packets)), set(names_in(users)), set(links)
        demands = {(packet, user) for user in self.users for packet in self.wants[user]}
        if absent := [*packets.difference(self.packets), *users.difference(self.users), *links - demands]:
            raise InputError(f"cannot prune {absent[0]!r}, which is not in the problem")
        kept = [user for user in self.users if user not in users]
        return Problem(
            wants={u: [p for p in self.wants[u] if p not in packets and (p, u) not in links] for u in kept},
            has={user: self.has[user] for user in kept},
        )


class RelayProblem:
    """User i sends `matrix[i][j]` packets to user j through the station. Users are "1", "2", ... unless named."""

    users: tuple[str, ...]
    links: Mapping[tuple[str, str], int]
    """The number of packets for each `(sender, recipient)` that has any."""

    def __init__(self, matrix: Sequence[Sequence[int]], users: Sequence[str] | None = None) -> None:
        self.users = matrix_users(matrix, users)
        for sender, row in zip(self.users, matrix, strict=True):
            for count in row:
                if not isinstance(count, Integral) or count < 0:
                    raise InputError(f"'{printable(sender)}' cannot send {count!r} packets")
                check_limit(int(count), LINK_PACKETS_MAX, "packets on one link")
        self.links = MappingProxyType(
            {
                (a, b): int(n)
                for a, row in zip(self.users, matrix, strict=True)
                for b, n in zip(self.users, row, strict=True)
                if n
            }
        )

    def __repr__(self) -> str:
        return f"RelayProblem({self._matrix()}, {self.users})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RelayProblem):
            return NotImplemented
        return set(self.users) == set(other.users) and self.links == other.links

    def __hash__(self) -> int:
        return hash(frozenset(self.links.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return RelayProblem, (self._matrix(), self.users)

    def _matrix(self) -> list[list[int]]:
        return [[self.links.get((a, b), 0) for b in self.users] for a in self.users]

    def compressed_graph(self) -> "DiGraph[str]":
        """The users, with each link's packets as its `weight`."""
        return _weighted_graph(self.users, self.links)

    def is_acyclic(self) -> bool:
        """Whether the graph has no cycle. If so, no code beats sending each packet as it is (Theorem 1)."""
        return _is_acyclic(self.compressed_graph())


def matrix_users(matrix: Sequence[Sequence[float]], users: Sequence[str] | None) -> tuple[str, ...]:
    """Check a matrix's shape, and return its users' names."""
    check_limit(len(matrix), MATRIX_USERS_MAX, "users in a matrix")
    names = tuple(str(number + 1) for number in range(len(matrix))) if users is None else tuple(users)
    if len(set(names)) != len(names) or len(names) != len(matrix) or any(len(row) != len(matrix) for row in matrix):
        raise InputError("a matrix must be square, with a different name for each row")
    for number, row in enumerate(matrix):
        if row[number]:
            raise InputError(f"'{printable(names[number])}' cannot send to itself: the diagonal must be 0")
    return names


def _is_acyclic(graph: "DiGraph[str]") -> bool:
    from networkx import is_directed_acyclic_graph

    return is_directed_acyclic_graph(graph)


def _weighted_graph(users: Iterable[str], links: Mapping[tuple[str, str], int]) -> "DiGraph[str]":
    from networkx import DiGraph

    graph: DiGraph[str] = DiGraph()
    graph.add_nodes_from(users)
    graph.add_weighted_edges_from((*link, weight) for link, weight in links.items())
    return graph
