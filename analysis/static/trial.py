"""Runs a code through the real codec on random payloads: ours before it is shown, and a user's in `verify`."""

import random
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from bitarray import bitarray
from bitarray.util import int2ba

from ...base.errors import InputError, JobError, check_range
from ...base.text import listed, printable
from ...codec.bits import Decoder, encode
from .problem import Problem, names_in
from .solution import Decoding, Step

SPLIT_MAX = 120
_TRIAL_BITS = 67
_SHOWN_MAX = 12


@dataclass(frozen=True)
class Verdict:
    """True if every user decodes all that it wants. As text, it says who cannot decode what."""

    missing: Mapping[str, tuple[str, ...]]
    """Each user who is left short, and the packets that it cannot decode."""

    def __bool__(self) -> bool:
        return not self.missing

    def __str__(self) -> str:
        failures = (f"{u} cannot decode {listed(map(str, names), _SHOWN_MAX)}" for u, names in self.missing.items())
        return printable(listed(failures, _SHOWN_MAX, "; ")) or "every user decodes what it wants"


def parts_of(packets: Iterable[str], split: int) -> list[str]:
    return [f"{packet}[{part + 1}]" if split > 1 else packet for packet in packets for part in range(split)]


def verify(problem: Problem, messages: Iterable[Iterable[str]], *, split: int = 1) -> Verdict:
    """Whether these messages let every user decode what it wants. A message lists the packets that it XORs.

    With `split`, messages name parts of packets: those of `A` are `A[1]`, `A[2]` and so on.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"verify needs a Problem, whose packets have names, not a {type(problem).__name__}")
    check_range("split", split, 1, SPLIT_MAX)
    parts = parts_of(problem.packets, split)
    trial = _Trial(parts, _checked(messages, set(parts)))
    missing = {}
    for user in problem.users:
        decoded = trial.decode(parts_of(problem.has[user], split), parts_of(problem.wants[user], split))
        if lacking := [p for p in problem.wants[user] if any(part not in decoded for part in parts_of([p], split))]:
            missing[user] = tuple(lacking)
    return Verdict(missing)


def _checked(messages: Iterable[Iterable[str]], known: set[str]) -> list[tuple[str, ...]]:
    try:
        given = [names_in(message) for message in ([messages] if isinstance(messages, str) else messages)]
        unknown = [(number, name) for number, names in enumerate(given, 1) for name in names if name not in known]
    except TypeError as error:
        raise InputError(f"a code is a list of messages, and each message a list of names: {error}") from error
    if unknown:
        raise InputError(printable("message {} names {!r}, which no user wants".format(*unknown[0])))
    return [message for message in given if message]


def checked_step(
    kind: str,
    messages: tuple[tuple[str, ...], ...],
    wanters: Mapping[str, Collection[str]],
    holders: Mapping[str, Collection[str]],
    repeats: int = 1,
) -> Step:
    """Run one step of our own code through the codec, and return it with how each user decoded its packets."""
    trial = _Trial(wanters, messages)
    decodings = []
    for user in dict.fromkeys(user for users in wanters.values() for user in users):
        wanted = [packet for packet, users in wanters.items() if user in users]
        decoded = trial.decode([packet for packet in wanters if user in holders[packet]], wanted)
        for packet in wanted:
            if packet not in decoded:
                raise JobError(f"a code failed its trial: {user!r} cannot decode {packet!r}; please report this bug")
            decodings.append(Decoding(user=user, packet=packet, messages=decoded[packet]))
    return Step(kind=kind, packets=tuple(wanters), messages=messages, decodings=tuple(decodings), repeats=repeats)


class _Trial:
    """Sends random payloads through a code.

    Each message has a bit of its own after the payload, so a decoded packet shows which messages went into it.
    """

    def __init__(self, packets: Iterable[str], messages: Sequence[Sequence[str]]) -> None:
        coin = random.Random(0)
        unmarked = bitarray(len(messages))
        self._payloads = {packet: int2ba(coin.getrandbits(_TRIAL_BITS), _TRIAL_BITS) + unmarked for packet in packets}
        self._sent = [(message, encode(message, self._payloads)) for message in messages]
        for number, (_, payload) in enumerate(self._sent):
            payload[_TRIAL_BITS + number] = 1

    def decode(self, held: Iterable[str], wanted: Iterable[str]) -> dict[str, tuple[int, ...]]:
        """The wanted packets that come out right, each with the messages that gave it."""
        count = len(self._sent)
        decoder = Decoder(_TRIAL_BITS + count, {packet: self._payloads[packet] for packet in held}, pending_max=count)
        for message, payload in self._sent:
            decoder.receive(message, payload)
        found = decoder.packets
        return {
            packet: tuple(found[packet][_TRIAL_BITS:].search(1))
            for packet in wanted
            if packet in found and found[packet][:_TRIAL_BITS] == self._payloads[packet][:_TRIAL_BITS]
        }
