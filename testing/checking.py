"""Tests a construction of codes, and looks for the smallest problem on which it fails."""

import random
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, combinations_with_replacement, islice, product

from hypothesis import HealthCheck, Phase, find, settings
from hypothesis.errors import NoSuchExample
from hypothesis.strategies import SearchStrategy

from ..analysis.static.batch import union
from ..analysis.static.problem import Problem
from ..analysis.static.trial import SPLIT_MAX, verify
from ..base.errors import InputError, check_range
from .strategies import problem_of, problems

_TRIED_MAX = 5000

Construct = Callable[[Problem], Iterable[Iterable[str]]]


def check_code(
    construct: Construct,
    strategy: SearchStrategy[Problem] | None = None,
    *,
    split: int = 1,
    examples: int = 500,
    seed: int = 0,
) -> None:
    """Run the messages of `construct(problem)` through the codec, for many problems from `strategy`.

    If someone cannot decode, or `construct` raises, so does this: an `AssertionError` that shows the smallest such
    problem found, and has it as `problem`. `split` is as in `verify`. One `seed` always gives the same problems.
    """
    if not callable(construct):
        raise InputError("check_code needs a function from a problem to its messages")
    check_range("split", split, 1, SPLIT_MAX)
    check_range("examples", examples, 1, 10**9)
    failures: dict[Problem, AssertionError] = {}

    def fails(problem: Problem) -> bool:
        if failure := _failure(construct, problem, split):
            failures[problem] = failure
        return failure is not None

    options = settings(
        max_examples=examples,
        database=None,
        deadline=None,
        derandomize=False,
        phases=[Phase.generate, Phase.shrink],
        suppress_health_check=list(HealthCheck),
    )
    try:
        found = find(problems() if strategy is None else strategy, fails, settings=options, random=random.Random(seed))
    except NoSuchExample:
        return
    # Only hypothesis knows which problems a caller's strategy allows.
    while strategy is None and (smaller := next(filter(fails, _smaller_than(found)), None)):
        found = smaller
    error = failures[found]
    vars(error)["problem"] = found
    raise error


def _failure(construct: Construct, problem: Problem, split: int) -> AssertionError | None:
    try:
        code = construct(problem)
        messages = list(code) if isinstance(code, Iterator) else code
        verdict = verify(problem, messages, split=split)
    except Exception as cause:
        error = AssertionError(f"{type(cause).__name__}: {cause}\n  in {problem!r}")
        error.__cause__ = cause
        return error
    return None if verdict else AssertionError(f"{verdict}\n  in {problem!r}\n  from the messages {messages!r}")


def _size(problem: Problem) -> tuple[int, int, int]:
    links = sum(map(len, chain(problem.wants.values(), problem.has.values())))
    return len(problem.packets), len(problem.users), links


def _smaller_than(problem: Problem) -> Iterator[Problem]:
    """The smallest problems of all, and then this one with one thing taken out."""
    size = _size(problem)
    smallest = sorted(islice(_every_problem(*size[:2]), _TRIED_MAX), key=_size)
    return (other for other in chain(smallest, _with_less(problem)) if other.packets and _size(other) < size)


def _with_less(problem: Problem) -> Iterator[Problem]:
    """The problem without one packet, without one user, or without one link between them, in every way."""
    cuts = [(problem.users, (packet,)) for packet in problem.packets]
    cuts += [((user,), (packet,)) for user in problem.users for packet in problem.packets]
    for users, packets in [*(((user,), problem.packets) for user in problem.users), *cuts]:
        described = []
        for packet in problem.packets:
            kept = [(n, user) for n, user in enumerate(problem.users) if not (user in users and packet in packets)]
            wanted, held = (sum(1 << n for n, u in kept if packet in side[u]) for side in (problem.wants, problem.has))
            if wanted:
                described.append((wanted, held))
        yield problem_of(described)


def _every_problem(packets_max: int, users_max: int) -> Iterator[Problem]:
    """The problems up to this size, with the fewest combinations first. The order of their packets does not vary."""
    for count, users in sorted(product(range(1, packets_max + 1), range(1, users_max + 1)), key=lambda n: n[0] * n[1]):
        kinds = [(wanted, held) for wanted in range(1, 1 << users) for held in range(1 << users) if not wanted & held]
        for described in combinations_with_replacement(kinds, count):
            if union(wanted for wanted, _ in described) == (1 << users) - 1:
                yield problem_of(described)
