"""Discovery, pairing and whole rooms, on the namespace LAN. XORCAST_ROOM sets the size of the room."""

import json
import os
import re
import subprocess
import sys
from collections import Counter

from bench.lan import INTERFACE, Lan
from tests.cli.test_lan import drop_at, needs_lan
from tests.support.programs import XORCAST, assert_refused, await_line, await_true, ended
from tests.support.trees import make_tree, noise, snapshot

pytestmark = needs_lan


def start(host, home, *arguments):
    """Each machine has a home of its own."""
    env = os.environ | {"XDG_CONFIG_HOME": str(home / "config"), "XDG_CACHE_HOME": str(home / "cache")}
    return host.start([XORCAST, *arguments], env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def get(host, url):
    program = (
        "import sys, urllib.request as r; print(r.build_opener(r.ProxyHandler({})).open(sys.argv[1]).read().decode())"
    )
    return ended(host.start([sys.executable, "-c", program, url], stdout=subprocess.PIPE, text=True)).stdout


def test_a_room_is_paired_and_filled_and_every_view_agrees_with_the_disks(tmp_path):
    names = [f"pc{number}" for number in range(1, int(os.environ.get("XORCAST_ROOM", 5)) + 1)]
    absent, killed, late, *others = names
    source = make_tree(tmp_path / "source", {"image": noise(6_000_000), "notes": b"1"})
    with Lan(len(names)) as lan:
        lan.lose(0.02)
        hosts = dict(zip(names, lan.clients, strict=True))
        flags = "--pair", "--expect", ",".join(names), f"--max-wait={10 + len(names) * 0.8}", "--rate=30M", "--web=8080"
        flags += "--metrics=9767", "--report", tmp_path / "report"
        station = start(lan.station, tmp_path / "front", "station", source, "--interface", INTERFACE, *flags)
        invitation = station.stdout.readline()
        assert re.fullmatch(r"On each client, run: xorcast client --code \S+ --into DIR\n", invitation)

        def join(name):
            arguments = "client", "--code", invitation.split()[-3], "--into", tmp_path / name / "into", "--name", name
            return start(hosts[name], tmp_path / name, *arguments)

        def view():
            return json.loads(ended(start(hosts[others[0]], tmp_path / others[0], "status", "--json")).stdout)

        victim, clients = join(killed), [*map(join, others)]
        assert absent in await_line(victim, "The station is waiting for")
        await_true(lambda: list((tmp_path / killed).glob("into/.xorcast-partial/*")))
        victim.kill()
        assert [ended(client).returncode for client in (*clients,)] == [0] * len(clients)
        assert ended(join(late)).returncode == 0

        has_it = {name: snapshot(tmp_path / name / "into") == snapshot(source) for name in names}
        assert has_it == {name: name not in (absent, killed) for name in names}
        status = view()
        page = json.loads(get(lan.station, "http://127.0.0.1:8080/state.json"))
        metrics = dict(
            re.findall(r'xorcast_clients\{state="(\w+)"\} ([1-9]\d*)', get(lan.station, "http://127.0.0.1:9767"))
        )
        station.terminate()
        assert ended(station).returncode == 0
    report = json.loads((tmp_path / "report").read_text())
    for machines in (status["clients"], page["machines"], report["clients"]):
        assert {machine["name"]: machine["outcome"] == "done" for machine in machines} == has_it
        assert {machine["name"]: machine["release"] == report["release"] for machine in machines} == has_it
    assert metrics["done"] == str(Counter(has_it.values())[True])
    assert {c["name"]: c["address"] for c in status["clients"]}[late] == lan.address(3)


def test_among_several_stations_a_client_takes_the_one_whose_key_it_has_or_lists_them(tmp_path):
    key = make_tree(tmp_path, {"key": b"ab" * 32}) / "key"
    with Lan(3) as lan:
        *fronts, back = lan.hosts
        for number, (host, flag) in enumerate(zip(fronts, ["--open", "--open", f"--key-file={key}"], strict=True)):
            source = make_tree(tmp_path / f"source{number}", {"from": b"%d" % number})
            start(host, tmp_path, "station", source, "--interface", INTERFACE, flag).stdout.readline()
        keyed = start(back, tmp_path, "client", "--into", tmp_path / "into", "--key-file", key)
        puzzled = start(back, tmp_path, "client", "--into", tmp_path / "other", "--open")
        found = json.loads(ended(start(back, tmp_path, "discover", "--json", "--timeout=3")).stdout)["stations"]
        assert [(s["address"], s["needs_key"]) for s in found] == [(lan.address(n), n == 2) for n in range(3)]
        assert ended(keyed).returncode == 0
        assert_refused(result := ended(puzzled), 1, "give one's address as HOST")
        assert all(lan.address(number) in result.stderr for number in range(2))
    assert (tmp_path / "into/from").read_bytes() == b"2"


def test_a_station_is_announced_on_its_own_interface_alone_and_blocked_discovery_is_named(tmp_path):
    source = make_tree(tmp_path / "source", {"f": b"1"})
    with Lan(2) as lan:
        drop_at(lan.clients[1], "udp dport 5353")
        for flags in (["--port=7001"], ["--interface", INTERFACE, "--open"]):
            start(lan.station, tmp_path, "station", source, *flags).stdout.readline()
        blocked = start(lan.clients[1], tmp_path, "client", "--into", tmp_path / "into", "--open", "--timeout=3")
        found = json.loads(ended(start(lan.clients[0], tmp_path, "discover", "--json", "--timeout=3")).stdout)
        assert [station["address"] for station in found["stations"]] == [lan.address(0)]
        assert_refused(ended(blocked), 1, "give the station's address as HOST")


def test_a_staying_client_follows_a_station_whose_address_changes_and_reports_each_delivery(tmp_path):
    source, report = make_tree(tmp_path / "source", {"f": b"1"}), tmp_path / "report"
    with Lan(1) as lan:
        start(lan.station, tmp_path, "station", source, "--interface", INTERFACE, "--open")
        start(lan.clients[0], tmp_path, "client", "--into", tmp_path / "into", "--open", "--stay", "--report", report)
        await_true(report.exists)
        first = json.loads(report.read_text())
        lan.station.sh(f"ip addr flush dev {INTERFACE}; ip addr add 10.77.0.200/24 dev {INTERFACE}")
        (source / "f").write_bytes(b"2")
        await_true(lambda: json.loads(report.read_text())["release"] != first["release"])
    assert (first["outcome"], (tmp_path / "into/f").read_bytes()) == ("done", b"2")
