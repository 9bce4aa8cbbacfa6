"""`xorcast solve`."""

import contextlib
import json
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..base.text import counted, listed
from .logs import is_live
from .options import AsJson, Encoding, Plot, check_plot_path
from .running import writing
from .text import paragraph

if TYPE_CHECKING:
    from fractions import Fraction

    from ..analysis import Decoding, Solution, Step

# Without --all, a code is cut short after this many lines, and a list after this many items.
_LINES_MAX = 60
_ITEMS_MAX = 12


def solve(
    file: Annotated[str, Argument(metavar="PROBLEM", help="Users as JSON or TOML, or a relay's CSV matrix.")],
    code: Annotated[
        str, Option(metavar="KIND", help="cyclic (the paper's cycles), linear (any XORs) or vector (XORs of parts).")
    ] = "linear",
    time_limit: Annotated[float, Option(metavar="SECONDS", help="Then settle for the best so far.")] = 10,
    everything: Annotated[bool, Option("--all", help="Show a long code whole.")] = False,
    encoding: Encoding = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Find the fewest slots that clear a batch of packets.

    \b
    Example:
      xorcast solve examples/swap.toml --plot swap.png
    """
    from .. import analysis

    check_plot_path(plot)
    problem = analysis.read_problem(file, encoding=encoding)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # The solvers run outside Python, where Ctrl-C would wait.
    with _showing_time(time_limit):
        solution = analysis.solve(problem, code=code, time_limit=time_limit)
    print(json.dumps(_record(solution, code)) if as_json else "\n".join(_describe(solution, code, everything)))
    if plot:
        from ..analysis.plots import plot_solution

        with writing(plot):
            plot_solution(problem, _in_whole_packets(solution), plot)


@contextlib.contextmanager
def _showing_time(limit: float) -> Iterator[None]:
    """On a terminal, keep one line that counts the seconds."""
    start = time.monotonic()
    ended = threading.Event()

    def count() -> None:
        while not ended.wait(1):
            seconds = time.monotonic() - start
            text = f"Searching: {seconds:.0f} s of at most {limit:g}" if seconds < limit else "Checking the code"
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    with contextlib.ExitStack() as stack:
        if is_live():
            thread = threading.Thread(target=count, daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(ended.set)
        yield


def _in_whole_packets(solution: "Solution") -> "Solution":
    """The solution with each part of a packet named as that packet, since a plot draws whole ones."""
    from ..analysis import RelayProblem

    if solution.split == 1 or isinstance(solution.witness, RelayProblem):
        return solution

    def whole(part: str) -> str:
        return part.rpartition("[")[0]

    steps = (
        replace(
            step,
            packets=tuple(dict.fromkeys(map(whole, step.packets))),
            decodings=tuple(replace(decoding, packet=whole(decoding.packet)) for decoding in step.decodings),
        )
        for step in solution.steps
    )
    return replace(solution, steps=tuple(steps))


def _record(solution: "Solution", code: str) -> dict[str, Any]:
    from ..analysis import RelayProblem

    keys = ("packets", "lower_bound", "bound_is_exact", "slots", "optimal", "proof", "advice")
    record = {"code": code, **{key: getattr(solution, key) for key in keys}}
    if code == "vector":
        record |= {"rate": str(solution.rate), "rate_bound": str(solution.rate_bound), "split": solution.split}
    if isinstance(witness := solution.witness, RelayProblem):
        actions = [
            {"kind": step.kind, "repeats": step.repeats, "packets": step.packets, "messages": step.messages}
            | {"decoding": _decodings(step, 0)}
            for step in solution.steps
        ]
        links = {f"{a}>{b}": count for (a, b), count in witness.links.items()}
        return record | {"total_slots": solution.total_slots, "actions": actions, "witness": links}
    decoding, first = [], 0
    for step in solution.steps:
        decoding += _decodings(step, first)
        first += len(step.messages)
    return record | {"messages": solution.messages, "decoding": decoding, "witness": dict(witness.wants)}


def _decodings(step: "Step", first: int) -> list[dict[str, Any]]:
    return [{"user": d.user, "packet": d.packet, "messages": [first + m for m in d.messages]} for d in step.decodings]


def _describe(solution: "Solution", code: str, everything: bool) -> Iterator[str]:
    from ..analysis import RelayProblem

    most = None if everything else _ITEMS_MAX
    rate, witness = solution.rate, solution.witness
    saved = float(solution.packets - rate)
    uplink = f" With the uplink: {_amount(solution.packets + rate)}." if isinstance(witness, RelayProblem) else ""
    yield paragraph(
        f"{counted(solution.packets, 'packet')} in {_amount(rate)} slot{'' if rate == 1 else 's'}, with a {code} code"
        f"{f', saving {saved / solution.packets:.0%}' if saved else ''}.{uplink}"
    )
    yield paragraph(_claim(solution, code))
    if isinstance(witness, RelayProblem):
        kept = listed((f"{a}>{b}" for a, b in witness.links), most)
    else:
        kept = listed(witness.packets, most)
    found = "" if solution.bound_is_exact else " found"
    acyclic = f"{solution.lower_bound:,}, the largest acyclic subgraph{found} ({kept or 'empty'})"
    is_polymatroid_higher = solution.rate_bound > solution.lower_bound
    above = f"{_amount(solution.rate_bound)}, the polymatroid bound; and " if is_polymatroid_higher else ""
    yield paragraph(f"Lower bound: {above}{acyclic}.")
    if (split := solution.split) > 1:
        naming = "A name stands for one part" if isinstance(witness, RelayProblem) else "[1] marks the first"
        yield paragraph(f"Each packet is cut into {split} parts, and a message takes 1/{split} slot. {naming}.")
    yield "\nThe code, checked on random payloads (+ is XOR):"
    first = lines = 0
    unit = "part" if split > 1 else "packet"
    for number, step in enumerate(solution.steps):
        if lines > _LINES_MAX and not everything:
            yield f"... and {counted(len(solution.steps) - number, 'more action')}; --all or --json shows them."
            return
        block = list(_describe_step(step, first, None if everything else _LINES_MAX // 2, most, unit))
        yield from block
        first, lines = first + len(step.messages), lines + len(block)


def _amount(slots: "Fraction") -> str:
    return f"{slots.numerator:,}" if slots.denominator == 1 else f"{slots} ({float(slots):,.2f})"


def _claim(solution: "Solution", code: str) -> str:
    """What is proved, and over which codes."""
    if not solution.optimal:
        return f"Not proved optimal: {solution.advice}."
    if solution.rate == solution.rate_bound:
        return f"Optimal among all codes: {solution.proof}."
    wider = "--code linear or vector" if code == "cyclic" else "--code vector, which splits packets,"
    return f"Optimal among {code} codes: {solution.proof}. {wider} may do better."


def _describe_step(step: "Step", first: int, lines_max: int | None, most: int | None, unit: str) -> Iterator[str]:
    times = f", {step.repeats:,} times" if step.repeats > 1 else ""
    if step.kind == "direct":
        users = listed((decoding.user for decoding in step.decodings), most)
        yield paragraph(f"M{first + 1} = {step.packets[0]}, direct to {users}{times}", "  ")
        return
    size = len(step.packets)
    yield f"  {f'{size}-cycle' if step.kind == 'cycle' else f'{step.kind.capitalize()}, {size:,} {unit}s'}{times}"
    for number, message in enumerate(step.messages[:lines_max], first + 1):
        yield paragraph(f"M{number} = {listed(message, most, ' + ')}", "    ")
    for decoding in step.decodings[:lines_max]:
        terms = [*(f"M{first + 1 + number}" for number in decoding.messages), *_held(step, decoding)]
        yield paragraph(f"{decoding.user} gets {decoding.packet} = {listed(terms, most, ' + ')}", "    ")
    if lines_max and len(step.decodings) > lines_max:
        yield "    ... --all or --json shows the rest."


def _held(step: "Step", decoding: "Decoding") -> list[str]:
    """The packets that a user must XOR out, from those that it holds, to decode."""
    uses = Counter(packet for number in decoding.messages for packet in step.messages[number])
    return [packet for packet, count in uses.items() if count % 2 and packet != decoding.packet]
