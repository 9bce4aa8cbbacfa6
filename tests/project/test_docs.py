"""The manual: its code runs, its commands run or at least parse, and what it names exists."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest
import typer
from xorcast.analysis import read_problem, read_traffic
from xorcast.cli.app import make_app

from bench.lan import INTERFACE, Lan
from bench.race import XORCAST
from tests.cli.test_lan import needs_lan, start
from tests.support.paths import ROOT
from tests.support.programs import ended, run
from tests.support.trees import make_tree, noise, snapshot

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(make_app()).commands
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(re.split(" [>|] ", line)[0], comments=True) for line in lines if line.startswith("xorcast ")]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def flags_of(command):
    return {flag for parameter in COMMANDS[command].params for flag in parameter.opts if flag.startswith("--")}


def assert_flags_exist(words):
    assert {word.partition("=")[0] for word in words if word.startswith("--")} <= flags_of(words[1])


@each_page
def test_commands_and_code_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "tests/data/formats/session-1.pcapng", tmp_path / "session.pcapng")
    make_tree(tmp_path / "images", {"disk.img": noise(100_000)})
    make_tree(tmp_path / "old-images", {name: noise(5000, name) for name in "BCE"})
    for words in commands(page):
        assert_flags_exist(words)
        if words[1] not in ("station", "client", "status", "doctor") and "--listen" not in words:
            result = run(*words[1:], cwd=tmp_path)
            assert result.returncode == 0, (words, result.stderr)
    for code in blocks(page, "python"):
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=120)
    for text in blocks(page, "toml") + blocks(page, "csv"):
        (tmp_path / "input").write_text(text)
        assert (read_traffic if "[[flow]]" in text else read_problem)(tmp_path / "input").users


def name_as_in_the_manual(lan):
    for number, host in enumerate(lan.hosts):
        host.sh(
            f"ip link set {INTERFACE} down; ip addr flush dev {INTERFACE}; ip link set {INTERFACE} name eth0 up;"
            f"ip addr add 192.168.1.{10 + number}/24 dev eth0"
        )


@needs_lan
def test_the_walk_through_works_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = make_tree(tmp_path / "images", {"disk.img": noise(1_000_000)})
    serving, examining, receiving, watching = commands(ROOT / "docs/walk-through.md")[:4]
    with Lan(2) as lan:
        name_as_in_the_manual(lan)
        station = start(lan.station, XORCAST, *serving[1:])
        assert "xorcast client 192.168.1.10" in station.stdout.readline()
        for words in (examining, watching):
            assert ended(start(lan.clients[0], XORCAST, *words[1:])).returncode == 0
        clients = []
        for host, name in zip(lan.clients, "ab", strict=True):
            make_tree(tmp_path / name / "old-images", {})
            clients.append(start(host, "env", "-C", name, XORCAST, *receiving[1:], "--name", name))
        assert [ended(process).returncode for process in (*clients, station)] == [0] * 3
    assert snapshot(tmp_path / "a/images") == snapshot(images)


@each_page
def test_links_tests_and_files_that_a_page_names_exist(page):
    text, tests = page.read_text(), "".join(path.read_text() for path in ROOT.glob("tests/**/*.py"))
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors_of(path), anchor
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / path).exists(), path


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_an_example_and_each_flag_is_in_the_manual(command):
    example = COMMANDS[command].help.partition("Example:")[2].replace("\\\n", "").strip().splitlines()[0]
    assert_flags_exist(shlex.split(example))
    manual = "".join(page.read_text() for page in PAGES)
    assert [flag for flag in flags_of(command) if flag not in manual] == []


def test_help_loads_nothing_heavy():
    code = "import sys, xorcast.cli; print({'numpy', 'scapy', 'matplotlib', 'paho'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True).stdout == "set()\n"
