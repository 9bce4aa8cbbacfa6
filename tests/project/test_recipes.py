"""Runs each of docs/recipes.md as it is written, with a station and two clients on namespaces."""

import json
import os
import re
import shutil
import subprocess

import pytest
from xorcast.transport.crypto import keys

from bench.lan import Lan
from tests.cli.test_devices import make_ext4, used_disk
from tests.cli.test_lan import needs_lan, start
from tests.project.test_docs import name_as_in_the_manual
from tests.support.paths import ROOT
from tests.support.privileges import loop_device, needs_loops, sh
from tests.support.programs import XORCAST, await_true, ended
from tests.support.trees import edited, make_tree, noise, prose, snapshot

pytestmark = needs_lan

NAMES, CLIENTS = ["station", "pc1", "pc2"], ["pc1", "pc2"]
RECIPES = {
    section.partition("\n")[0]: re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    for section in (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:]
}
FILES = {"lib/text": prose(400_000), "data": noise(100_000)}


class Room:
    """Each machine has its own host name and home, in which its commands run."""

    def __init__(self, lan, root):
        name_as_in_the_manual(lan)
        self.hosts, self.root = dict(zip(NAMES, lan.hosts, strict=True)), root
        self.home = make_tree(root / "station", {"room.txt": b"pc1\npc2\n"})
        for name in CLIENTS:
            (root / name).mkdir()

    def start(self, name, script):
        settings = "-u", "XDG_CONFIG_HOME", "-u", "XDG_CACHE_HOME", "-C", self.root / name, f"HOME={self.root / name}"
        shell = "unshare", "--uts", "bash", "-ec", f"hostname {name}\n{script}"
        return start(self.hosts[name], "env", *settings, f"PATH={XORCAST.parent}:{os.environ['PATH']}", *shell)

    def pair(self):
        keys.stored_key()
        for name in NAMES:
            shutil.copytree(keys.config_folder(), self.root / name / ".config/xorcast")
        return self

    def has_copies(self, source, name):
        return all(snapshot(self.root / client / name) == snapshot(source) for client in CLIENTS)


@pytest.fixture
def room(tmp_path):
    with Lan(2) as lan:
        yield Room(lan, tmp_path)


def succeed(*processes):
    results = [*map(ended, processes)]
    assert [(result.returncode, result.stderr) for result in results if result.returncode] == []
    return [result.stdout for result in results]


def test_each_recipe_has_a_test():
    assert [title for title in RECIPES if f"test_{title.lower().replace(' ', '_')}" not in globals()] == []


def test_fill_a_classroom(room):
    serving, receiving = RECIPES["Fill a classroom"]
    course = make_tree(room.home / "course", FILES)
    station = room.start("station", serving)
    code = re.search(r"--code (\S+)", station.stdout.readline())[1]
    succeed(*[room.start(name, receiving.replace("42-1234-5678", code)) for name in CLIENTS], station)
    assert room.has_copies(course, "course")


@needs_loops
def test_send_one_image(room, stack):
    serving, receiving = RECIPES["Send one image"]
    image = make_ext4(room.home / "classroom.img", make_tree(room.root / "tree", FILES)).read_bytes()
    disks = {name: stack.enter_context(used_disk(room.root / name / "disk")) for name in CLIENTS}
    station = room.pair().start("station", serving)
    succeed(station, *[room.start(name, receiving.replace("/dev/sdb", disk)) for name, disk in disks.items()])
    assert all((room.root / name / "disk").read_bytes().startswith(image) for name in CLIENTS)


@needs_loops
@pytest.mark.skipif(not shutil.which("partclone.ext4"), reason="needs partclone")
def test_restore_disks_through_partclone(room, stack):
    serving, receiving = RECIPES["Restore disks through partclone"]
    source = stack.enter_context(loop_device(make_ext4(room.home / "disk", make_tree(room.root / "tree", FILES))))
    disks = {name: stack.enter_context(used_disk(room.root / name / "disk")) for name in CLIENTS}
    station = room.pair().start("station", serving.replace("/dev/sda2", source))
    succeed(station, *[room.start(name, receiving.replace("/dev/sda2", disk)) for name, disk in disks.items()])
    for disk in disks.values():
        sh("e2fsck", "-fn", disk)
        assert subprocess.check_output(["debugfs", "-R", "cat /data", disk], stderr=subprocess.DEVNULL) == FILES["data"]


def test_mirror_a_tree(room):
    serving, receiving = RECIPES["Mirror a tree"]
    make_tree(room.home / "app", FILES | {"__pycache__/cached": b""})
    copy = make_tree(room.root / "pc1/app", {"gone": b"old"})
    room.pair().start("station", serving)
    (output,) = succeed(room.start("pc1", receiving))
    assert "remove gone" in output
    assert {name: entry[0] for name, entry in snapshot(copy).items()} == FILES | {"lib": None}


def test_roll_out_an_update_and_act_on_it(room):
    serving, receiving = RECIPES["Roll out an update and act on it"]
    new = make_tree(room.home / "app-2.0", {"text": edited(FILES["lib/text"]), "restart": b"#!/bin/sh\ntouch ran\n"})
    (new / "restart").chmod(0o755)
    for folder in ("station/app-1.9", "pc1/app", "pc2/app"):
        make_tree(room.root / folder, FILES)
    succeed(room.pair().start("station", serving), *[room.start(name, receiving) for name in CLIENTS])
    assert room.has_copies(new, "app")
    assert all((room.root / name / "ran").exists() for name in CLIENTS)


def test_publish_safely(room):
    serving, receiving, publishing = RECIPES["Publish safely"]
    versions = [make_tree(room.home / "v1", FILES), make_tree(room.home / "v2", {"data": b"new"})]
    room.pair().start("station", serving)
    client = room.start("pc1", receiving)
    assert "Verified 2 files" in client.stdout.readline()
    succeed(room.start("station", publishing))
    assert "Verified 1 file" in client.stdout.readline()
    await_true(lambda: os.listdir(room.root / "pc1/app") == ["data"])
    assert snapshot(room.root / "pc1/app") == snapshot(versions[1])


def test_see_who_has_what(room):
    serving, asking = RECIPES["See who has what"]
    make_tree(room.home / "app", FILES)
    room.pair().start("station", serving)
    (output,) = succeed(room.start("pc1", f"xorcast client --into app\n{asking}"))
    *table, report = output.splitlines()
    assert {client["name"]: client["outcome"] for client in json.loads(report)["clients"]} == {
        "pc1": "done",
        "pc2": "absent",
    }
    assert any(line.split()[:2] == ["pc1", "done"] for line in table)
