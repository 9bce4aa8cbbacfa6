"""Clients that start at different times, on the emulator. Times are virtual."""

import contextlib

import numpy as np
import pytest
from xorcast.base.clock import SECOND_NS
from xorcast.base.ranges import Ranges

from tests.support.sites import Site
from tests.support.trees import make_tree
from tests.support.worlds import CLEAN, World, channel

COUNT = 4000
RATE = 800e3


def lone_run(conditions):
    world = World(COUNT, rate=RATE)
    world.join("lone", conditions=conditions)
    summary = world.finish()
    return world.now_ns, summary.bytes_sent


def staggered(starts_ns, conditions):
    """How long each client takes from its own start, and the bytes that are sent in all."""
    world, hosts = World(COUNT, rate=RATE), []
    for number, start_ns in enumerate(starts_ns):
        world.agenda.run_to(start_ns)
        hosts.append(world.join(f"c{number}", conditions=conditions))
    summary = world.finish()
    return [host.ended_ns - start_ns for host, start_ns in zip(hosts, starts_ns, strict=True)], summary.bytes_sent


@pytest.mark.parametrize("conditions", [CLEAN, channel(loss=0.05)], ids=["clean", "lossy"])
def test_each_of_four_latecomers_takes_about_a_lone_clients_time(conditions):
    lone_ns, _ = lone_run(conditions)
    taken_ns, _ = staggered([number * lone_ns // 2 for number in range(4)], conditions)
    assert max(taken_ns) < 1.25 * lone_ns


@pytest.mark.slow
def test_a_hundred_random_starts_cost_two_copies():
    lone_ns, lone_size = lone_run(CLEAN)
    taken_ns, size = staggered(sorted(np.random.default_rng(0).integers(0, lone_ns, 100).tolist()), CLEAN)
    assert max(taken_ns) < 1.4 * lone_ns
    assert size < 2.2 * lone_size


def test_a_latecomer_that_wants_other_files_does_not_wait():
    world = World(COUNT, rate=RATE)
    first = world.join("first", Ranges.span(1, 3600))
    world.run_for(SECOND_NS // 2)
    other = world.join("other", Ranges.span(3600, COUNT + 1))
    world.finish()
    assert other.ended_ns < 0.7 * first.ended_ns


def test_a_lap_does_not_wait_for_a_client_that_has_left():
    world = World(COUNT, rate=RATE)
    first = world.join("first")
    world.run_for(SECOND_NS)
    late = world.join("late")
    world.run_for(SECOND_NS // 2)
    world.kill(first)
    world.run_until(lambda: late.ended_ns)
    assert late.store.complete
    assert late.ended_ns - SECOND_NS < 1.1 * lone_run(CLEAN)[0]


@pytest.mark.parametrize("alphabet", [16, 256], ids=["packs", "plain"])
def test_latecomers_share_a_real_file(tmp_path, alphabet):
    data = np.random.default_rng(0).integers(0, alphabet, 6_000_000 * 8 // (alphabet - 1).bit_length(), np.uint8)
    source = make_tree(tmp_path / "source", {"file": data.tobytes()})
    with contextlib.ExitStack() as stack:
        site = Site(stack, source, rate=6e6)
        lone = site.join(tmp_path / "lone", conditions=channel(loss=0.02))
        lone_size, lone_ns = site.finish().bytes_sent, lone.ended_ns
        starts_ns = {}
        for number in range(5):
            starts_ns[site.join(tmp_path / f"c{number}", conditions=channel(loss=0.02))] = site.now_ns
            site.run_for(lone_ns // 4)
        size = site.finish().bytes_sent - lone_size
    assert max(host.ended_ns - start_ns for host, start_ns in starts_ns.items()) < 1.4 * lone_ns
    assert size < 2.3 * lone_size
    assert (tmp_path / "c4/file").read_bytes() == data.tobytes()
