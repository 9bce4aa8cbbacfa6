"""Clients that start before their lease, on the namespace LAN."""

from bench.lan import INTERFACE, Lan
from tests.cli.test_lan import needs_lan, receive, serve, start
from tests.support.programs import XORCAST, ended
from tests.support.trees import make_tree, snapshot

pytestmark = needs_lan


def test_clients_wait_for_their_leases_and_one_finds_the_station_among_dozens_of_interfaces(tmp_path):
    library = make_tree(tmp_path / "library", {"f": b"1"})
    with Lan(2) as lan:
        for host in lan.clients:
            host.sh(f"ip addr flush dev {INTERFACE}")
        told = start(lan.clients[0], *receive(lan, "a", tmp_path / "a"))
        searching = start(lan.clients[1], XORCAST, "client", "--open", "--name=b", "--into", tmp_path / "b")
        station = serve(lan, library)
        for client in (told, searching):
            assert any("Waiting for" in line for line in client.stderr)
        lan.clients[1].sh(
            "for n in $(seq 24); do ip link add idle$n up type bridge; ip addr add 172.20.$n.1/24 dev idle$n; done"
        )
        for number, host in enumerate(lan.clients, 1):
            host.sh(f"ip addr add {lan.address(number)}/24 dev {INTERFACE}")
        assert [ended(process).returncode for process in (told, searching, station)] == [0, 0, 0]
    assert snapshot(tmp_path / "a") == snapshot(tmp_path / "b") == snapshot(library)
