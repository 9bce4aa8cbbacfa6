"""Actions and policies of one's own."""

import pytest
from xorcast.analysis import Flow, FrameAction, Traffic, capacity, simulate
from xorcast.analysis.dynamic import frames
from xorcast.codec import InputError

THREE = Traffic.experiment(3, 0.5)
PAIR = Traffic.from_matrix([[0, 1], [1, 0]])
DIRECT_ONLY = {"max_cycle": 1, "max_clique": 1}
WAIT = FrameAction(1, {})


def longest(backlogs):
    return FrameAction(1, {int(backlogs.argmax()): 1}, "direct")


def test_an_action_joins_the_built_in_ones(caplog):
    traffic = Traffic(PAIR.flows, [FrameAction(4, [4, 2], "block")])
    assert capacity(traffic, **DIRECT_ONLY).scale == pytest.approx(2 / 3)
    for policy in ("ratio", "known-rates", "randomized"):
        run = simulate(traffic, 0.6, policy=policy, **DIRECT_ONLY)
        assert run.throughput == pytest.approx(1.2, rel=0.01)
        assert run.actions["block"] > 0
    assert simulate(traffic, 0.6, policy="uncoded", frames=100).beyond_capacity
    assert not caplog.text


@pytest.mark.parametrize(
    ("flows", "action", "needed"),
    [
        ([Flow("a"), Flow("b")], FrameAction(3, [4, 2]), 6),
        ([Flow("a", "b")], FrameAction(2, [3]), 3),
        ([Flow("a", "b"), Flow("b", "c"), Flow("c", "a")], FrameAction(1, [1, 1, 1]), 2),
    ],
)
def test_an_impossible_action_brings_one_warning(flows, action, needed, caplog):
    result = capacity(Traffic(flows, [action]))
    assert result.scale > result.outer_scale
    assert not result.optimal
    simulate(Traffic(flows, [action]), 0.1, frames=10)
    simulate(Traffic(flows), 0.1, policy=lambda _: action, frames=10)
    assert caplog.text.count(f"need at least {needed} slots, not {action.slots}") == 3


def test_a_policy_can_equal_a_built_in_one():
    own, built_in = (simulate(THREE, 0.3, policy=policy, frames=5000) for policy in (longest, "uncoded"))
    assert (own.policy, own.flows, own.actions) == ("longest", built_in.flows, built_in.actions)
    assert (own.capacity, own.beyond_capacity, own.backlog_interval) == (None, False, built_in.backlog_interval)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (lambda _: FrameAction(1, {12: 1}), "more flows"),
        (lambda _: None, "must return a FrameAction"),
        (lambda _, time: WAIT, "'now' and 'ages', not 'time'"),
        (lambda _, ages: ages(12), "from 0 to 11"),
    ],
)
def test_a_policys_mistakes_are_named(policy, cause):
    with pytest.raises(InputError, match=cause):
        simulate(THREE, policy=policy)


def test_a_policy_is_judged_by_its_own_run():
    wasteful = simulate(THREE, 0.45, policy=longest, frames=2000)
    assert (wasteful.beyond_capacity, wasteful.backlog_interval) == (True, None)
    one_starves = Traffic([Flow("a", rate=0.9), Flow("b", rate=0.01)])
    assert simulate(one_starves, policy=lambda _: FrameAction(1, [1]), burst=2, frames=4000).beyond_capacity
    assert not simulate(PAIR, 0.8, policy=lambda _: FrameAction(1, [1, 1]), frames=2000, **DIRECT_ONLY).beyond_capacity


def test_a_policy_that_serves_nothing_has_no_delay():
    run = simulate(PAIR, 0.1, policy=lambda _: WAIT, frames=1000)
    assert (run.beyond_capacity, run.mean_delay, run.flows[0].mean_delay) == (True, None, None)
    assert (set(run.delay_percentiles.values()), run.actions["idle"]) == ({None}, 1000)


def test_a_policy_sees_the_time_and_the_ages():
    seen = []

    def every_third_slot(backlogs, ages, now):
        seen.append((now, ages(0).tolist()))
        return FrameAction(3, [1])

    simulate(Traffic([Flow("a")]), policy=every_third_slot, frames=3)
    assert seen == [(0, []), (3, [3, 2, 1]), (6, [5, 4, 3, 2, 1])]


def test_ages_stay_close_when_only_some_packets_are_timed(monkeypatch):
    def check(backlogs, now, ages):
        assert ages(0) == pytest.approx(range(backlogs[0], 0, -1), abs=15)
        return FrameAction(50, [7])

    monkeypatch.setattr(frames, "_TIMED_MAX", 1)
    assert simulate(Traffic([Flow("a")]), policy=check, frames=30).final_backlog > 1000


def test_an_argument_with_a_default_is_the_policys_own():
    def policy(backlogs, now="mine", **more):
        return FrameAction(1, [1], f"{now}{more}")

    assert simulate(PAIR, policy=policy, frames=5).actions["mine{}"] == 4
