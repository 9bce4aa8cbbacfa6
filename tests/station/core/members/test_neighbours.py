"""No client harms or holds up another, and what becomes of the unkind one is told truly."""

import contextlib
from dataclasses import replace

import pytest
from xorcast.base.clock import SECOND_NS
from xorcast.cli.room import progress_of

from tests.storms.neighbours import WAYS, NeighbourStorm, join
from tests.storms.trees import Tunnelled
from tests.support.trees import make_tree, noise, snapshot


@pytest.fixture
def site(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Tunnelled(stack, make_tree(tmp_path / "v0", {"a": noise(100_000)}), rate=5e6)


def renew(site):
    site.succession.renew(site.now_ns)
    site._drain_station()


def outcomes(site):
    return {client.name: (client.outcome, client.error) for client in site.station.summary().clients}


@pytest.mark.parametrize("way", WAYS)
def test_bystanders_end_whole_and_in_time(way):
    NeighbourStorm(WAYS.index(way), way).run()


@pytest.mark.parametrize("fault", [None, "the command failed"])
def test_a_hook_that_outlasts_its_session_is_not_cut_short_and_its_outcome_counts(site, tmp_path, fault):
    host = join(site, tmp_path / "pc", has_hook=True)
    site.run_for(2 * SECOND_NS)
    renew(site)
    site.run_for(100 * SECOND_NS)
    assert (outcomes(site), site.succession.is_finished) == ({"pc": ("receiving", None)}, False)
    host.core.end_hook(fault)
    site.run_for(5 * SECOND_NS)
    assert outcomes(site) == {"pc": ("failed" if fault else "done", fault)}
    assert (host.core.sessions, host.core.error, site.succession.is_finished) == (1, None, True)


def test_a_client_that_stays_gets_the_next_release_after_its_hook(site, tmp_path):
    host = join(site, tmp_path / "pc", has_hook=True, stays=True)
    site.run_for(2 * SECOND_NS)
    site.change_source(site.library(second := make_tree(tmp_path / "v1", {"a": b"new"})))
    rival = join(site, tmp_path / "rival", name="pc")
    site.run_for(10 * SECOND_NS)
    assert "already in use" in rival.core.error
    assert outcomes(site) == {"pc": ("outdated", None)}
    host.core.end_hook()
    site.run_for(5 * SECOND_NS)
    assert (snapshot(tmp_path / "pc"), outcomes(site)) == (snapshot(second), {"pc": ("done", None)})


def test_a_station_still_ends_if_its_only_client_dies_while_the_source_changes(site, tmp_path):
    host = join(site, tmp_path / "pc")
    site.run_for(SECOND_NS // 20)
    site.kill(host)
    site.change_source(site.library(make_tree(tmp_path / "v1", {"a": b"new"})))
    site.run_for(40 * SECOND_NS)
    assert site.succession.is_finished
    assert not site.station.summary().succeeded


def test_clones_that_are_alike_in_everything_are_all_served_and_keep_their_names(site, tmp_path):
    hosts = [join(site, tmp_path / f"pc{n}", name="golden", machine=b"m", stays=True) for n in range(12)]
    site.run_for(5 * SECOND_NS)
    names = [host.core.name for host in hosts]
    assert outcomes(site) == dict.fromkeys(names, ("done", None))
    assert len(set(names)) == 12
    site.kill(hosts[3])
    hosts[3] = join(site, tmp_path / "again", name="golden", machine=b"m", stays=True)
    site.run_for(5 * SECOND_NS)
    renew(site)
    site.run_for(5 * SECOND_NS)
    assert [site.station.roster.find(host.core.client).name for host in hosts] == names


def test_the_progress_line_compares_only_where_something_was_saved(site, tmp_path):
    for name in "abc":
        site.join(tmp_path / name)
    summary = site.finish()
    assert "in place of 300 kB for a copy each" in progress_of(summary).replace(".0", "")
    assert "in place of" not in progress_of(replace(summary, clients=summary.clients[:1]))
    by_unicast = dict.fromkeys(["bytes_sent", "uncoded_bytes", "bytes_by_unicast"], 310_000)
    assert "in place of" not in progress_of(replace(summary, **by_unicast))


@pytest.mark.parametrize("is_alone", [True, False])
def test_a_narrow_path_neither_cuts_nor_slows_a_stream(site, tmp_path, is_alone):
    site.change_source(site.library(big := make_tree(tmp_path / "big", {"image": noise(5_000_000)})))
    stream = narrow = join(site, tmp_path / "stream", can_resume=False)
    if not is_alone:
        site.run_for(SECOND_NS)
        narrow = join(site, tmp_path / "narrow")
    site.size_limits[narrow] = 1100
    site.run_until(lambda: stream.ended_ns)
    assert (stream.core.sessions, stream.core.error) == (1, None)
    assert stream.ended_ns < 13 * SECOND_NS  # It takes 8.5 s on a wide path.
    site.finish()
    assert snapshot(tmp_path / narrow.core.name) == snapshot(tmp_path / "stream") == snapshot(big)
