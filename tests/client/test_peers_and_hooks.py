"""What other clients and a slip cannot do to a client's folder, and what its --exec command is told."""

import asyncio
import contextlib
import os
import shutil

import pytest
from xorcast.base.errors import JobError
from xorcast.client import Client
from xorcast.client.shell.hook import Journal
from xorcast.station import Station

from tests.support.paths import FORMATS
from tests.support.trees import make_tree


@pytest.mark.parametrize(
    ("sender", "options", "cause"),
    [
        (".ssh", {}, "no dot at its start"),
        ("bob", {"relay": False}, "takes no relayed files"),
        ("bob", {"into": None}, "no folder"),
    ],
)
def test_a_refused_file_fails_its_sender_alone(tmp_path, sender, options, cause):
    source, letter = make_tree(tmp_path / "source", {"f": b"1"}), make_tree(tmp_path, {"letter": b"2"}) / "letter"

    async def main():
        async with (
            Station(source, port=0) as station,
            Client(station.address, name="ann", stay=True, **{"into": tmp_path / "ann"} | options) as ann,
        ):
            await ann.wait()
            async with Client(station.address, name=sender, into=tmp_path / "bob", send=[("ann", letter)]) as bob:
                with pytest.raises(JobError, match=cause):
                    await bob.wait()
            await station.send("ann", b"still there")
            assert (await anext(ann)).data == b"still there"
            assert (await ann.wait()).skipped == []

    asyncio.run(main())
    assert not (tmp_path / "ann" / sender).exists()


def test_the_command_hears_of_all_that_changed_since_it_last_succeeded(tmp_path):
    source, listed = tmp_path / "source", tmp_path / "listed"
    works = f'tr "\\0" " " < "$XORCAST_CHANGED" > {listed}'

    async def deliver(name, command):
        make_tree(source, {name: name.encode()})
        async with (
            Station(source, port=0) as station,
            Client(station.address, into=tmp_path / "into", exec=command) as client,
        ):
            await client.wait()

    asyncio.run(deliver("first", works))
    with pytest.raises(JobError, match="status 1"):
        asyncio.run(deliver("failed", "false"))
    asyncio.run(deliver("unwatched", None))
    asyncio.run(deliver("last", works))
    assert listed.read_text().split() == ["failed", "last", "unwatched"]
    asyncio.run(deliver("again", works))
    assert listed.read_text().split() == ["again"]


def test_a_client_that_is_killed_leaves_what_it_planned_in_the_journal(tmp_path):
    killed = Journal(tmp_path / "journal")
    killed.note_planned([b"a", b"b\n"])
    assert Journal(tmp_path / "journal").begin_command() == [b"a", b"b\n"]
    killed.note_delivered([b"a"])
    assert Journal(tmp_path / "journal").begin_command() == [b"a"]


def test_a_path_that_changes_while_the_command_runs_is_listed_again(tmp_path):
    journal = Journal(tmp_path / "journal")
    journal.note_delivered([b"a", b"b"])
    assert journal.begin_command() == [b"a", b"b"]
    journal.note_delivered([b"b"])
    journal.note_success()
    assert journal.begin_command() == [b"b"]


def test_a_journal_of_version_1_still_opens_and_a_later_one_is_left_alone(tmp_path, caplog):
    shutil.copy(FORMATS / "journal-1", tmp_path / "old")
    assert Journal(tmp_path / "old").begin_command() == [b"docs/guide", os.fsencode("é")]
    (tmp_path / "new").write_bytes(b"xorcast changed 2\n?")
    Journal(tmp_path / "new").note_delivered([b"a"])
    assert ((tmp_path / "new").read_bytes(), "newer xorcast" in caplog.text) == (b"xorcast changed 2\n?", True)


@pytest.mark.parametrize(
    ("into", "options", "exclude", "cause"),
    [
        ("lib/a/copy", {}, [], "would nest"),
        ("link/copy", {}, [], "would nest"),
        (".", {"delete": True}, [], "would remove it"),
        ("lib/copy", {}, ["copy"], None),
        ("lib/copy", {"want": ["f"]}, [], None),
        ("lib/copy", {"force": True}, [], None),
        (".", {}, [], None),
    ],
)
def test_a_folder_is_not_copied_into_itself_nor_removed_by_its_own_mirror(tmp_path, into, options, exclude, cause):
    source = make_tree(tmp_path / "lib", {"f": b"1"})
    (tmp_path / "link").symlink_to(source)
    (tmp_path / into).mkdir(parents=True, exist_ok=True)

    async def main():
        async with (
            Station(source, port=0, exclude=exclude) as station,
            Client(station.address, into=tmp_path / into, **options) as client,
        ):
            await client.wait()

    with pytest.raises(JobError, match=cause) if cause else contextlib.nullcontext():
        asyncio.run(main())
    assert ((source / "f").exists(), (tmp_path / into / "f").exists()) == (True, cause is None)
