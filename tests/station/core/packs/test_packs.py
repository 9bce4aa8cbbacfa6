"""Compression and deltas between the real cores, and how they combine with coding."""

import contextlib
import os
import random
import shutil

import pytest
from xorcast.base.clock import MILLISECOND_NS, SECOND_NS
from xorcast.base.ranges import Ranges
from xorcast.client.core.lifecycle import Phase
from xorcast.content.disk.meter import Meter
from xorcast.content.formats.compression import compress
from xorcast.content.source import library
from xorcast.content.target import output, packs
from xorcast.content.target.choice import select
from xorcast.content.target.folder import FolderTarget
from xorcast.content.target.store import Store
from xorcast.station.core.packs import cache as pack_cache
from xorcast.transport.wire import control

from tests.support.sites import Site
from tests.support.trees import edited, make_tree, noise, prose, snapshot
from tests.support.worlds import channel

MB = 1_000_000


def packed_size(*datas):
    return sum(len(compress(data, 3)) for data in datas)


def fill(stack, source, intos, conditions=None, **options):
    """Deliver everything to each folder, and return the summary."""
    site = Site(stack, source, wait=len(intos), **options)
    for into in intos:
        site.join(into, conditions=conditions or channel())
    summary = site.finish()
    for into in intos:
        assert snapshot(source).items() <= snapshot(into).items()
    return summary


@pytest.fixture
def levels(monkeypatch):
    """The level of each pack that the station makes."""
    made, pack = [], library.Packer._pack
    monkeypatch.setattr(
        library.Packer, "_pack", lambda self, job, disk: made.append(job.level) or pack(self, job, disk)
    )
    return made


def test_small_files_are_compressed_together_and_the_summary_says_by_how_much(tmp_path, stack):
    text = prose(2 * MB)
    source = make_tree(tmp_path / "source", {f"{at:07}": text[at : at + 5000] for at in range(0, len(text), 5000)})
    summary = fill(stack, source, [tmp_path / "a", tmp_path / "b"])
    assert summary.bytes_sent < 1.15 * packed_size(text)
    assert 0.9 * summary.bytes_sent < len(text) - summary.bytes_saved_by_compression < summary.bytes_sent
    assert summary.uncoded_bytes == summary.bytes_sent


def test_data_that_does_not_shrink_is_never_compressed_and_costs_nothing_more(tmp_path, stack, levels):
    source = make_tree(tmp_path / "source", {"big": noise(3 * MB), **{str(n): noise(32768, n) for n in range(1, 40)}})
    sizes = [fill(stack, source, [tmp_path / str(on)], compresses=on).bytes_sent for on in (False, True)]
    assert (levels, sizes[1]) == ([], pytest.approx(sizes[0], abs=200))


def test_of_mixed_data_only_the_part_that_shrinks_is_packed(tmp_path, stack):
    source = make_tree(tmp_path / "source", {"image": noise(5 * MB) + prose(3 * MB) + noise(5 * MB, 1)})
    summary = fill(stack, source, [tmp_path / "into"])
    assert summary.bytes_sent < 1.06 * (10 * MB + packed_size(prose(3 * MB)))


def test_the_level_is_kept_if_given_and_a_link_that_outruns_compression_gets_none(tmp_path, stack, levels):
    source = make_tree(tmp_path / "source", {"text": prose(MB)})
    assert fill(stack, source, [tmp_path / "fast"], rate=100e9).bytes_saved_by_compression == 0
    assert fill(stack, source, [tmp_path / "given"], rate=100e9, level=11).bytes_saved_by_compression > MB / 2
    assert set(levels) == {11}


def test_a_client_fetches_little_that_it_did_not_ask_for(tmp_path, stack):
    files = {f"{n:02}.{'ab'[n % 2]}": prose(60_000, n) for n in range(60)}
    site = Site(stack, make_tree(tmp_path / "source", files))
    site.join(tmp_path / "all")
    before = site.finish().bytes_sent  # Its packs are now in the cache.
    site.join(tmp_path / "some", want=["*.a"])
    assert site.finish().bytes_sent - before < 0.55 * before
    assert sorted(os.listdir(tmp_path / "some")) == sorted(name for name in files if name.endswith("a"))


def test_a_late_client_gets_the_packs_that_were_made_already_and_shares_what_is_left(tmp_path, stack, levels):
    source = make_tree(tmp_path / "source", {"text": prose(6 * MB)})
    alone = fill(stack, source, [tmp_path / "alone"], rate=4e6)
    count, site = len(levels), Site(stack, source, rate=4e6)
    site.join(tmp_path / "early")
    site.run_until(lambda: site.station.summary().bytes_sent > alone.bytes_sent / 2)
    site.join(tmp_path / "late")
    assert site.finish().bytes_sent < 1.6 * alone.bytes_sent
    assert (len(levels), snapshot(tmp_path / "late")) == (2 * count, snapshot(source))


def test_a_full_cache_costs_only_time(tmp_path, stack, monkeypatch, levels):
    monkeypatch.setattr(pack_cache, "CACHE_SIZE_MAX", 200_000)
    source = make_tree(tmp_path / "source", {"text": prose(8 * MB)})
    site = Site(stack, source, rate=1e6)
    site.join(tmp_path / "first")
    size, count = site.finish().bytes_sent, len(levels)
    site.join(tmp_path / "second")
    assert site.finish().bytes_sent < 2.05 * size
    assert len(levels) > 1.2 * count
    assert snapshot(tmp_path / "second") == snapshot(source)


def test_repairs_of_packs_are_coded(tmp_path, stack):
    source = make_tree(tmp_path / "source", {"text": prose(8 * MB)})
    summary = fill(stack, source, [tmp_path / f"c{n}" for n in range(6)], channel(loss=0.1))
    assert summary.bytes_sent < 1.25 * packed_size(prose(8 * MB))
    assert summary.uncoded_bytes > 1.25 * summary.bytes_sent


def swap(tmp_path, stack, files, holds=lambda holder, owner: True):
    site = Site(stack, make_tree(tmp_path / "source", files), wait=len(files))
    for holder, name in enumerate(files):
        held = {other: files[other] for owner, other in enumerate(files) if other != name and holds(holder, owner)}
        site.join(tmp_path / f"into-{name}", want=[name], cache=[make_tree(tmp_path / f"cache-{name}", held)])
    summary = site.finish()
    assert [(tmp_path / f"into-{name}" / name).read_bytes() == data for name, data in files.items()] == [True] * 3
    return summary


TEXTS = {name: prose(2 * MB, seed) for seed, name in enumerate("abc")}


@pytest.mark.parametrize(("shape", "slots"), [("clique", 1), ("cycle", 2)])
def test_clients_rebuild_the_packs_of_files_that_they_hold_so_the_savings_multiply(tmp_path, stack, shape, slots):
    summary = swap(tmp_path, stack, TEXTS, lambda holder, owner: shape == "clique" or owner == (holder + 1) % 3)
    assert summary.bytes_sent < 1.15 * slots * packed_size(TEXTS["a"])


def test_packs_are_coded_with_plain_packets(tmp_path, stack):
    assert swap(tmp_path, stack, TEXTS | {"a": noise(4 * MB)}).bytes_sent < 1.07 * 4 * MB


def test_clients_whose_zstd_gives_other_bytes_lose_only_the_coding(tmp_path, stack, monkeypatch):
    monkeypatch.setattr(packs, "compress", lambda data, level, base: compress(data, level + 1, base))
    summary = swap(tmp_path, stack, TEXTS)
    assert (summary.frames["clique"], summary.frames["cycle"]) == (0, 0)
    assert summary.bytes_sent < 1.1 * packed_size(*TEXTS.values())


def test_prefetched_shares_travel_compressed_and_are_then_coded_with(tmp_path, stack):
    text, coin = prose(6 * MB), random.Random(0)
    files = {f"{at % 3}/{at}": text[at * 20_000 : (at + 1) * 20_000] for at in range(300)}
    site = Site(stack, make_tree(tmp_path / "source", files), wait=3)
    for n in range(3):
        held = {name: data for name, data in files.items() if name[0] != str(n) and coin.random() < 0.5}
        site.join(tmp_path / f"c{n}", want=[str(n)], cache=[make_tree(tmp_path / f"cache{n}", held)])
    summary = site.finish()
    assert summary.bytes_sent < 0.75 * packed_size(text)


@pytest.mark.parametrize("make", [prose, noise])
def test_renamed_and_shifted_content_travels_as_a_delta(tmp_path, stack, make):
    old = make_tree(tmp_path / "old", {f"lib-{n}.1": make(500_000, n) for n in range(8)})
    source = make_tree(tmp_path / "source", {f"new/{7 - n}.2": edited(make(500_000, n)) for n in range(8)})
    intos = [shutil.copytree(old, tmp_path / name) for name in "ab"]
    assert fill(stack, source, intos, bases=[old]).bytes_sent < 20_000


def test_an_old_file_still_serves_as_a_base_after_it_has_been_replaced(tmp_path, stack):
    first, second = noise(3 * MB, 1), noise(3 * MB, 2)
    old = make_tree(tmp_path / "old", {"a": first, "b": second})
    source = make_tree(tmp_path / "source", {"a": edited(second), "b": edited(first)})
    into = shutil.copytree(old, tmp_path / "into")
    assert fill(stack, source, [into], bases=[old], rate=60e3).bytes_sent < 30_000
    assert sorted(os.listdir(into)) == ["a", "b"]


def test_clients_with_the_base_with_another_version_and_with_none_share_one_sending(tmp_path, stack):
    text = prose(3 * MB)
    old, source = make_tree(tmp_path / "old", {"f": text}), make_tree(tmp_path / "source", {"f": edited(text)})
    other = make_tree(tmp_path / "other", {"f": edited(text, 7000)})
    intos = [shutil.copytree(old, tmp_path / "same"), other, tmp_path / "none"]
    assert fill(stack, source, intos, bases=[old]).bytes_sent < 1.15 * packed_size(text)


def test_a_copy_that_differs_in_one_place_still_gets_deltas_for_the_rest(tmp_path, stack):
    data = noise(6 * MB)
    old, source = make_tree(tmp_path / "old", {"f": data}), make_tree(tmp_path / "source", {"f": edited(data)})
    into = make_tree(tmp_path / "into", {"f": data[:MB] + b"local change" + data[MB:]})
    assert fill(stack, source, [into], bases=[old]).bytes_sent < 1.2 * MB


@pytest.mark.parametrize("side", ["station", "client"])
def test_a_base_that_changes_meanwhile_costs_only_the_delta(tmp_path, stack, side):
    text = prose(2 * MB)
    old, source = make_tree(tmp_path / "old", {"f": text}), make_tree(tmp_path / "source", {"f": edited(text)})
    into, site = shutil.copytree(old, tmp_path / "into"), Site(stack, source, bases=[old])
    host = site.join(into)
    site.run_until(lambda: host.store)
    (old if side == "station" else into).joinpath("f").write_bytes(text[1000:] + bytes(1000))
    assert site.finish().bytes_sent < 1.15 * packed_size(text)
    assert snapshot(into) == snapshot(source)
    assert host.core.drops["refused pack"]


@pytest.mark.parametrize(
    "spoil",
    [lambda data: data[:-9], lambda data: data[:99] + bytes(9) + data[108:], lambda data: compress(bytes(200 * MB), 1)],
    ids=["cut off", "damaged", "bomb"],
)
def test_a_bad_pack_is_refused_and_its_chunks_come_plain(tmp_path, stack, monkeypatch, spoil):
    monkeypatch.setattr(library, "compress", lambda data, level, base=None: compress(data, 1) if base is None else bad)
    source, bad = make_tree(tmp_path / "source", {"text": prose(MB)}), spoil(compress(prose(MB), 3))
    assert fill(stack, source, [tmp_path / "into"]).bytes_sent > MB


@pytest.mark.parametrize(
    "change",
    [{"chunks": Ranges.span(0, 1 << 39)}, {"chunks": Ranges()}, {"bases": Ranges.span(0, 1)}, {"first": 1}],
    ids=["too many chunks", "no chunks", "unknown base", "among the chunks' numbers"],
)
def test_an_impossible_pack_is_dropped(tmp_path, stack, change):
    site = Site(stack, make_tree(tmp_path / "source", {"text": prose(MB)}))
    host = site.join(tmp_path / "into")
    site.run_until(lambda: host.store)
    core, offer = host.core, host.core.offer
    fields = {"first": offer.first_payload - 99, "size": 1000, "chunks": Ranges.span(0, 1), "bases": Ranges()} | change
    message = control.Packs(core.client, offer.session, [control.Pack(**fields)], Ranges())
    core.handle_control(site._seal.seal_downlink(core.client, control.encode(message)), site.now_ns)
    site.finish()
    assert core.drops == {"malformed control": 1}


def test_standard_output_gets_packs_within_its_window(tmp_path, stack, monkeypatch):
    monkeypatch.setattr(output, "_SEGMENT_SIZE", 300_000)
    data = prose(2 * MB) + prose(2 * MB, 1) + prose(2 * MB)
    site = Site(stack, make_tree(tmp_path / "source", {"f": data}) / "f")
    outlet = output.Output(stack.enter_context((tmp_path / "out").open("wb")).fileno())

    def plan(event):
        return Store(output.OutputTarget(select((), event.parse()), event.numbering, outlet, [], Meter()))

    site.join_with("out", plan)
    assert site.finish().bytes_sent < 0.4 * len(data)
    assert (tmp_path / "out").read_bytes() == data


def test_a_client_whose_disk_hangs_does_not_stop_the_others(tmp_path, stack):
    site = Site(stack, make_tree(tmp_path / "source", {"text": prose(16 * MB)}), wait=2, rate=2e6, level=1)
    hung, other = site.join(tmp_path / "hung"), site.join(tmp_path / "other")
    site.run_until(lambda: hung.store)
    store, hung.store = hung.store, None
    site.run_until(lambda: other.core.phase is Phase.ENDED or site.now_ns > 50 * SECOND_NS)
    assert snapshot(tmp_path / "other") == snapshot(tmp_path / "source")
    hung.store = store
    site.finish()


@pytest.mark.parametrize("make", [noise, prose])
def test_an_interrupted_client_loses_only_a_few_seconds_worth(tmp_path, make):
    rate, data = 4e6, make(7 * MB if make is noise else 24 * MB)
    source, data_per_s = make_tree(tmp_path / "source", {"f": data}), rate / 8 * len(data) / packed_size(data)
    with contextlib.ExitStack() as stack:
        site = Site(stack, source, wait=3, rate=rate, level=1)
        for name in "abc":
            site.join(tmp_path / name, conditions=channel(loss=0.01))
        site.run_for(8 * SECOND_NS)
    with contextlib.ExitStack() as stack:
        site = Site(stack, source)
        host = site.join(tmp_path / "a")
        site.run_until(lambda: host.store)
        assert len(data) - host.store.needed_size > (8 - 3.5) * data_per_s


@pytest.mark.parametrize("seed", range(int(os.environ.get("XORCAST_EXAMPLES", 100)) // 8))
def test_any_mix_of_versions_wants_and_faults_ends_with_the_right_bytes(tmp_path, stack, seed):
    coin = random.Random(seed)
    olds = {f"{n}": coin.choice([prose, prose, noise])(coin.choice([9, 3000, 300_000]), n) for n in range(12)}
    news = {name: coin.choice([data, edited(data), prose(len(data), 99)]) for name, data in olds.items()}
    old, source = make_tree(tmp_path / "old", olds), make_tree(tmp_path / "source", news)
    site = Site(stack, source, wait=coin.choice([1, 3]), bases=[old], rate=coin.choice([None, 2e6]), seed=seed)
    wants = {name: coin.sample(sorted(news), coin.randint(1, 12)) for name in "abc"}
    for name in wants:
        make_tree(tmp_path / name, {path: data for path, data in olds.items() if coin.random() < 0.7})
        make_tree(tmp_path / f"{name}-cache", {path: news[path] for path in news if path not in wants[name]})
    hosts = {}
    for name in wants:
        faults = channel(loss=coin.choice([0, 0.2]), reorder=coin.choice([0, 0.2]), duplicate=coin.choice([0, 0.1]))
        hosts[name] = site.join(
            tmp_path / name, want=wants[name], cache=[tmp_path / f"{name}-cache"], conditions=faults
        )
    for _ in range(12):
        site.run_for(coin.choice([1, 5, 50, 1500]) * MILLISECOND_NS)
        host, fault = coin.choice(list(hosts.values())), coin.randrange(5)
        host.connected, host.running = fault != 0, fault != 1
        if fault > 1:
            site.resume(host)
    for host in hosts.values():
        site.resume(host)
    site.run_until(lambda: all(host.core.phase is Phase.ENDED for host in hosts.values()), steps_max=100_000)
    for name, host in hosts.items():
        assert (host.core.error, host.core.drops["refused pack"], host.core.drops["failed checksum"]) == (None, 0, 0)
        assert all((tmp_path / name / path).read_bytes() == news[path] for path in wants[name])


def test_the_station_hears_that_all_has_come_before_the_slow_last_steps(tmp_path, stack, monkeypatch):
    site, missing = Site(stack, make_tree(tmp_path / "source", {"text": prose(MB)})), []
    host = site.join(tmp_path / "into")
    monkeypatch.setattr(FolderTarget, "_prune", lambda store: missing.append(len(host.core.missing)))
    site.finish()
    assert missing == [0]
