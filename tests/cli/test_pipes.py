"""Pipes as the source, and standard output as the target."""

import contextlib
import json
import os
import signal
import stat
import subprocess
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xorcast.content.disk.meter import Meter
from xorcast.content.target import output
from xorcast.content.target.choice import select
from xorcast.content.target.output import Output, OutputTarget
from xorcast.content.target.store import Store

from tests.content.disk.test_index import spelt_out
from tests.support.programs import TIMEOUT_S, address_of, assert_refused, await_line, await_true, ended, run, started
from tests.support.sites import Site
from tests.support.trees import make_tree, noise, prose
from tests.support.worlds import channel

BLOCK = noise(4 << 20)  # Longer than a part, so that its repeats do not compress.
RUNS = [noise(200_000, 1), noise(70_000, 2), b"x", 5000, 400_000]


@contextlib.contextmanager
def piping(*flags):
    """A station that reads a pipe; its address; and the other end."""
    reading, writing = os.pipe()
    with started("station", "-", "--port=0", *flags, stdin=reading) as station, open(writing, "wb", 0) as pipe:
        os.close(reading)
        yield station, address_of(station), pipe


def reading_client(address, name):
    return started("client", address, "--into", "-", "--name", name)


def test_a_pipe_goes_no_faster_than_its_slowest_reader_and_arrives_whole(tmp_path):
    written = [0]

    def produce(pipe):
        with pipe:
            for _ in range(25):
                written[0] += pipe.write(BLOCK)

    with (
        piping("--wait=2", "--report", tmp_path / "report") as (station, address, pipe),
        reading_client(address, "slow") as slow,
        started("client", address, "--into", tmp_path / "into", "--name", "quick") as quick,
    ):
        threading.Thread(target=produce, args=[pipe], daemon=True).start()
        await_true(lambda: written[0] >= 16 << 20)
        with pytest.raises(subprocess.TimeoutExpired):
            quick.wait(2)
        assert written[0] < 32 << 20
        assert slow.stdout.buffer.read() == BLOCK * 25
        results = [ended(process) for process in (slow, quick, station)]
    assert [result.returncode for result in results] == [0, 0, 0]
    assert "Verified 1 file (104.9 MB)" in results[0].stderr
    assert (tmp_path / "into/stdin").read_bytes() == BLOCK * 25
    assert json.loads((tmp_path / "report").read_text())["bytes_sent"] < 1.5 * (100 << 20)


@pytest.mark.parametrize(("number", "cause"), [(signal.SIGTERM, "cut short"), (signal.SIGKILL, "silent")])
def test_a_pipe_that_is_cut_short_or_joined_late_is_an_error(tmp_path, number, cause):
    with (
        piping("--wait=2") as (station, address, pipe),
        started("client", address, "--into", "-", "--name", "a", "--timeout=4") as first,
        started("client", address, "--into", tmp_path / "b", "--name", "b", "--timeout=4") as second,
    ):
        pipe.write(b"the start")
        assert first.stdout.read(9) == "the start"
        late = run("client", address, "--into", "-", "--name", "late")
        assert_refused(late, 1, "began before this client joined")
        station.send_signal(number)
        for result in (ended(first), ended(second)):
            assert_refused(result, 1, cause)
            assert "Verified" not in result.stdout + result.stderr
        assert (late.stdout, ended(station).returncode != 0, os.listdir(tmp_path / "b")) == ("", True, [])


def test_a_reader_that_ends_fails_its_client_and_the_station():
    with piping() as (station, address, pipe), reading_client(address, "a") as client:
        client.stdout.close()
        pipe.write(b"unread")
        assert client.wait(TIMEOUT_S) == 1
        await_line(client, "its reader has ended")
        assert_refused(ended(station), 1, "a")


@pytest.mark.parametrize("data", [b"", b"a" + bytes(30_000_000) + b"z" + bytes(5000)], ids=["empty", "sparse"])
def test_a_fifo_arrives_as_one_private_and_sparse_file(tmp_path, data):
    os.mkfifo(tmp_path / "dump")
    with (
        started("station", tmp_path / "dump", "--port=0", "--record", tmp_path / "capture") as station,
        started("client", address_of(station), "--into", tmp_path / "into", "--name", "a") as client,
    ):
        await_line(station, "Sending the pipe")
        (tmp_path / "dump").write_bytes(data)
        assert (ended(client).returncode, ended(station).returncode) == (0, 0)
    assert run("replay", tmp_path / "capture", "--as", "a", "--into", tmp_path / "replayed").returncode == 0
    for path in (tmp_path / "into/dump", tmp_path / "replayed/dump"):
        assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode), path.stat().st_blocks <= 32) == (
            data,
            0o600,
            True,
        )


def test_a_file_goes_to_standard_output_and_a_folder_needs_a_choice(tmp_path):
    data = noise(70_000_000) + bytes(1_000_000) + noise(20_000_000)
    with started("station", make_tree(tmp_path, {"image": data, "other": b"1"}), "--port=0") as station:
        address = address_of(station)
        assert_refused(run("client", address, "--into", "-"), 2, "choose it with --want")
        with started("client", address, "--into", "-", "--want", "image") as client:
            assert client.stdout.buffer.read() == data
            assert client.wait(TIMEOUT_S) == 0


@settings(max_examples=25)
@given(st.lists(st.integers(0, len(RUNS) - 1), max_size=14))
def test_any_file_passes_through_a_small_window_under_loss(tmp_path_factory, monkeypatch, choices):
    runs = [RUNS[choice] for choice in choices]
    monkeypatch.setattr(output, "_SEGMENT_SIZE", 100_000)
    scratch = make_tree(tmp_path_factory.mktemp("window"), {"image": spelt_out(runs)})
    with contextlib.ExitStack() as stack:
        site, files = Site(stack, scratch / "image", wait=2), {name: open(scratch / name, "wb") for name in "ab"}  # noqa: SIM115
        for name, file in files.items():
            outlet = Output(stack.enter_context(file).fileno())
            site.join_with(
                name,
                lambda event, to=outlet: Store(
                    OutputTarget(select((), event.parse()), event.numbering, to, [], Meter())
                ),
                channel(loss=0.2),
            )
        site.run_until_ended()
        assert site.station.summary().succeeded
        assert [client.bytes_missing for client in site.station.summary().clients] == [0, 0]
    assert (scratch / "a").read_bytes() == (scratch / "b").read_bytes() == spelt_out(runs)


def test_no_unverified_byte_reaches_standard_output(tmp_path):
    data = noise(40_000_000)
    with contextlib.ExitStack() as stack:
        site = Site(stack, make_tree(tmp_path, {"image": data}) / "image")
        (tmp_path / "image").write_bytes(data[:20_000_000] + b"changed" + data[20_000_007:])
        outlet = Output(stack.enter_context(open(tmp_path / "out", "wb")).fileno())
        host = site.join_with(
            "a", lambda event: Store(OutputTarget(select((), event.parse()), event.numbering, outlet, [], Meter()))
        )
        site.run_until_ended()
    assert "checksum" in host.core.error
    assert data[:20_000_000].startswith((tmp_path / "out").read_bytes())


def test_a_pipe_is_compressed(tmp_path):
    data = prose(9_000_000)
    with (
        piping("--rate=50M", "--report", tmp_path / "report") as (station, address, pipe),
        started("client", address, "--into", tmp_path / "into") as client,
    ):
        with pipe:
            pipe.write(data)
        assert [ended(process).returncode for process in (client, station)] == [0, 0]
    assert (tmp_path / "into/stdin").read_bytes() == data
    report = json.loads((tmp_path / "report").read_text())
    assert report["bytes_sent"] < len(data) / 3 < report["bytes_saved_by_compression"] / 2


def test_relayed_files_are_compressed(tmp_path):
    letter = make_tree(tmp_path, {"letter": prose(6_000_000)}) / "letter"
    empty = make_tree(tmp_path / "empty", {})
    with started("station", empty, "--port=0", "--once", "--wait=2", "--report", tmp_path / "report") as station:
        address = address_of(station)
        with (
            started("client", address, "--into", tmp_path / "a", "--name=a", f"--send=b={letter}") as sender,
            started("client", address, "--into", tmp_path / "b", "--name=b") as recipient,
        ):
            assert [ended(process).returncode for process in (sender, recipient, station)] == [0, 0, 0]
    assert (tmp_path / "b/a/letter").read_bytes() == letter.read_bytes()
    assert json.loads((tmp_path / "report").read_text())["bytes_sent"] < 2_000_000
