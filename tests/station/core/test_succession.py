"""When one session gives way to the next, on the emulator."""

import contextlib

import pytest
from xorcast.base.clock import MILLISECOND_NS, SECOND_NS
from xorcast.emulator import World
from xorcast.transport.wire.control import Hello

from tests.storms.trees import Tunnelled
from tests.support.trees import make_tree, noise, prose, snapshot


@pytest.fixture
def releases(tmp_path):
    return [make_tree(tmp_path / f"v{n}", {"a": noise(300_000, n), "b": prose(100_000, n)}) for n in range(3)]


@pytest.fixture
def site(releases):
    with contextlib.ExitStack() as stack:
        yield Tunnelled(stack, releases[0], rate=5e6)


def test_a_change_interrupts_nobody_and_a_newcomer_waits_for_it(site, releases, tmp_path):
    site.join(tmp_path / "early")
    site.run_for(100 * MILLISECOND_NS)
    site.change_source(site.library(releases[1]))
    late = site.join(tmp_path / "late")
    site.run_for(100 * MILLISECOND_NS)
    assert (late.core.offer, len(site.sources)) == (None, 1)
    summary = site.station.summary()
    site.run_until(lambda: late.ended_ns)
    assert snapshot(tmp_path / "early") == snapshot(releases[0])
    assert snapshot(tmp_path / "late") == snapshot(releases[1])
    assert summary.bytes_sent < 600_000 < site.station.summary().bytes_sent


def test_a_narrow_path_brings_smaller_packets_for_all_later_sessions(site, releases, tmp_path):
    big = make_tree(tmp_path / "big", {"image": noise(4_000_000)})
    site.change_source(site.library(big))
    site.size_limits[site.join(tmp_path / "into")] = 1100
    site.finish()
    assert snapshot(tmp_path / "into") == snapshot(big)
    assert (size := site.succession.source.packet_size) < 1100
    site.change_source(site.library(releases[1]))
    assert site.succession.source.packet_size == size


def test_the_awaited_clients_are_still_awaited_after_a_change_but_only_once(releases):
    world = World(releases[0], wait=2)
    ann = world.join("ann")
    world.run(1)
    world._change_source(releases[1])
    world.run(5)
    assert (ann.has_files, world.summary().awaited_count) == (False, 1)
    bob = world.join("bob")
    world.settle()
    bob.leave()
    world.run(1)
    world._change_source(releases[2])
    assert not ann.has_files
    world.settle()
    assert (ann.has_files, ann.error) == (True, None)


def test_a_draft_needs_its_clients_and_enough_indexing_to_pay(site):
    assert not site.succession.wants_draft(60, 0)
    admission = site.succession.admission
    admission.restrict(lambda: ("indexing", 0, 1))
    admission.note_hello(Hello(1, takes_drafts=True))
    admission.request(1, SECOND_NS)
    assert site.succession.wants_draft(60, 1000)
    assert not site.succession.wants_draft(0.1, 0)
    assert not site.succession.wants_draft(60, 1_000_000)
    admission.request(2, SECOND_NS)
    assert not site.succession.wants_draft(60, 1000)
