"""`xorcast solve`."""

import json
import signal
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..base.text import counted, listed
from .options import AsJson, Encoding, Plot, check_plot_path
from .running import writing
from .text import paragraph

if TYPE_CHECKING:
    from ..analysis import Decoding, Solution, Step

_LINES_MAX, _ITEMS_MAX = 60, 12


def solve(
    file: Annotated[str, Argument(metavar="PROBLEM", help="Users as JSON or TOML, or a relay's CSV matrix.")],
    code: Annotated[str, Option(metavar="cyclic|linear", help="The paper's cycles, or any XORs.")] = "linear",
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
    solution = analysis.solve(problem, code=code, time_limit=time_limit)
    print(json.dumps(_record(solution, code)) if as_json else "\n".join(_describe(solution, code, everything)))
    if plot:
        from ..analysis.plots import plot_solution

        with writing(plot):
            plot_solution(problem, solution, plot)


def _record(solution: "Solution", code: str) -> dict[str, Any]:
    from ..analysis import RelayProblem

    keys = ("packets", "lower_bound", "bound_is_exact", "slots", "optimal", "proof")
    record = {"code": code, **{key: getattr(solution, key) for key in keys}}
    if isinstance(witness := solution.witness, RelayProblem):
        actions = [
            {"kind": step.kind, "repeats": step.repeats, "packets": step.packets, "messages": step.messages}
            | {"decoding": _decodings(step, 0)}
            for step in solution.steps
        ]
        links = {f"{a}>{b}": count for (a, b), count in witness.links.items()}
        return record | {"total_slots": solution.total_slots, "actions": actions, "witness": links}
    messages: list[tuple[str, ...]] = []
    decoding = []
    for step in solution.steps:
        decoding += _decodings(step, len(messages))
        messages += step.messages
    return record | {"messages": messages, "decoding": decoding, "witness": dict(witness.wants)}


def _decodings(step: "Step", first: int) -> list[dict[str, Any]]:
    return [{"user": d.user, "packet": d.packet, "messages": [first + m for m in d.messages]} for d in step.decodings]


def _describe(solution: "Solution", code: str, everything: bool) -> Iterator[str]:
    from ..analysis import RelayProblem

    most = None if everything else _ITEMS_MAX
    saved, witness = solution.packets - solution.slots, solution.witness
    uplink = f" With the uplink: {solution.total_slots:,}." if isinstance(witness, RelayProblem) else ""
    yield paragraph(
        f"{counted(solution.packets, 'packet')} in {counted(solution.slots, 'slot')}, with a {code} code"
        f"{f', saving {saved / solution.packets:.0%}' if saved else ''}.{uplink}"
    )
    yield paragraph(
        f"Optimal: {solution.proof}." if solution.optimal else "Not proved optimal; try a longer --time-limit."
    )
    if isinstance(witness, RelayProblem):
        kept = listed((f"{a}>{b}" for a, b in witness.links), most)
    else:
        kept = listed(witness.packets, most)
    found = "" if solution.bound_is_exact else " found"
    yield paragraph(f"Lower bound: {solution.lower_bound:,}, the largest acyclic subgraph{found} ({kept or 'empty'}).")
    yield "\nThe code, checked on random payloads (+ is XOR):"
    first = lines = 0
    for number, step in enumerate(solution.steps):
        if lines > _LINES_MAX and not everything:
            yield f"... and {counted(len(solution.steps) - number, 'more action')}; --all or --json shows them."
            return
        block = list(_describe_step(step, first, None if everything else _LINES_MAX // 2, most))
        yield from block
        first, lines = first + len(step.messages), lines + len(block)


def _describe_step(step: "Step", first: int, lines_max: int | None, most: int | None) -> Iterator[str]:
    times = f", {step.repeats:,} times" if step.repeats > 1 else ""
    if step.kind == "direct":
        users = listed((decoding.user for decoding in step.decodings), most)
        yield paragraph(f"M{first + 1} = {step.packets[0]}, direct to {users}{times}", "  ")
        return
    size = len(step.packets)
    yield f"  {f'{size}-cycle' if step.kind == 'cycle' else f'{step.kind.capitalize()}, {size:,} packets'}{times}"
    for number, message in enumerate(step.messages[:lines_max], first + 1):
        yield paragraph(f"M{number} = {listed(message, most, ' + ')}", "    ")
    for decoding in step.decodings[:lines_max]:
        terms = [*(f"M{first + 1 + number}" for number in decoding.messages), *_held(step, decoding)]
        yield paragraph(f"{decoding.user} gets {decoding.packet} = {listed(terms, most, ' + ')}", "    ")
    if lines_max and len(step.decodings) > lines_max:
        yield "    ... --all or --json shows the rest."


def _held(step: "Step", decoding: "Decoding") -> list[str]:
    uses = Counter(packet for number in decoding.messages for packet in step.messages[number])
    return [packet for packet, count in uses.items() if count % 2 and packet != decoding.packet]
