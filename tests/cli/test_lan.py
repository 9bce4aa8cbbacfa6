"""The programs on a LAN of network namespaces."""

import json
import signal
import subprocess
import time

import pytest

from bench.lan import INTERFACE, Lan, is_available
from tests.support.programs import TIMEOUT_S, XORCAST, assert_refused, ended
from tests.support.trees import make_tree, noise, snapshot

pytestmark = needs_lan = pytest.mark.skipif(not is_available(), reason="needs root, iproute2, nftables and ethtool")


def start(host, *command):
    return host.start(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def serve(lan, library, *flags):
    wait = len(lan.clients)
    return start(
        lan.station, XORCAST, "station", library, "--interface", INTERFACE, "--open", "--once", "--wait", wait, *flags
    )


def receive(lan, name, into):
    return XORCAST, "client", lan.address(0), "--open", "--name", name, "--into", into


@pytest.mark.parametrize("mtu", [1280, 9000])
def test_a_ring_is_coded_across_a_lossy_lan(tmp_path, mtu):
    files = {name: noise(4_000_000, name) for name in "abc"}
    with Lan(3, mtu=mtu) as lan:
        lan.lose(0.1)
        processes = [serve(lan, make_tree(tmp_path / "library", files), "--rate=100M", "--report", tmp_path / "report")]
        for host, own, held in zip(lan.clients, "abc", "bca", strict=True):
            into = make_tree(tmp_path / own, {held: files[held]})
            processes.append(start(host, *receive(lan, own, into), "--want", own))
        assert [ended(process).returncode for process in processes] == [0] * 4
        assert lan.station.sent_bytes() < 0.95 * 12_000_000
    assert {name: (tmp_path / name / name).read_bytes() for name in files} == files
    assert all(0.05 < client["loss"] < 0.2 for client in json.loads((tmp_path / "report").read_text())["clients"])


def test_a_full_disk_fails_that_client_alone(tmp_path):
    library, small = make_tree(tmp_path / "library", {"image": noise(3_000_000)}), make_tree(tmp_path / "small", {})
    on_small_disk = "unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=1m none "$0" && exec "$@"', small
    with Lan(2) as lan:
        station = serve(lan, library)
        cramped = start(lan.clients[0], *on_small_disk, *receive(lan, "cramped", small))
        assert start(lan.clients[1], *receive(lan, "roomy", tmp_path / "roomy")).wait(TIMEOUT_S) == 0
        assert_refused(ended(cramped), 1, "too full")
        assert_refused(ended(station), 1, "cramped")
    assert (tmp_path / "roomy/image").read_bytes() == noise(3_000_000)


def drop_at(host, rule):
    host.sh(
        f"nft add table inet f; nft add chain inet f in '{{ type filter hook input priority 0; }}'; "
        f"nft add rule inet f in {rule} drop"
    )


def test_off_loopback_a_key_is_made_and_needed(tmp_path):
    library = make_tree(tmp_path / "library", {"image": noise(500_000)})
    with Lan(1) as lan:
        command = XORCAST, "client", lan.address(0), "--into", tmp_path / "into"
        assert_refused(ended(start(lan.clients[0], *command)), 2, "needs a key")
        station = start(lan.station, XORCAST, "station", library, "--interface", INTERFACE, "--once")
        assert "--key-file KEY" in station.stdout.readline()
        path = station.stdout.readline().partition("copy of ")[2].partition(";")[0]
        assert_refused(ended(start(lan.clients[0], *command, "--open")), 1, "needs a key")
        assert [
            ended(process).returncode for process in (start(lan.clients[0], *command, "--key-file", path), station)
        ] == [0, 0]
    assert snapshot(tmp_path / "into") == snapshot(library)


def test_unkind_hosts_are_each_served_and_the_doctor_names_their_trouble(tmp_path):
    library = make_tree(tmp_path / "library", {"image": noise(2_000_000)})
    with Lan(4) as lan:
        vpn, blocked, narrow, walled = lan.clients
        vpn.sh(
            "ip link add vpn0 type veth peer name vpn1; ip addr add 10.99.0.2/24 dev vpn0; ip link set vpn0 up;"
            "ip link set vpn1 up; ip route del 224.0.0.0/4; ip route add default dev vpn0"
        )
        drop_at(blocked, "udp dport 7767")
        drop_at(narrow, "udp length gt 1252")
        drop_at(lan.station, f"ip saddr {lan.address(4)} tcp dport 7767")
        station = serve(lan, library, "--wait=3")
        station.stdout.readline()
        for host, verdicts in [
            (vpn, "ok ok ok"),
            (blocked, "ok failed ok"),
            (narrow, "ok ok failed"),
            (walled, "failed"),
        ]:
            result = ended(
                start(
                    host,
                    XORCAST,
                    "doctor",
                    lan.address(0),
                    "--open",
                    "--json",
                    f"--timeout={1 if host is walled else 60}",
                )
            )
            assert " ".join(check["verdict"] for check in json.loads(result.stdout)["checks"][:3]) == verdicts
            assert result.returncode == ("failed" in verdicts)
        clients = [start(host, *receive(lan, f"c{n}", tmp_path / f"c{n}")) for n, host in enumerate(lan.clients[:3])]
        assert_refused(ended(start(walled, *receive(lan, "c3", tmp_path / "c3"), "--timeout=1")), 1, "10.77.0.1:7767")
        results = [ended(process) for process in (*clients, station)]
    assert [result.returncode for result in results] == [0] * 4
    assert [" port 7767 does not arrive" in result.stderr for result in results[:3]] == [False, True, True]
    assert all(snapshot(tmp_path / f"c{n}") == snapshot(library) for n in range(3))


@pytest.mark.parametrize(
    ("address", "group"),
    [
        ("10.77.0.1", "232.1.2.3"),
        ("10.77.0.1", "[ff15::1]:7000"),
        ("fd77::1", "ff15::7767"),
        ("fd77::1", "[ff35::8000:1]:7000"),
    ],
)
def test_ipv6_and_source_specific_groups(tmp_path, address, group):
    library = make_tree(tmp_path / "library", {"image": noise(1_000_000)})
    with Lan(1) as lan:
        for number, host in enumerate(lan.hosts, 1):
            host.sh(f"ip addr add fd77::{number}/64 dev {INTERFACE} nodad")
        station = serve(lan, library, "--interface", address, "--group", group)
        client = ended(start(lan.clients[0], XORCAST, "client", address, "--open", "--into", tmp_path / "into"))
        assert [client.returncode, ended(station).returncode] == [0, 0]
    assert "unicast" not in client.stderr
    assert snapshot(tmp_path / "into") == snapshot(library)


def test_a_frozen_client_holds_nobody_up(tmp_path):
    library = make_tree(tmp_path / "library", {"image": noise(20_000_000)})
    with Lan(2) as lan:
        station = serve(lan, library, "--rate=80M")
        frozen, other = (
            start(host, *receive(lan, name, tmp_path / name)) for host, name in zip(lan.clients, "ab", strict=True)
        )
        while lan.station.sent_bytes() < 2_000_000 and station.poll() is None:
            time.sleep(0.01)
        frozen.send_signal(signal.SIGSTOP)
        assert ended(other).returncode == 0
        frozen.send_signal(signal.SIGCONT)
        assert [ended(frozen).returncode, ended(station).returncode] == [0, 0]
    assert snapshot(tmp_path / "a") == snapshot(library)
