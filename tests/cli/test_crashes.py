"""Processes that are killed and started again, and a station that stays up."""

import contextlib
import json
import os

import pytest

from tests.support.programs import address_of, await_true, ended, free_port, metrics_at, run, started
from tests.support.trees import make_tree, noise, snapshot
from tests.transport.crypto.test_keys import needs_mosquitto

SIZE = 6_000_000


def staged_size(into):
    with contextlib.suppress(OSError):
        return sum(path.stat().st_size for path in (into / ".xorcast-partial").iterdir())
    return 0


@pytest.mark.parametrize("victim", ["client", "station", pytest.param("broker", marks=needs_mosquitto)])
def test_the_job_survives_a_kill_and_verified_chunks_are_not_sent_again(tmp_path, victim):
    library, into = (
        make_tree(tmp_path / "library", {"image": noise(SIZE)}),
        make_tree(tmp_path / "into", {"image": b"old"}),
    )
    port, report = free_port(), tmp_path / "report"
    address = f"{'mqtt://' * (victim == 'broker')}127.0.0.1:{port}"
    station = ["station", library, "--port", port, "--rate=16M", "--once", "--report", report]
    starters = {
        "broker": lambda: started("-p", port, program="mosquitto"),
        "station": lambda: started(*station, *["--broker", address] * (victim == "broker")),
        "client": lambda: started("client", address, "--into", into, "--name=ann"),
    }
    with contextlib.ExitStack() as stack:
        running = {
            name: stack.enter_context(start())
            for name, start in starters.items()
            if name in (victim, "station", "client")
        }
        await_true(lambda: staged_size(into) > SIZE // 2)
        running[victim].kill()
        running[victim].wait()
        assert (into / "image").read_bytes() == b"old"
        running[victim] = stack.enter_context(starters[victim]())
        assert [ended(running[name]).returncode for name in ("client", "station")] == [0, 0]
    assert snapshot(into) == snapshot(library)
    assert json.loads(report.read_text())["bytes_sent"] < (0.65 if victim == "station" else 1.45) * SIZE


def test_a_station_that_stays_up_takes_up_new_files_and_can_be_watched(tmp_path):
    library, into, port = make_tree(tmp_path / "library", {"first": noise(100_000)}), tmp_path / "into", free_port()
    with started("station", library, "--port=0", "--metrics", port, "--log-json") as station:
        address = address_of(station)
        with started("client", address, "--into", into, "--name=ann", "--stay") as client:
            assert "Verified 1 file" in client.stdout.readline()
            (library / "second").write_bytes(b"new")
            await_true(lambda: "second" in os.listdir(into))
            await_true(lambda: "ann     done" in run("status", address).stdout)
            assert json.loads(run("status", address, "--json").stdout)["bytes_sent"] > 100_000
            metrics = metrics_at(port)
            client.terminate()
            assert ended(client).returncode == 0
        station.terminate()
        logs = [json.loads(line)["message"] for line in ended(station).stderr.splitlines()]
    assert snapshot(into) == snapshot(library)
    assert 'xorcast_clients{state="done"} 1.0' in metrics
    assert "xorcast_backlog_packets 0.0" in metrics
    assert logs.count("ann has all its files") == 2


@pytest.mark.parametrize("victim", ["ann", "bob"])
def test_a_relay_survives_a_kill_of_either_end(tmp_path, victim):
    letter = make_tree(tmp_path / "own", {"letter": noise(12_000_000)}) / "letter"
    with contextlib.ExitStack() as stack:
        station = stack.enter_context(
            started("station", make_tree(tmp_path / "none", {}), "--port=0", "--wait=2", "--rate=40M", "--once")
        )
        address, flags = address_of(station), {"ann": [f"--send=bob={letter}"], "bob": []}

        def start(name):
            return stack.enter_context(
                started("client", address, "--name", name, "--into", tmp_path / name, *flags[name])
            )

        running = {name: start(name) for name in flags}
        await_true(lambda: staged_size(tmp_path / "bob") > 1_000_000)
        running[victim].kill()
        running[victim].wait()
        running[victim] = start(victim)
        assert [ended(process).returncode for process in (*running.values(), station)] == [0] * 3
    assert snapshot(tmp_path / "bob/ann") == snapshot(letter.parent)
