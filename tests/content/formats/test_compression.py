"""zstd behind its limits, segments, and the snapshot from which a staying station makes deltas."""

import os
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st
from xorcast.base.errors import MalformedError
from xorcast.content.formats.compression import compress, inflate
from xorcast.content.formats.entries import Entry
from xorcast.content.formats.layout import Uses
from xorcast.content.formats.packs import Segments
from xorcast.content.formats.parts import VERSION, Part, shrunk
from xorcast.content.source import snapshot
from xorcast.content.source.snapshot import Snapshot

from tests.support.sites import release_of
from tests.support.trees import make_tree, noise, prose


@given(st.binary(), st.binary(), st.integers(1, 19))
def test_what_is_compressed_inflates_within_its_own_size(data, base, level):
    assert inflate(compress(data, level, base), len(data), base) == data


@given(st.data())
def test_a_damaged_frame_raises_nothing_but_its_own_error_and_keeps_to_its_limit(data):
    frame = bytearray(compress(prose(3000), 3))
    frame[data.draw(st.integers(0, len(frame) - 1))] ^= data.draw(st.integers(1, 255))
    try:
        assert len(inflate(bytes(frame), 3000)) <= 3000
    except MalformedError as error:
        assert str(error).startswith("it ")


def test_a_part_that_inflates_past_its_limit_is_refused_in_bounded_memory():
    bomb = compress(bytes(300 << 20), 1)
    tracemalloc.start()
    try:
        with pytest.raises(MalformedError, match="inflates to more than"):
            Part.parse(bomb)
        assert tracemalloc.get_traced_memory()[1] < 40 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("size", [2000, 300_000])
def test_a_part_is_compressed_only_if_it_shrinks(size):
    text, random = (Part(VERSION, Entry(b"f", 0o100644, 0), runs=[make(size)]) for make in (prose, noise))
    assert len(shrunk(bytes(text))) < 0.8 * size
    assert (Part.parse(shrunk(bytes(text))), shrunk(bytes(random))) == (text, bytes(random))


def keys_of(release):
    segments = Segments(Uses(release.manifest.files))
    return [segments.key(segment) for segment in range(len(segments))]


def test_segments_do_not_depend_on_names_or_on_distant_changes(tmp_path):
    data = noise(6_000_000)
    keys = keys_of(release_of(make_tree(tmp_path / "a", {"one": data})))
    others = keys_of(release_of(make_tree(tmp_path / "b", {"0": b"x", "two": b"head" + data})))
    assert len(keys) > 10
    assert set(keys[2:]) <= set(others)


def test_a_snapshot_keeps_what_fits_and_outlives_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshot, "SIZE_MAX", 1_500_000)
    release, kept = release_of(make_tree(tmp_path / "source", {"f": noise(3_000_000)})), Snapshot(tmp_path / "cache")
    list(kept.fill(release))
    (tmp_path / "source/f").unlink()
    data = b"".join(map(kept.read, keys_of(release)))
    assert 0 < len(data) <= 1_500_000
    assert (noise(3_000_000).startswith(data), os.listdir(tmp_path / "cache")) == (True, [])


def test_a_snapshot_that_cannot_be_written_is_empty(tmp_path):
    release = release_of(make_tree(tmp_path / "source", {"f": noise(1000)}))
    kept = Snapshot(tmp_path / "source/f/cache")
    list(kept.fill(release))
    assert list(map(kept.read, keys_of(release))) == [b""]
