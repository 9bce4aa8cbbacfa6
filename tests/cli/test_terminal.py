"""The commands on a terminal of 80 columns."""

import contextlib
import os
import pty
import re
import subprocess

import pytest
from xorcast.station.selector.policies import Policy

from tests.project.test_docs import COMMANDS
from tests.support.programs import TIMEOUT_S, XORCAST, address_of, run, started
from tests.support.trees import make_tree


@contextlib.contextmanager
def on_terminal(*arguments):
    """Yield the process, and a function that reads its lines until one has some text, or until it ends."""
    screen, device = pty.openpty()
    env = os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    process = subprocess.Popen([XORCAST, *map(str, arguments)], stdin=device, stdout=device, stderr=device, env=env)
    os.close(device)

    def read(until=None):
        shown = b""
        with contextlib.suppress(OSError):
            while not (until and until.encode() in shown) and (data := os.read(screen, 4096)):
                shown += data
        return re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", shown.decode(errors="ignore")).splitlines()

    try:
        yield process, read
    finally:
        process.kill()
        process.wait()
        os.close(screen)


def test_a_long_error_breaks_between_words(tmp_path):
    with on_terminal("station", tmp_path, "--interface", "a-card-that-this-machine-does-not-have") as (_, read):
        lines = read()
    assert max(map(len, lines)) <= 80 < sum(map(len, lines))
    assert "'a-card-that-this-machine-does-not-have'" in lines[0]


def test_status_keeps_the_last_table_when_the_station_ends(tmp_path):
    with started("station", make_tree(tmp_path / "library", {"a": b"a"}), "--port=0") as station:
        address = address_of(station)
        assert run("client", address, "--into", tmp_path / "into", "--name", "n" * 30).returncode == 0
        with on_terminal("status", address, "--timeout=2") as (status, read):
            live = read("in place of")
            station.terminate()
            last = read()
            assert status.wait(TIMEOUT_S) == 0
    assert max(map(len, live + last)) <= 80
    assert last[-2].split()[:2] == ["n" * 30, "done"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_fits_and_shows_no_python_types(command):
    text = run(command, "--help").stdout
    assert text.startswith(f"Usage: xorcast {command} ")
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"<\w+>|[{}]", text)


def test_completion_offers_flags_and_policies():
    def completions(line):
        words = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
        return run(env=os.environ | words | {"_XORCAST_COMPLETE": "complete_bash"}).stdout.split()

    assert completions("xorcast client --ca") == ["--cache"]
    assert completions("xorcast station --policy ") == list(Policy)
