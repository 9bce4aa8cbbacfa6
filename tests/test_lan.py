"""The programs on a LAN of network namespaces."""

import json
import subprocess

import pytest
from programs import TIMEOUT_S, XORCAST, assert_refused, ended
from trees import make_tree, noise

from bench.lan import INTERFACE, Lan, is_available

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
