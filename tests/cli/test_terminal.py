"""The commands on a terminal of 80 columns."""

import contextlib
import os
import pty
import re
import signal
import subprocess

import pytest
from xorcast.cli.display import frame
from xorcast.cli.parsing import parse_names
from xorcast.cli.room import table_of
from xorcast.station import ClientSummary, StationSummary
from xorcast.station.selector.policies import Policy

from tests.project.test_docs import COMMANDS
from tests.support.programs import TIMEOUT_S, XORCAST, address_of, await_line, free_port, run, started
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

    read.screen = screen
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
            live = read("at up to")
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


def test_a_key_press_starts_without_the_missing(tmp_path):
    source, port = make_tree(tmp_path / "source", {"a": b"a"}), free_port()
    with (
        on_terminal("station", source, "--port", port, "--wait=2", "--once") as (station, read),
        started("client", f"127.0.0.1:{port}", "--into", tmp_path / "into") as client,
    ):
        await_line(client, "The station is waiting for 1 more client")
        read("Press a key")
        os.write(read.screen, b" ")
        shown = "\n".join(read())
        assert (station.wait(TIMEOUT_S), client.wait(TIMEOUT_S)) == (0, 0)
    assert "Delivered to 1 of 1 client" in shown
    assert not re.search("slot|frame|clique|channel", shown, re.IGNORECASE)


def test_a_job_finishes_when_its_terminal_or_its_streams_have_gone(tmp_path):
    source, port = make_tree(tmp_path / "source", {"a": b"a"}), free_port()
    with on_terminal("station", source, "--port", port, "--once", "--report", tmp_path / "report") as (station, read):
        read("On each client")
        os.dup2(os.open(os.devnull, os.O_RDONLY), read.screen)
        station.send_signal(signal.SIGHUP)
        command = ["sh", "-c", 'exec "$@" >&- 2>&-', "sh", XORCAST, "client", f"127.0.0.1:{port}", "--into", "into"]
        assert subprocess.run(command, cwd=tmp_path, timeout=TIMEOUT_S).returncode == 0
        assert station.wait(TIMEOUT_S) == 0
    assert (tmp_path / "report").exists()
    assert (tmp_path / "into/a").read_bytes() == b"a"


@pytest.mark.parametrize("count", [30, 250])
def test_a_full_room_fits_with_trouble_first_and_names_told_apart(count):
    def client(number, outcome):
        name = f"computer-lab-building-7-pc{number}.school.example"
        return ClientSummary(name=name, outcome=outcome, error=None, bytes_needed=10, bytes_missing=5, loss=0)

    clients = [client(number, "receiving") for number in range(1, count)] + [client(count, "failed")]
    counters = dict.fromkeys(
        ["backlog", "bytes_sent", "uncoded_bytes", "bytes_already_held", "slots", "uncoded_slots"], 0
    )
    summary = StationSummary(clients=clients, rate=1e6, frames={}, malformed_messages=0, **counters)
    lines = frame(*table_of(summary), lambda _: ("", ""), 80, 24).plain.splitlines()
    assert len(lines) <= 23
    assert max(map(len, lines)) <= 80
    assert lines[0].split()[:4:3] == [f"…{count}…", "…1…"]
    assert f"{count} clients: 1 failed, {count - 1} receiving" in lines
    assert any("not shown" in line for line in lines) == (count > 30)


def test_a_bare_rate_is_said_back(tmp_path):
    with started("station", tmp_path, "--port=0", "--rate=100000") as station:
        assert "--rate 100000k" in await_line(station, "Sending at 100.0 kbit/s")


@pytest.mark.parametrize(
    "data",
    [
        b"pc1\npc2 # by the door\n\n# spare\nr\xc3\xa9my\npc1\n",
        '\ufeff"pc1"\r\n"pc2"\r\n"rémy"\r\n'.encode(),
        "pc1;pc2\trémy\r".encode("utf-16"),
        "sep=,\npc1, pc2,rémy,,".encode("cp1252"),
    ],
)
def test_expected_names_are_read_however_they_are_saved(tmp_path, data):
    assert parse_names(f"@{make_tree(tmp_path, {'names': data})}/names") == parse_names("pc1, pc2,rémy")
