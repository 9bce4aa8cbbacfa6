"""Real folders through the real cores, on the emulator."""

import contextlib
import errno
import functools
import os
import threading
import zlib

import msgspec
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from trees import make_awkward_tree, make_tree, noise, snapshot
from worlds import CLEAN
from xorcast.codec.errors import JobError, MalformedError
from xorcast.content import index
from xorcast.content.chunks import CHUNK_SIZE_MAX, record_of
from xorcast.content.destination import Destination
from xorcast.content.index import Indexer
from xorcast.content.library import Library
from xorcast.content.manifest import File, Folder, Manifest
from xorcast.content.patterns import select
from xorcast.content.store import Store
from xorcast.emulator.link import Conditions
from xorcast.emulator.world import Emulator
from xorcast.station.transmitter import Schedule
from xorcast.transport.pacing import MILLISECOND_NS


class Site(Emulator):
    def __init__(self, stack, folder, wait=1):
        self.stack = stack
        super().__init__(self.library(folder), Schedule(50e6, 256, 16, wait), seed=0)

    def library(self, folder):
        return self.stack.enter_context(contextlib.closing(Library(Indexer().index(folder), 1300)))

    def join(self, into, *, want=(), cache=(), conditions=CLEAN):
        return self.add_client(into.name, self.planner(into, want, cache), conditions)

    def planner(self, into, want=(), cache=()):
        destination = Destination(into)
        self.stack.callback(destination.close)

        def plan(event):
            trees = [Indexer().index(folder) for folder in (into, *cache)]
            offer, choose = event.offer, functools.partial(select, want)
            store = Store(
                event.manifest, offer.packet_size, offer.packet_count, choose, destination, trees, threading.Event()
            )
            return self.stack.enter_context(contextlib.closing(store))

        return plan


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


def deliver(source, into, **options):
    """Return the client's error and how many bytes it fetched."""
    with contextlib.ExitStack() as stack:
        site = Site(stack, source)
        host = site.join(into, **options)
        site.run_until_ended()
        return host.core.error, host.store and host.store.received_size


def test_a_tree_arrives_with_its_empty_parts_times_and_executable_bits(tmp_path):
    source = make_awkward_tree(tmp_path / "source")
    error, fetched = deliver(source, tmp_path / "into", conditions=Conditions(loss=0.2, reorder=0.2, duplicate=0.1))
    assert error is None
    assert snapshot(tmp_path / "into") == snapshot(source)
    assert fetched < 1_200_000  # Repeated content travels once.
    assert deliver(source, tmp_path / "into") == (None, 0)
    assert snapshot(tmp_path / "into") == snapshot(source)


def test_an_empty_folder_is_a_valid_library(tmp_path):
    assert deliver(make_tree(tmp_path / "source", {}), tmp_path / "into") == (None, 0)


def test_an_older_version_under_another_name_is_side_information(tmp_path):
    new = noise(3_000_000)
    source = make_tree(tmp_path / "source", {"new": new})
    cache = make_tree(tmp_path / "cache", {"old": new[:1_000_000] + b"shifted" + new[1_000_000:]})
    before = snapshot(cache)
    error, fetched = deliver(source, tmp_path / "into", cache=[cache])
    assert (error, snapshot(tmp_path / "into"), snapshot(cache)) == (None, snapshot(source), before)
    assert fetched < 400_000


def test_files_that_trade_names_need_no_traffic_and_the_users_own_stay(tmp_path):
    a, b = noise(200_000, 1), noise(200_000, 2)
    source = make_tree(tmp_path / "source", {"a": a, "b": b})
    into = make_tree(tmp_path / "into", {"a": b, "b": a, "mine/notes": b"keep"})
    mine = {name: entry for name, entry in snapshot(into).items() if name.startswith("mine")}
    assert deliver(source, into) == (None, 0)
    assert snapshot(into) == snapshot(source) | mine


@pytest.mark.parametrize(
    ("want", "expected"),
    [
        (["*.iso"], {"a.iso", "docs", "docs/b.iso"}),
        (["docs"], {"docs", "docs/b.iso", "docs/c[1].txt"}),
        (["./docs/", "a.iso"], {"a.iso", "docs", "docs/b.iso", "docs/c[1].txt"}),
        (["docs/c[1].txt"], {"docs", "docs/c[1].txt"}),
    ],
)
def test_patterns_choose_files_and_folders(tmp_path, want, expected):
    source = make_tree(tmp_path / "source", {"a.iso": b"a", "docs/b.iso": b"b", "docs/c[1].txt": b"c", "docs2": b"d"})
    assert deliver(source, tmp_path / "into", want=want)[0] is None
    assert set(snapshot(tmp_path / "into")) == expected


def test_links_and_special_files_are_left_out(tmp_path):
    source = make_tree(tmp_path / "source", {"plain": b"x"})
    (source / "link").symlink_to(make_tree(tmp_path / "secret", {"key": b"k"}))
    os.mkfifo(source / "pipe")
    assert Indexer().index(source).skipped == {b"link": "a symbolic link", b"pipe": "a special file"}
    deliver(source, tmp_path / "into")
    assert set(snapshot(tmp_path / "into")) == {"plain"}


@pytest.mark.parametrize("obstacle", ["folder", "folder/file", ".xorcast-partial"])
def test_nothing_is_written_through_a_link(tmp_path, obstacle):
    source, outside = make_tree(tmp_path / "source", {"folder/file": b"new"}), make_tree(tmp_path / "outside", {})
    link = tmp_path / "into" / obstacle
    link.parent.mkdir(parents=True)
    link.symlink_to(outside)
    error, _ = deliver(source, tmp_path / "into")
    assert f"{obstacle}' is not a plain" in error
    assert "move it away" in error
    assert link.is_symlink()
    assert snapshot(outside) == {}


def test_an_interrupted_delivery_shows_no_partial_file_and_resumes(tmp_path):
    source, into = make_tree(tmp_path / "source", {"image": noise(3_000_000)}), tmp_path / "into"
    with contextlib.ExitStack() as stack:
        site = Site(stack, source)
        site.join(into)
        site.run_for(300 * MILLISECOND_NS)
    assert os.listdir(into) == [".xorcast-partial"]
    error, fetched = deliver(source, into)
    assert (error, snapshot(into)) == (None, snapshot(source))
    assert fetched < 1_700_000


def test_a_cache_that_changes_after_it_was_announced_spoils_nothing(tmp_path, stack):
    files = {"a": noise(1_000_000, 1), "b": noise(1_000_000, 2)}
    site = Site(stack, make_tree(tmp_path / "source", files), wait=2)
    spoilt, _ = (
        site.join(tmp_path / own, want=[own], cache=[make_tree(tmp_path / f"cache-{own}", {other: files[other]})])
        for own, other in ("ab", "ba")
    )
    site.run_for(30 * MILLISECOND_NS)
    (tmp_path / "cache-a/b").write_bytes(noise(500_000, 3))
    site.run_until_ended()
    assert site.station.summary().succeeded
    assert spoilt.store.holds - spoilt.core._holdings.own  # It no longer offers what it found to be wrong.
    assert {name: (tmp_path / name / name).read_bytes() for name in files} == files


def test_a_source_that_changes_while_served_fails_and_leaves_no_wrong_file(tmp_path, stack):
    site = Site(stack, make_tree(tmp_path / "source", {"image": noise(300_000)}))
    (tmp_path / "source/image").write_bytes(noise(300_000, 1))
    host = site.join(tmp_path / "into")
    site.run_until_ended()
    assert "'image' keeps failing its checksum" in host.core.error
    assert not (tmp_path / "into/image").exists()


def test_a_station_that_restarts_with_other_content_never_mixes_the_two(tmp_path, stack):
    site = Site(stack, make_tree(tmp_path / "old", {"image": noise(2_000_000, 1)}))
    site.join(tmp_path / "into")
    site.run_for(150 * MILLISECOND_NS)
    site.start_station(site.library(make_tree(tmp_path / "new", {"image": noise(2_000_000, 2)})))
    site.run_until_ended()
    assert snapshot(tmp_path / "into") == snapshot(tmp_path / "new")


@pytest.mark.parametrize(("number", "cause"), [(errno.ENOSPC, "is full"), (errno.EIO, "Input/output error")])
def test_a_disk_that_fills_up_or_fails_is_named(tmp_path, monkeypatch, number, cause):
    def failing(*_):
        raise OSError(number, os.strerror(number))

    source = make_tree(tmp_path / "source", {"image": noise(100_000)})
    monkeypatch.setattr(os, "fsync", failing)
    assert cause in deliver(source, tmp_path / "into")[0]
    assert not (tmp_path / "into/image").exists()


def test_folders_that_differ_in_case_alone_both_arrive_and_no_descriptor_stays_open(tmp_path):
    source = make_tree(tmp_path / "source", {"Docs/a": noise(9000, 1), "docs/a": noise(9000, 2)})
    assert deliver(source, tmp_path / "into")[0] is None
    assert snapshot(tmp_path / "into") == snapshot(source)
    assert [file.path for file in psutil.Process().open_files() if file.path.startswith(str(tmp_path))] == []


def test_two_clients_cannot_share_a_folder(tmp_path):
    with contextlib.closing(Destination(tmp_path)), pytest.raises(JobError, match="another xorcast client"):
        Destination(tmp_path)


def test_only_changed_files_are_read_again(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "_SETTLED_NS", -(10**9))
    source, opened, real_open = make_tree(tmp_path / "source", {"a": b"1", "b": b"2"}), [], index.open_to_read
    Indexer(tmp_path / "memo").index(source)
    (source / "b").write_bytes(b"22")
    fresh = Indexer().index(source)
    monkeypatch.setattr(index, "open_to_read", lambda path: opened.append(path[-1:]) or real_open(path))
    assert Indexer(tmp_path / "memo").index(source) == fresh
    assert opened == [b"b"]
    next((tmp_path / "memo").iterdir()).write_bytes(b"damaged")
    assert Indexer(tmp_path / "memo").index(source) == fresh


@pytest.mark.parametrize(
    "path", [b"..", b"../x", b"/x", b"a/../../x", b"a/", b"", b"b/x", b"a", b"x\0", b".xorcast-partial"]
)
def test_a_manifest_cannot_name_an_unsafe_path(path):
    with pytest.raises(MalformedError, match="unsafe path"):
        Manifest.parse(bytes(Manifest([Folder(b"a", 0)], [File(path, 0, False, b"")])))


@pytest.mark.parametrize(
    ("chunks", "cause"),
    [
        (record_of(b"x")[:-1], "broken list"),
        (record_of(b"x") + record_of(b""), "impossible size"),
        (record_of(bytes(CHUNK_SIZE_MAX + 1)), "impossible size"),
    ],
)
def test_a_manifest_cannot_have_impossible_chunks(chunks, cause):
    with pytest.raises(MalformedError, match=cause):
        Manifest.parse(bytes(Manifest([], [File(b"a", 0, False, chunks)])))


@pytest.mark.parametrize(
    ("damage", "cause"), [(lambda data: b"\2" + data[1:], "unknown version"), (lambda data: data[:-1], "cut off")]
)
def test_a_newer_or_unfinished_manifest_is_named(damage, cause):
    with pytest.raises(MalformedError, match=cause):
        Manifest.parse(damage(bytes(Manifest([], []))))


@given(
    st.recursive(st.binary(max_size=40) | st.integers(-5, 5) | st.booleans(), lambda inner: st.lists(inner, max_size=4))
)
def test_the_manifest_parser_raises_only_its_own_error(value):
    with contextlib.suppress(MalformedError):
        assert isinstance(Manifest.parse(b"\x01" + zlib.compress(msgspec.msgpack.encode(value))), Manifest)


def test_a_cache_that_changes_before_it_is_copied_in_spoils_nothing(tmp_path, stack):
    held = noise(500_000, 1)
    site = Site(stack, make_tree(tmp_path / "source", {"image": held + noise(1_000_000, 2)}))
    site.join(tmp_path / "into", cache=[make_tree(tmp_path / "cache", {"old": held})])
    site.run_for(30 * MILLISECOND_NS)
    (tmp_path / "cache/old").write_bytes(noise(500_000, 3))
    site.run_until_ended()
    assert snapshot(tmp_path / "into") == snapshot(tmp_path / "source")


def test_a_damaged_partial_file_is_mended_and_cut_to_size(tmp_path):
    source, into = make_tree(tmp_path / "source", {"image": noise(1_000_000)}), tmp_path / "into"
    with contextlib.ExitStack() as stack:
        site = Site(stack, source)
        site.join(into)
        site.run_for(50 * MILLISECOND_NS)
    next((into / ".xorcast-partial").iterdir()).write_bytes(noise(1_200_000, 1))
    assert deliver(source, into) == (None, 1_000_000)
    assert snapshot(into) == snapshot(source)


def test_a_manifest_that_fails_its_hash_is_fetched_again(tmp_path, stack):
    site = Site(stack, make_tree(tmp_path / "source", {"a": b"1"}))
    rows = site.station._source._manifest_packets.rows
    rows[0, 5] ^= 1
    host = site.join(tmp_path / "into")
    site.run_until(lambda: host.core.drops)
    rows[0, 5] ^= 1
    site.run_until_ended()
    assert (host.core.error, list(host.core.drops)) == (None, ["failed checksum"])
