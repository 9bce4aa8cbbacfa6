"""Capacity and simulation."""

import math
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xorcast.analysis import Flow, Traffic, capacity, capacity_slice, simulate, sweep
from xorcast.analysis.dynamic import frames, lossless
from xorcast.analysis.program import Program
from xorcast.codec import InputError

from bench.plain_loop import plain_loop
from tests.station.selector.test_selector import all_actions, weighted_flows

PAPER = {"max_cycle": 3, "max_clique": 3}
THREE = Traffic.experiment(3, 0.5)
PAIR = Traffic.from_matrix([[0, 1], [1, 0]])
RING = Traffic.from_matrix([[0, 1, 0], [0, 0, 1], [1, 0, 0]])


@pytest.mark.parametrize(
    ("traffic", "options", "scale", "uncoded"),
    [
        (THREE, {"max_clique": 2}, 8 / 15, 1 / 3),
        (THREE, PAPER, 4 / 7, 1 / 3),
        (THREE, {"max_cycle": 1, "max_clique": 1}, 1 / 3, 1 / 3),
        (Traffic.experiment(4, 0.5), PAPER, 12 / 23, 1 / 4),
        (Traffic.experiment(4, 0.5), {}, 8 / 15, 1 / 4),
        (Traffic.experiment(8, 0.3), {}, 0.3 / (1 - 0.7**8), 1 / 8),
        (Traffic.experiment(8, 0.5), PAPER, 32 / 89, 1 / 8),
        (Traffic.experiment(40, 1), {}, 1, 1 / 40),
        (PAIR, {"relay": True}, 1 / 3, 1 / 4),
        (RING, {"relay": True}, 1 / 5, 1 / 6),
        (RING, {"max_cycle": 2}, 1 / 3, 1 / 3),
    ],
)
def test_known_capacities_and_their_probabilities(traffic, options, scale, uncoded):
    result = capacity(traffic, time_limit=math.inf, **options)
    assert (result.scale, result.uncoded_scale, result.exact) == (pytest.approx(scale), pytest.approx(uncoded), True)
    assert sum(result.actions.values()) == pytest.approx(1)
    uplink = options.get("relay", 0)
    slots = sum(p * (action.slots + uplink * len(action.counts)) for action, p in result.actions.items())
    for number, flow in enumerate(traffic.flows):
        assert (
            sum(p for action, p in result.actions.items() if number in action.counts) / slots > scale * flow.rate - 1e-7
        )


def all_partials(flows, max_cycle, max_clique):
    for size in range(3, len(flows) + 1) if max_clique > 3 else ():
        for chosen in combinations(range(len(flows)), size):
            slots = max(sum(user not in flows[f][1] for f in chosen) for flow in chosen for user in flows[flow][0])
            if 1 < slots < min(size, max_cycle) and (slots == size - 1 or size <= max_clique):
                yield chosen, slots


@pytest.mark.parametrize("has_greedy", [True, False])
@settings(max_examples=150)
@given(weighted_flows(), st.sampled_from([8, 1, 2, 3, 4]), st.sampled_from([8, 4, 5, 1, 2, 3]), st.booleans())
def test_generated_actions_reach_what_all_actions_do(has_greedy, case, max_cycle, max_clique, relay):
    flows, rates = case[0], [case[1][0] + 1, *case[1][1:]]
    actions = [*all_actions(flows, max_cycle, max_clique), *all_partials(flows, max_cycle, max_clique)]
    program = Program([-rate for rate in rates])
    program.add_columns([dict.fromkeys(a, -1) for a, _ in actions], [-slots - relay * len(a) for a, slots in actions])
    assert program.solve()
    traffic = Traffic(Flow(wanted, held, rate) for (wanted, held), rate in zip(flows, rates, strict=True))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lossless, "_SEEDS", lossless._SEEDS * has_greedy)
        result = capacity(traffic, relay=relay, max_cycle=max_cycle, max_clique=max_clique, time_limit=math.inf)
    assert (result.scale, result.exact) == (pytest.approx(-1 / program.value), True)
    allowed = {(frozenset(members), slots) for members, slots in actions}
    assert {(frozenset(action.counts), action.slots) for action in result.actions} <= allowed


def test_a_slice_has_the_regions_corners():
    assert np.allclose(capacity_slice(PAIR, [0], [1], relay=True), [(1 / 2, 0), (1 / 3, 1 / 3), (0, 1 / 2)], atol=1e-6)
    with pytest.raises(InputError, match="cannot be carried"):
        capacity_slice(RING, [0], [1], others=2)


@pytest.mark.parametrize("policy", ["ratio", "known-rates"])
@pytest.mark.parametrize(
    ("rate", "relay", "burst"), [(0.5, False, 1), (0.625, False, 1), (0.1875, True, 1), (0.25, False, 4)]
)
def test_the_simulator_equals_the_plain_loop(policy, rate, relay, burst):
    run = simulate(THREE, rate, policy=policy, frames=30_000, relay=relay, burst=burst, **PAPER)
    slots, mean, final, delays = plain_loop(
        THREE, rate, 30_000, knows_rates=policy != "ratio", uplink=relay, burst=burst
    )
    assert (run.slots, run.mean_backlog, run.final_backlog) == (slots, mean, final)
    assert (run.throughput, run.mean_delay) == pytest.approx((len(delays) / slots, np.mean(delays)))
    for percent, delay in run.delay_percentiles.items():
        assert delay == pytest.approx(np.percentile(delays, percent, method="inverted_cdf"), rel=1e-3)


def test_delays_stay_right_when_queues_outgrow_their_rings(monkeypatch):
    exact = simulate(THREE, 0.6, policy="uncoded", frames=100_000)
    monkeypatch.setattr(frames, "_TIMED_MAX", 1)
    sampled = simulate(THREE, 0.6, policy="uncoded", frames=100_000)
    assert sampled.mean_delay != exact.mean_delay
    assert sampled.mean_delay == pytest.approx(exact.mean_delay, rel=0.01)
    assert sampled.delay_percentiles == pytest.approx(exact.delay_percentiles, rel=0.02)


@pytest.mark.slow
def test_the_papers_figure():
    stable, unstable = sweep(THREE, [0.57, 0.58], frames=5_000_000, **PAPER)
    assert (stable.beyond_capacity, unstable.beyond_capacity) == (False, True)
    assert stable.final_backlog < 3000 < 50_000 < unstable.final_backlog
    below, above = sweep(THREE, [0.33, 0.34], policies=["uncoded"], frames=1_000_000)
    assert below.final_backlog < 500 < 15_000 < above.final_backlog


@pytest.mark.parametrize("policy", ["ratio", "known-rates", "randomized"])
@pytest.mark.parametrize(
    ("traffic", "relay"),
    [(THREE, False), (RING, True), (Traffic([Flow("a", "b"), Flow(["b", "c"], "a"), Flow("a", ["b", "c"])]), False)],
)
def test_each_policy_is_stable_inside_the_region_and_within_its_bound(policy, traffic, relay):
    rate = 0.9 * capacity(traffic, relay=relay).scale
    run = simulate(traffic, rate, policy=policy, relay=relay)
    assert run.throughput == pytest.approx(rate * sum(flow.rate for flow in traffic.flows), rel=0.01)
    assert run.backlog_interval[0] < run.mean_backlog < run.backlog_interval[1] < run.backlog_bound
    assert sum(run.actions.values()) == run.frames


def test_the_interval_covers_a_known_mean():
    # Two Bernoulli sources on one server: the mean is load + E[A(A-1)] / (2 (1 - load)).
    traffic, mean = Traffic([Flow("a"), Flow("b")]), 0.8 + 2 * 0.4**2 / (2 * 0.2)
    intervals = [simulate(traffic, 0.4, frames=50_000, seed=seed).backlog_interval for seed in range(40)]
    assert sum(low < mean < high for low, high in intervals) >= 34
    assert max(high - low for low, high in intervals) < 0.3


def test_bursts_keep_the_rate_and_lengthen_queues():
    smooth, bursty = (simulate(THREE, 0.4, burst=burst) for burst in (1, 10))
    assert bursty.throughput == pytest.approx(1.2, rel=0.03)
    assert 5 * smooth.mean_backlog < bursty.mean_backlog < bursty.backlog_bound


def test_each_flow_has_its_own_figures():
    run = simulate(Traffic([Flow("a", "b", 0.5), Flow("b", "a", 0.1), Flow("c", [], 0.2), Flow("d", [], 0)]))
    assert [flow.throughput for flow in run.flows] == pytest.approx([0.5, 0.1, 0.2, 0], rel=0.02)
    for flow in run.flows[:3]:  # Little's law, as each frame is one slot.
        assert flow.mean_backlog == pytest.approx(flow.throughput * flow.mean_delay, rel=1e-3)
    assert (run.flows[3].wanted_by, run.flows[3].mean_delay) == (("d",), None)
    assert sum(flow.mean_backlog for flow in run.flows) == pytest.approx(run.mean_backlog)
    assert sum(flow.final_backlog for flow in run.flows) == run.final_backlog


def test_any_executor_gives_the_same_runs():
    options, shares = {"policies": ["ratio", "randomized"], "frames": 20_000, "seed": 3}, []
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        runs = sweep(THREE, [0.3, 0.5], executor=executor, **options)
    assert runs == sweep(THREE, [0.3, 0.5], progress=shares.append, **options)
    assert runs[1] == simulate(THREE, 0.5, frames=20_000, seed=3) != simulate(THREE, 0.5, frames=20_000)
    assert shares[-1] == 1
