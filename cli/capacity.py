"""`xorcast capacity`."""

import json
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..base.errors import InputError
from ..base.text import listed
from . import options
from .running import writing
from .text import paragraph, table

if TYPE_CHECKING:
    from ..analysis import Capacity, FrameAction, Traffic

_ROWS_MAX = 20


def capacity(
    file: options.TrafficFile = None,
    users: options.Users = None,
    cache_probability: options.CacheProbability = None,
    relay: options.Relay = False,
    max_cycle: options.MaxCycle = None,
    max_clique: options.MaxClique = None,
    encoding: options.Encoding = None,
    plot: options.Plot = None,
    axes: Annotated[str, Option(metavar="I,J", help="The flows to plot, from 1; with --users, the users.")] = "1,2",
    as_json: options.AsJson = False,
) -> None:
    """Find how much traffic can be carried, and with which actions.

    \b
    Example:
      xorcast capacity --users 3 --cache-probability 0.5
    """
    from .. import analysis

    options.check_plot_path(plot)
    traffic = options.traffic_of(file, users, cache_probability, encoding)
    sides = _sides(traffic, axes, by_user=file is None) if plot else {}
    result = analysis.capacity(traffic, relay=relay, max_cycle=max_cycle, max_clique=max_clique)
    if as_json:
        actions = [
            {"kind": action.kind, "probability": probability, "slots": action.slots, "flows": _flows(traffic, action)}
            for action, probability in result.actions.items()
        ]
        scales = {"scale": result.scale, "uncoded_scale": result.uncoded_scale, "exact": result.exact}
        print(json.dumps({**scales, "actions": actions}))
    else:
        unit = "packets a slot for each user" if file is None else "times the given rates"
        print("\n".join(_describe(traffic, result, unit)))
    if plot:
        from ..analysis.plots import plot_slice

        (first, second), others = sides.values(), result.uncoded_scale
        edge = analysis.capacity_slice(
            traffic, first, second, others=others, relay=relay, max_cycle=max_cycle, max_clique=max_clique
        )
        uncoded = others * sum(traffic.flows[flow].rate for flow in (*first, *second))
        with writing(plot):
            plot_slice(edge, uncoded, list(sides), others if len(first + second) < len(traffic.flows) else None, plot)


def _sides(traffic: "Traffic", axes: str, *, by_user: bool) -> dict[str, list[int]]:
    """Each axis's label and flows."""
    count, noun = (len(traffic.users), "users") if by_user else (len(traffic.flows), "flows")
    numbers = [int(part) for part in axes.split(",")] if re.fullmatch(r"\d{1,9}, *\d{1,9}", axes) else []
    if len(set(numbers)) != 2 or not all(1 <= number <= count for number in numbers):
        raise InputError(f"a plot needs two different {noun} of the {count} that there are, as in --axes 1,2")
    if by_user:
        return {f"User {n}": [m for m, flow in enumerate(traffic.flows) if str(n) in flow.wanted_by] for n in numbers}
    return {f"Flow {number} ({traffic.flows[number - 1]})": [number - 1] for number in numbers}


def _flows(traffic: "Traffic", action: "FrameAction") -> list[dict[str, object]]:
    return [
        {"flow": m, "wanted_by": traffic.flows[m].wanted_by, "cached_at": traffic.flows[m].cached_at, "packets": count}
        for m, count in action.counts.items()
    ]


def _flows_text(traffic: "Traffic", action: "FrameAction") -> str:
    flows = (f"{traffic.flows[m]} x{n}" if n > 1 else str(traffic.flows[m]) for m, n in action.counts.items())
    return listed(flows, 6, "  ")


def _exactly(value: float) -> str:
    fraction = Fraction(value).limit_denominator(1000)
    is_fraction = fraction.denominator > 1 and abs(fraction - value) < 1e-9 * value
    return f"{value:.4g}" + (f" ({fraction})" if is_fraction else "")


def _describe(traffic: "Traffic", result: "Capacity", unit: str) -> Iterator[str]:
    gain = result.scale / result.uncoded_scale
    yield f"Capacity: {_exactly(result.scale)} {unit}."
    yield f"Uncoded:  {_exactly(result.uncoded_scale)}. " + (
        f"Coding carries {gain:.3g} times as much." if gain > 1 + 1e-9 else "Coding gains nothing here."
    )
    if not result.exact:
        yield paragraph("The cliques were too many to search whole, so the true capacity may be higher.")
    yield "\nActions that reach it (a flow is shown as holders>wanters):"
    if len(result.actions) <= _ROWS_MAX:
        rows = [[f"{p:.4f}", action.kind, _flows_text(traffic, action)] for action, p in result.actions.items()]
        yield table([["Probability", "Kind", "Flows"], *rows], "><<")
        return
    shapes: dict[tuple[int, str], list[float]] = {}
    for action, probability in result.actions.items():
        shapes.setdefault((sum(action.counts.values()), action.kind), []).append(probability)
    rows = [[f"{sum(ps):.4f}", kind, str(size), f"{len(ps):,}"] for (size, kind), ps in sorted(shapes.items())]
    yield table([["Probability", "Kind", "Packets", "Actions"], *rows], "><>>")
    yield "--json lists each action."
