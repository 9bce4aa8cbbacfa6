"""Hypothesis strategies for payloads, coding actions and static problems. Each shrinks towards the smallest."""

from collections.abc import Iterable, Sequence

from bitarray import bitarray
from bitarray.util import int2ba
from hypothesis import strategies as st

from ..analysis.static.batch import bits, union
from ..analysis.static.problem import PACKETS_MAX, USERS_MAX, Problem
from ..base.errors import InputError, check_range
from ..codec.actions import Action, Kind, Name

_BITS_MAX = 200
_NAMES_MAX = 12
# Who holds a packet. Coin tosses alone would seldom give a long cycle or a large clique.
_SHAPES = ("few", "half", "ring", "most")

Packet = tuple[int, int]
"""Who wants a packet and who holds it, as the bits of integers."""


def packets(
    names: Iterable[Name] | None = None, *, size_bits: int | None = None
) -> st.SearchStrategy[dict[Name | int, bitarray]]:
    """A payload for each name, all of one length. By default the names are 0, 1, ... and lengths are 1 to 200 bits."""
    if size_bits is not None and size_bits < 1:
        raise InputError(f"size_bits must be at least 1, not {size_bits}")
    given = None if names is None else list(names)

    @st.composite
    def drawn(draw: st.DrawFn) -> dict[Name | int, bitarray]:
        keys: Sequence[Name | int] = range(draw(st.integers(1, _NAMES_MAX))) if given is None else given
        size = size_bits or draw(st.integers(1, _BITS_MAX))
        payloads = st.binary(min_size=(size + 7) // 8, max_size=(size + 7) // 8)
        return {key: int2ba(int.from_bytes(draw(payloads)) % (1 << size), size) for key in keys}

    return drawn()


def actions(*, kinds: Iterable[Kind] = tuple(Kind), max_packets: int = _NAMES_MAX) -> st.SearchStrategy[Action[int]]:
    """Actions on the packets 0, 1, ... in any order. A cycle has at least two, and a clique three."""
    least = {Kind.DIRECT: 1, Kind.CYCLE: 2, Kind.CLIQUE: 3}
    if not (possible := [kind for kind in kinds if least[kind] <= max_packets]):
        raise InputError(f"no action of these kinds has at most {max_packets} packets")

    @st.composite
    def drawn(draw: st.DrawFn) -> Action[int]:
        kind = draw(st.sampled_from(possible))
        return Action(kind, tuple(draw(st.permutations(range(draw(st.integers(least[kind], max_packets)))))))

    return drawn()


def problems(*, max_users: int = 6, max_packets: int = 6, groupcast: bool = True) -> st.SearchStrategy[Problem]:
    """Problems with users u1, u2, ... and packets x1, x2, ... Without `groupcast`, one user wants each packet."""
    check_range("max_users", max_users, 1, USERS_MAX)
    check_range("max_packets", max_packets, 1, PACKETS_MAX)

    @st.composite
    def drawn(draw: st.DrawFn) -> Problem:
        count = draw(st.integers(1, max_users))
        user, anyone = st.integers(0, count - 1), st.sets(st.integers(0, count - 1), max_size=2)
        shape, are_shared = draw(st.sampled_from(_SHAPES)), groupcast and draw(st.booleans())

        def few() -> int:
            return union(1 << number for number in draw(anyone))

        def holders(wanter: int) -> int:
            if shape == "half":
                return sum(draw(st.booleans()) << number for number in range(count))
            if shape == "ring":
                return 1 << (wanter + 1) % count | few() & few()
            return few() if shape == "few" else few() ^ (1 << count) - 1

        drawn_packets = []
        for number in range(draw(st.integers(1, max_packets) | st.just(min(count, max_packets)))):
            first = number if number < count else draw(user)
            wanted = 1 << first | (few() if are_shared else 0)
            drawn_packets.append((wanted, holders(first) & ~wanted))
        return problem_of(drawn_packets)

    return drawn()


def problem_of(described: Sequence[Packet]) -> Problem:
    """Only those who want something become users."""
    users = {user: f"u{number}" for number, user in enumerate(bits(union(wanted for wanted, _ in described)), 1)}
    wants, has = (
        {
            name: [f"x{n}" for n, packet in enumerate(described, 1) if packet[side] >> user & 1]
            for user, name in users.items()
        }
        for side in (0, 1)
    )
    return Problem(wants=wants, has=has)
