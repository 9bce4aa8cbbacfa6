"""What `solve` returns, and the trial that every code must pass first."""

import random
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bitarray import bitarray
from bitarray.util import int2ba

from ...base.errors import JobError
from ...codec.bits import Decoder, encode
from .problem import Problem, RelayProblem

_TRIAL_BITS = 67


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
    """A code that has decoded, and how far it can be from the best. A relay's packet is named `sender>recipient`."""

    packets: int
    slots: int
    """The downlink slots of the code."""
    total_slots: int
    """With a relay's uplink slots too."""
    optimal: bool
    """Whether it is proved that no code of the kind asked for is shorter."""
    proof: str | None
    lower_bound: int
    """The packets of `witness`. No code of any kind takes fewer slots."""
    bound_is_exact: bool
    """Whether it is proved that no acyclic subgraph is larger."""
    witness: Problem | RelayProblem
    """An acyclic subgraph of the problem."""
    steps: tuple[Step, ...]


def tried(
    kind: str,
    messages: tuple[tuple[str, ...], ...],
    wanters: Mapping[str, Collection[str]],
    holders: Mapping[str, Collection[str]],
    repeats: int = 1,
) -> Step:
    """Run messages through the codec on random payloads, for each user that wants one of `wanters`' packets."""
    coin, unmarked = random.Random(0), bitarray(len(messages))
    payloads = {packet: int2ba(coin.getrandbits(_TRIAL_BITS), _TRIAL_BITS) + unmarked for packet in wanters}
    sent = [encode(message, payloads) for message in messages]
    for number, payload in enumerate(sent):
        payload[_TRIAL_BITS + number] = 1  # A decoded packet then shows which messages went into it.
    decodings = []
    for user in dict.fromkeys(user for users in wanters.values() for user in users):
        held = {packet: payloads[packet] for packet in wanters if user in holders[packet]}
        decoder = Decoder(_TRIAL_BITS + len(messages), held, pending_max=len(messages))
        for message, payload in zip(messages, sent, strict=True):
            decoder.receive(message, payload)
        for packet in (packet for packet, users in wanters.items() if user in users):
            decoded = decoder.packets.get(packet, unmarked[:0])
            if decoded[:_TRIAL_BITS] != payloads[packet][:_TRIAL_BITS]:
                raise JobError(f"a code failed its trial: {user!r} cannot decode {packet!r}; please report this bug")
            decodings.append(Decoding(user=user, packet=packet, messages=tuple(decoded[_TRIAL_BITS:].search(1))))
    return Step(kind=kind, packets=tuple(wanters), messages=messages, decodings=tuple(decodings), repeats=repeats)
