"""Files that one client sends to another, from the sender's disk to the recipient's."""

import contextlib
import errno
import os

import msgspec
import pytest
from trees import make_awkward_tree, make_tree, noise, snapshot
from xorcast.codec.errors import JobError, MalformedError
from xorcast.content.destination import Destination
from xorcast.content.relayed import Inbox, parts_of


@pytest.fixture
def inbox(tmp_path):
    with contextlib.closing(Destination(tmp_path / "into")) as destination:
        yield Inbox(destination)


def part(path, size, offset, data):
    return msgspec.msgpack.encode([1, path, 0, False, size, offset, data])


def test_a_tree_arrives_whole_while_another_sender_sends_the_same_names(tmp_path, inbox):
    source, skipped = make_awkward_tree(tmp_path / "tree"), {}
    expected = snapshot(source)
    (source / "link").symlink_to("one")
    whole = [path for data in parts_of(source, skipped) for path in inbox.write([("ann", data), ("bob", data)])]
    assert (whole, list(skipped), inbox.unfinished) == ([b"ann/tree", b"bob/tree"], [b"link"], [])
    assert snapshot(tmp_path / "into/ann/tree") == snapshot(tmp_path / "into/bob/tree") == expected
    sizes = [len(data) for data, *_ in expected.values() if data is not None]
    assert (inbox.file_count, inbox.size) == (2 * len(sizes), 2 * sum(sizes))


def test_a_file_gets_its_name_with_its_last_part_and_a_restart_leaves_nothing_behind(tmp_path, inbox):
    assert inbox.write([("ann", part(b"old", 10, 0, b"01234"))]) == []
    assert inbox.write([("ann", part(b"new", 4, 0, b"ab"))]) == []
    assert (inbox.unfinished, (tmp_path / "into/ann").exists()) == ([b"ann/new"], False)
    assert inbox.write([("ann", part(b"new", 4, 2, b"cd"))]) == [b"ann/new"]
    assert [(name, data) for name, (data, *_) in snapshot(tmp_path / "into").items() if data] == [("ann/new", b"abcd")]


def test_a_whole_file_that_is_begun_again_in_the_same_batch_is_not_named_half_done(tmp_path, inbox):
    assert inbox.write([("ann", part(b"x", 2, 0, b"ab")), ("ann", part(b"x", 4, 0, b"cd"))]) == []
    assert not (tmp_path / "into/ann/x").exists()


def test_a_file_that_changes_while_it_is_sent_fails(tmp_path):
    parts = parts_of(make_tree(tmp_path, {"image": noise(600_000)}) / "image", {})
    next(parts)
    (tmp_path / "image").write_bytes(noise(600_001))
    with pytest.raises(JobError, match="image' changed while it was sent"):
        next(parts)


def test_a_failing_disk_is_named_with_the_file(tmp_path, monkeypatch):
    def failing(_):
        raise OSError(errno.EIO, "Input/output error")

    parts = parts_of(make_tree(tmp_path, {"image": b"x"}) / "image", {})
    with monkeypatch.context() as patch, pytest.raises(JobError, match="image': Input/output error"):
        patch.setattr(os, "fstat", failing)
        next(parts)


@pytest.mark.parametrize(
    ("sender", "path"),
    [
        ("eve", b"../x"),
        ("eve", b"/x"),
        ("eve", b"a/../../x"),
        ("..", b"x"),
        ("a/..", b"x"),
        ("a/b", b"x"),
        ("", b"x"),
        (".Xorcast-partial", b"x"),
    ],
)
def test_a_file_cannot_leave_its_senders_folder(tmp_path, inbox, sender, path):
    with pytest.raises(MalformedError, match="unsafe"):
        inbox.write([(sender, part(path, 1, 0, b"x"))])
    assert list(snapshot(tmp_path)) == ["into"]


@pytest.mark.parametrize("parts", [[(5, b"world")], [(0, b"he"), (5, b"world")], [(0, b"hello world")]])
def test_parts_that_do_not_fit_together_leave_no_file(tmp_path, parts):
    with contextlib.closing(Destination(tmp_path)) as destination, pytest.raises(MalformedError, match="fit together"):
        Inbox(destination).write([("eve", part(b"x", 10, offset, data)) for offset, data in parts])
    assert snapshot(tmp_path) == {}
