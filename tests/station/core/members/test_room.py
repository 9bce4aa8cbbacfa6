"""Waiting, releases, names and pairing, with real stations and clients on loopback."""

import asyncio
import contextlib
import os

import pytest
from xorcast.client import Client
from xorcast.codec import InputError, JobError
from xorcast.station import Station
from xorcast.station.core.members.admission import Gate
from xorcast.station.core.members.register import Register
from xorcast.transport.crypto import keys

from tests.station.shell.test_publishing import serving, short_waits  # noqa: F401
from tests.support.live import fetch, in_background, live, until
from tests.support.programs import free_port, run
from tests.support.trees import make_tree


def states(station):
    return {client.name: (client.outcome, client.is_current, client.is_online) for client in station.summary().clients}


@live
async def test_both_sides_say_who_is_awaited_and_the_wait_can_be_ended(tmp_path, _):
    source = make_tree(tmp_path / "source", {"f": b"1"})
    async with (
        Station(source, port=0, expect=["a", "b"], max_wait=500) as station,
        Client(station.address, into=tmp_path / "a", name="a") as client,
    ):
        await until(lambda: client.progress().outcome == "waiting")
        summary = station.summary()
        assert (summary.awaited, summary.awaited_count) == (["b"], 1)
        assert 400 < summary.starts_in_s < 500
        assert states(station) == {"a": ("waiting", False, True), "b": ("absent", False, False)}
        station.start_now()
        await client.wait()
        assert not (await station.wait()).succeeded
    assert states(station)["a"][:2] == ("done", True)


@live
async def test_a_short_count_is_no_failure_and_a_lingering_station_serves_a_latecomer(tmp_path, _):
    source = make_tree(tmp_path / "source", {"f": b"1"})
    async with Station(source, port=0, wait=5, max_wait=0, linger=2) as station:
        waiting = asyncio.create_task(station.wait())
        for name in "ab":
            assert (await fetch(station.address, tmp_path / name)).outcome == "done"
            await asyncio.sleep(0.3)
            assert not waiting.done()
        summary = await waiting
    assert (summary.succeeded, len(summary.clients)) == (True, 2)


@live
async def test_a_machine_that_was_off_is_out_of_date_also_after_a_restart(tmp_path, _):
    source, port = make_tree(tmp_path / "source", {"f": b"1"}), free_port()

    @contextlib.asynccontextmanager
    async def staying_station():
        async with Station(source, port=port) as station, in_background(station.serve_forever()):
            await asyncio.sleep(0)
            yield station

    async with staying_station() as station:
        first = (await fetch(station.address, tmp_path / "off")).release
        await until(lambda: states(station) == {"off": ("done", True, False)})
        (source / "f").write_bytes(b"2")
        second = (await fetch(station.address, tmp_path / "on")).release
        assert station.summary().release == second != first
        assert states(station)["off"] == ("outdated", False, False)
    async with staying_station() as station:
        assert states(station) == {"off": ("outdated", False, False), "on": ("done", True, False)}
        off = next(client for client in station.summary().clients if client.name == "off")
        assert (off.release, off.address) == (first, "127.0.0.1")
        assert 0 < off.last_seen_s < 60
    async with Station(source, port=port) as station:  # A single job is judged by its own clients.
        await fetch(station.address, tmp_path / "new")
        assert [client.name for client in (await station.wait()).clients] == ["new"]


def test_clones_get_names_of_their_own_and_keep_them_in_any_order():
    first, second, other_target = b"AAAAxxxx", b"BBBBxxxx", b"BBBByyyy"
    register = Register()
    names = [register.name_for("golden", machine, lambda _: False) for machine in (first, second)]
    assert names[0] == "golden" != names[1]
    restarted = Register((), register.owners)
    assert [restarted.name_for("golden", m, lambda _: False) for m in (other_target, first)] == names[::-1]
    lone = Register()
    lone.name_for("pc", first, lambda _: False)
    assert Register((), lone.owners).name_for("pc", second, lambda _: False) == "pc"


@live
async def test_two_clients_without_names_on_one_host_are_both_served(tmp_path, _):
    async with (
        Station(make_tree(tmp_path / "source", {"f": b"1"}), port=0, wait=2) as station,
        Client(station.address, into=tmp_path / "a") as first,
        Client(station.address, into=tmp_path / "b") as second,
    ):
        names = {progress.name for progress in await asyncio.gather(first.wait(), second.wait())}
        assert names == {client.name for client in (await station.wait()).clients}
    assert len(names) == 2


@live
async def test_exec_learns_what_changed_as_data_and_runs_once_for_each_release(tmp_path, _):
    awkward, log = "$(touch pwned); `id`\n.txt", tmp_path / "log"
    source, deliveries = make_tree(tmp_path / "source", {"same": b"1", "gone": b"2", awkward: b"3"}), []
    command = f'(echo "$XORCAST_RELEASE $XORCAST_INTO"; cat "$XORCAST_CHANGED") >{log}'
    async with (
        serving(source) as station,
        Client(station.address, into=tmp_path / "into", stay=True, delete=True, exec=command) as client,
        in_background(client.stay_forever(deliveries.append)),
    ):
        await until(lambda: deliveries)
        assert log.read_text() == f"{deliveries[0].release} {tmp_path}/into\n{awkward}\0gone\0same\0"
        (source / "gone").rename(source / "new")
        await until(lambda: len(deliveries) == 2)
        assert log.read_text() == f"{station.summary().release} {tmp_path}/into\ngone\0new\0"
    assert not os.path.exists("pwned")


@live
async def test_a_failure_of_exec_is_the_clients(tmp_path, _):
    async with Station(make_tree(tmp_path / "source", {"f": b"1"}), port=0) as station:
        progress = await fetch(station.address, tmp_path / "into", exec="exit 3")
        (seen,) = (await station.wait()).clients
    assert (progress.outcome, seen.outcome, seen.is_current) == ("failed", "failed", False)
    assert progress.error == seen.error == "the --exec command failed with status 3"


@live
async def test_a_paired_client_needs_no_code_again_and_another_cannot_pose_as_the_station(tmp_path, monkeypatch):
    def become(user):
        monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / user))

    port, address = (port := free_port()), f"127.0.0.1:{port}"
    become("operator")
    async with Station(make_tree(tmp_path / "source", {"f": b"true"}), port=port, pair=True) as station:
        become("pupil")
        wrong = station.code[:-1] + str(9 - int(station.code[-1]))
        assert "code is wrong" in (await fetch(address, tmp_path / "into", code=wrong)).error
        assert keys.known_keys() == []
        assert (await fetch(address, tmp_path / "into", code=station.code)).outcome == "done"
        assert (await fetch(address, tmp_path / "again")).outcome == "done"

    (key,), false = keys.known_keys(), make_tree(tmp_path / "false", {"f": b"false"})
    stolen = make_tree(tmp_path / "stolen", {"whole": key.text.encode(), "bare": key.secret.hex().encode()})
    with pytest.raises(InputError, match="belongs to another station"):
        Station(false, key_file=stolen / "whole")
    for options in ({"key_file": stolen / "bare"}, {"key_file": stolen / "bare", "pair": True}, {"open": True}):
        async with Station(false, port=port, **options):
            assert (await fetch(address, tmp_path / "into")).outcome == "failed"
    assert (tmp_path / "into/f").read_bytes() == b"true"


@live
async def test_a_client_cannot_replace_the_release_by_relaying_under_a_folders_name(tmp_path, _):
    source = make_tree(tmp_path / "source", {"bin/tool": b"true"})
    false = make_tree(tmp_path / "false", {"tool": b"false"}) / "tool"
    async with (
        Station(source, port=0, pair=True, wait=2) as station,
        Client(station.address, code=station.code, into=tmp_path / "a", name="a") as victim,
        Client(station.address, code=station.code, into=tmp_path / "b", name="bin", send=[("a", false)]) as sender,
    ):
        with pytest.raises(JobError, match="part of the station's release"):
            await sender.wait()
        await victim.wait()
    assert (tmp_path / "a/bin/tool").read_bytes() == b"true"


@live
async def test_the_signing_key_is_never_served(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(make_tree(tmp_path / "home", {"f": b"1"})))
    async with Station(tmp_path / "home", port=0, pair=True) as station:
        assert (await fetch(station.address, tmp_path / "into", key_file=station.key_path)).outcome == "done"
    assert os.listdir(tmp_path / "into/xorcast") == ["key"]


def test_a_broker_on_another_machine_needs_a_key():
    assert Station(broker="mqtt://192.0.2.1").key_path == keys.stored_key_path()
    assert Station(broker="mqtt://localhost").key_path is Station(broker="192.0.2.1", open=True).key_path is None


@live
async def test_the_doctor_does_not_alarm_a_healthy_client(tmp_path, _):
    async with (
        Station(make_tree(tmp_path / "source", {"f": b"1"}), port=0, pair=True) as station,
        Client(station.address, code=station.code, into=tmp_path / "into", stay=True) as client,
    ):
        await client.wait()
        assert "encrypted and signed" in (await asyncio.to_thread(run, "doctor", station.address)).stdout
        assert client.progress().dropped == {}


@pytest.mark.parametrize(
    ("name", "meant"), [("pc1", "PC1"), ("pc2.school", "pc2"), ("PC1", None), ("pc10", None), ("pc2", None)]
)
def test_a_name_that_is_nearly_an_expected_one_is_noticed(name, meant):
    assert Gate(names=["PC1", "pc2"]).near_name(name) == meant


def test_a_device_that_does_not_exist_is_not_made_a_folder():
    with pytest.raises(InputError, match="there is no device '/dev/mistyped'"):
        Client("127.0.0.1", into="/dev/mistyped")
