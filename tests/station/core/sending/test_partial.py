"""Clients that want the same packets and hold different parts of them, through the real cores."""

from itertools import combinations

import numpy as np
import pytest
from xorcast.base.ranges import Ranges

from tests.support.worlds import CLEAN, World, channel, one_part_each


def sharing(holds, conditions=CLEAN, **options):
    """`holds` has a row for each user and a column for each packet. Return the summary, less the manifest's slots."""
    world = World(holds.shape[1], wait=len(holds), **options)
    for user, row in enumerate(holds):
        held = Ranges.of(np.flatnonzero(row) + 1)
        world.join(f"c{user}", world.everything - held, held, conditions)
    world.run_until(lambda: world.station.has_started)
    before = world.station.summary().slots
    summary = world.finish()
    return summary.slots - before, summary.frames


def subsets(users, size, repeats):
    return np.array(
        [[user in holders for holders in combinations(range(users), size)] for user in range(users)]
    ).repeat(repeats, axis=1)


@pytest.mark.parametrize(("users", "size"), [(3, 1), (5, 1), (6, 2), (8, 2)])
def test_chains_of_xors_take_no_more_slots_than_one_client_lacks(users, size):
    holds = subsets(users, size, 40)
    slots, frames = sharing(holds)
    assert slots <= 1.02 * (~holds[0]).sum()
    assert frames["cycle"] > 5 * frames["mds"]


@pytest.mark.parametrize("key", [None, bytes(32)])
def test_an_mds_code_does_so_where_no_chain_can(key):
    holds = subsets(5, 2, 60)
    slots, frames = sharing(holds, key=key)
    assert slots <= 1.02 * (~holds[0]).sum()
    assert frames["mds"]


def test_the_papers_limits_leave_the_papers_actions():
    assert sharing(subsets(3, 1, 40), max_cycle=3, max_clique=3)[0] == 120


@pytest.mark.parametrize(("users", "share", "loss"), [(8, 0.25, 0), (20, 0.5, 0), (6, 0.4, 0.05), (6, 0.4, 0.3)])
def test_random_shares_come_close_to_what_the_neediest_client_needs(users, share, loss):
    holds = np.random.default_rng(users).random((users, 2000)) < share
    slots, _ = sharing(holds, channel(loss), size=1400)
    assert slots <= (1.15 if loss else 1.06) * (~holds).sum(axis=1).max() / (1 - loss)


@pytest.mark.parametrize("seed", range(3))
def test_large_cliques_are_found_among_many_users(seed):
    random = np.random.default_rng(seed)
    halves, others = random.permutation(32) < 16, random.random((32, 32)) < 0.5
    world = one_part_each(32, 40, lambda i, j: halves[i] == halves[j] or others[i, j], max_clique=32)
    assert world.finish().slots <= 2.2 * 40


def test_searches_that_are_cut_are_counted():
    holds = np.random.default_rng(0).random((40, 40)) < 0.8
    assert one_part_each(40, 5, lambda i, j: holds[i, j], max_clique=40).finish().searches_cut
    assert not one_part_each(4, 5, lambda i, j: holds[i, j]).finish().searches_cut
