"""What `solve` returns."""

from dataclasses import dataclass
from fractions import Fraction

from .problem import Problem, RelayProblem


@dataclass(frozen=True, kw_only=True)
class Decoding:
    """`user` gets `packet` by XORing these of its step's `messages`, and the other packets in them, which it holds."""

    user: str
    packet: str
    messages: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class Step:
    """One action of a code, run `repeats` times. Its `kind` is `direct`, `cycle`, `clique` or `linear`."""

    kind: str
    packets: tuple[str, ...]
    messages: tuple[tuple[str, ...], ...]
    decodings: tuple[Decoding, ...]
    repeats: int = 1


@dataclass(frozen=True, kw_only=True)
class Solution:
    """A code that has decoded, and how far it can be from the best. A relay's packet is named `sender>recipient`.

    If `split` is above 1, the steps deal in parts of packets: those of `A` are `A[1]`, `A[2]` and so on.
    """

    packets: int
    slots: int
    """The downlink slots of the code: `rate`, rounded up."""
    total_slots: int
    """The downlink slots, and a relay's uplink slots."""
    optimal: bool
    """Whether it is proved that no code of the kind asked for is shorter."""
    proof: str | None
    advice: str | None
    """Where there is no proof: why not, and whether more time could help."""
    lower_bound: int
    """The packets of `witness`. No code of any kind takes fewer slots."""
    bound_is_exact: bool
    """Whether it is proved that no acyclic subgraph is larger."""
    witness: Problem | RelayProblem
    """An acyclic subgraph of the problem."""
    steps: tuple[Step, ...]
    split: int
    """The parts that each packet is cut into. A message is as long as one part."""
    rate: Fraction
    """The length of the code, in packets."""
    rate_bound: Fraction
    """No code of any kind has a lower rate, however finely it splits packets."""

    @property
    def messages(self) -> tuple[tuple[str, ...], ...]:
        """The messages of all steps, in order. For a relay, each stands once for all its step's `repeats`."""
        return tuple(message for step in self.steps for message in step.messages)
