"""Test a construction of your own, and get the smallest problem on which it fails. Needs `xorcast[testing]`."""

from xorcast.analysis import Problem
from xorcast.testing import check_code


def can_pair(problem: Problem, a: str, b: str) -> bool:
    """Whether all who want either packet hold the other."""
    return all(
        wanted not in problem.wants[user] or other in problem.has[user]
        for user in problem.users
        for wanted, other in ((a, b), (b, a))
    )


def greedy_cliques(problem: Problem, fits=all) -> list[list[str]]:
    """Put each packet in the first message where it can pair with the others."""
    messages: list[list[str]] = []
    for packet in problem.packets:
        for message in messages:
            if fits(can_pair(problem, packet, other) for other in message):
                message.append(packet)
                break
        else:
            messages.append([packet])
    return messages


check_code(greedy_cliques)
print("With all(), every user decoded.")

try:
    check_code(lambda problem: greedy_cliques(problem, fits=any))  # The planted bug.
except AssertionError as error:
    print(f"With any(), {error}")
else:
    raise SystemExit("The bug was not found.")
