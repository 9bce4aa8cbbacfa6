"""Partial cliques, the outer bound and the time limit."""

import math
from itertools import combinations, permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xorcast.analysis import Flow, Traffic, capacity, simulate
from xorcast.analysis.dynamic import simulation

from tests.station.selector.test_selector import weighted_flows


def shares(users, holders):
    """Each set of this many users holds one flow, and the rest want it."""
    return Traffic(Flow(sorted(set(users) - set(held)), held) for held in combinations(users, holders))


THIRDS = shares("abc", 1)


@pytest.mark.parametrize(
    ("traffic", "options", "scale", "outer"),
    [
        (THIRDS, {}, 1 / 2, 1 / 2),
        (THIRDS, {"max_clique": 4}, 1 / 2, 1 / 2),
        (THIRDS, {"max_clique": 3}, 1 / 3, 1 / 2),
        (THIRDS, {"max_cycle": 2}, 1 / 3, 1 / 2),
        (THIRDS, {"relay": True}, 1 / 5, 1 / 5),
        (shares("abcdefgh", 2), {}, 1 / 21, 1 / 21),
        (shares("abcde", 1), {"max_clique": 4}, 1 / 4, 1 / 4),
        (Traffic(Flow([n], [(n + 1) % 5, (n - 1) % 5]) for n in range(5)), {}, 2 / 5, 1 / 2),
        (Traffic(Flow([n], [(n + 1) % 30]) for n in range(30)), {}, 1 / 29, 1 / 29),
    ],
)
def test_what_the_actions_reach_and_no_code_passes(traffic, options, scale, outer):
    result = capacity(traffic, time_limit=math.inf, **options)
    assert (result.scale, result.outer_scale) == pytest.approx((scale, outer))
    assert (result.optimal, result.exact, result.timed_out) == (scale == outer, True, False)


@pytest.mark.parametrize("policy", ["ratio", "known-rates", "randomized"])
@pytest.mark.parametrize(("traffic", "relay"), [(THIRDS, True), (shares("abcde", 2), False)])
def test_the_simulator_is_stable_with_partial_cliques(policy, traffic, relay):
    rate = 0.97 * capacity(traffic, relay=relay).scale
    run = simulate(traffic, rate, policy=policy, relay=relay, frames=30_000)
    assert run.throughput == pytest.approx(rate * len(traffic.flows), rel=0.015)
    assert run.mean_backlog < run.backlog_bound
    assert run.actions["partial"] > 0


def test_a_large_simulation_gets_the_integer_program_when_its_rate_needs_it(monkeypatch):
    monkeypatch.setattr(simulation, "_SMALL_FLOWS_MAX", 0)
    monkeypatch.setattr("xorcast.analysis.dynamic.lossless._SEEDS", 0)
    assert [simulate(THIRDS, rate, frames=10).capacity for rate in (0.3, 0.4)] == pytest.approx([1 / 3, 1 / 2])


def test_the_station_is_offered_no_partial_clique():
    assert {action.kind.name for action in THIRDS.action_odds(8, 8)} == {"DIRECT"}


@settings(max_examples=80)
@given(weighted_flows(), st.sampled_from([0, 0.1, 0.6]), st.booleans(), st.sampled_from([None, 1, 2]))
def test_the_bound_is_the_best_of_all_orders_and_is_never_passed(case, loss, relay, max_clique):
    flows = [Flow(wanted, held, rate + 0.5) for (wanted, held), rate in zip(*case, strict=True)]

    def slots(order):
        firsts = [next(user for user in order if user in (*flow.wanted_by, *flow.cached_at)) for flow in flows]
        return sum(
            flow.rate * (relay + (first in flow.wanted_by) / (1 - loss ** (order.index(first) + 1)))
            for flow, first in zip(flows, firsts, strict=True)
        )

    result = capacity(Traffic(flows), relay=relay, loss=loss, max_clique=max_clique, time_limit=math.inf)
    assert result.outer_scale == pytest.approx(1 / max(map(slots, permutations(Traffic(flows).users))))
    assert result.uncoded_scale * (1 - 1e-9) <= result.scale <= result.outer_scale


def test_out_of_time_the_answer_is_reachable_and_says_so():
    result = capacity(Traffic.experiment(10, 0.5), max_cycle=3, max_clique=3, time_limit=0)
    assert (result.exact, result.timed_out, result.optimal) == (False, True, False)
    assert result.uncoded_scale < result.scale < 0.3
    assert result.outer_scale == pytest.approx(0.5 / (1 - 0.5**10))


def test_progress_is_the_share_of_the_time_limit():
    told = []
    capacity(Traffic.experiment(4, 0.5), max_clique=2, time_limit=1000, progress=told.append)
    assert 0 < told[0] < told[-1] < 1
