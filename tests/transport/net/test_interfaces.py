"""The view of the interfaces, and what follows it, on a machine whose interfaces are made up."""

import asyncio
import socket

import pytest
from xorcast.base.errors import InputError, JobError
from xorcast.base.platform import interfaces
from xorcast.base.platform.interfaces import Interface, all_interfaces, changes, current, wait_for
from xorcast.cli.options import one_interface
from xorcast.client.shell.search import Search, find_within
from xorcast.transport.net import discovery
from xorcast.transport.net.discovery import Listing, distinct
from xorcast.transport.net.network import on_interface


class Machine:
    """Stands in for what psutil and pyroute2 say."""

    def __init__(self):
        self.addresses = {"eth0": [], "bond0": [], "br0": []}
        self.masters = {}

    def stats(self):
        return {name: type("State", (), {"flags": "up", "mtu": 1500}) for name in self.addresses}

    def entries(self):
        def entry(address):
            return type(
                "Entry", (), {"address": address, "family": socket.AF_INET6 if ":" in address else socket.AF_INET}
            )

        return {name: [*map(entry, addresses)] for name, addresses in self.addresses.items()}


@pytest.fixture
def machine(monkeypatch):
    machine = Machine()
    monkeypatch.setattr("psutil.net_if_stats", machine.stats)
    monkeypatch.setattr("psutil.net_if_addrs", machine.entries)
    monkeypatch.setattr(socket, "if_nameindex", lambda: list(enumerate(machine.addresses, 1)))
    monkeypatch.setattr(interfaces, "_masters", lambda: machine.masters)
    monkeypatch.setattr(interfaces, "_is_ready", lambda interface: True)
    monkeypatch.setattr(interfaces, "_LOOK_EVERY_S", 0.001)
    return machine


def test_a_lease_comes_before_link_local_addresses(machine):
    assert current("eth0") is None
    for address in ("fe80::1", "169.254.3.4", "fd00::1", "10.0.0.2"):
        machine.addresses["eth0"].append(address)
        assert current("eth0").address == address
    assert [each.address for each in all_interfaces()] == ["10.0.0.2", "fd00::1"]


def test_a_port_stands_for_the_bridge_of_its_bond(machine):
    machine.addresses.update(eth0=["fe80::1"], br0=["10.0.0.2"])
    machine.masters.update(eth0="bond0", bond0="br0")
    assert all_interfaces() == all_interfaces("eth0") == [current("eth0")] == [Interface("br0", "10.0.0.2", 1500)]


@pytest.mark.parametrize("name", ["eth0", "10.0.0.2"])
def test_a_late_lease_is_awaited_and_that_is_said_once(machine, name):
    said = []

    def say(text):
        said.append(text)
        asyncio.get_running_loop().call_later(0.02, machine.addresses["eth0"].append, "10.0.0.2")

    assert asyncio.run(wait_for(name, say)) == Interface("eth0", "10.0.0.2", 1500)
    assert len(said) == 1
    assert name in said[0]


def test_a_name_that_no_interface_has_is_refused_at_once(machine):
    with pytest.raises(InputError, match="no interface 'eth9'"):
        asyncio.run(wait_for("eth9", print))


def test_each_change_is_seen(machine):
    async def watch():
        seen = []
        async for _ in changes():
            seen.append(len(all_interfaces()))
            if len(seen) == 3:
                break
            machine.addresses[f"vpn{len(seen)}"] = [f"10.0.{len(seen)}.2"]
        return seen

    assert asyncio.run(watch()) == [0, 1, 2]


def test_a_search_names_the_interface_that_it_waited_for(machine, monkeypatch):
    monkeypatch.setattr("xorcast.client.shell.search._SETTLE_S", 0)
    search = Search("127.0.0.1", key_file=None, is_open=True, interface="eth0")
    with pytest.raises(JobError, match="eth0 is not up with an address"):
        asyncio.run(find_within(search, 0.02))


def test_an_interface_that_was_given_by_address_is_kept_when_that_changes(machine):
    machine.addresses["eth0"] = ["10.0.0.2"]
    search = Search("127.0.0.1", key_file=None, is_open=True, interface="10.0.0.2")
    asyncio.run(search.find())
    machine.addresses["eth0"] = ["10.0.0.3"]
    assert search.interface.address == "10.0.0.3"


def test_discovery_names_a_port_that_is_not_shared():
    async def browse():
        async with discovery.browsing("127.0.0.1") as browser:
            await browser.tasks.until_within(20, lambda: False)

    with socket.socket(type=socket.SOCK_DGRAM) as other:
        try:
            other.bind(("127.0.0.1", 5353))
        except OSError:
            pytest.skip("port 5353 is in use")
        with pytest.raises(JobError, match=r"port 5353.*address as HOST"):
            asyncio.run(browse())


def test_a_station_that_is_heard_on_several_networks_is_one():
    near, far = (Listing(address, "s", identity="1") for address in ("[fe80::1%eth0]", "10.0.0.1"))
    old = [Listing(address, "s") for address in ("10.0.0.2", "10.0.0.3")]
    assert distinct([near, far, *old]) == [far, *old]


def test_a_link_local_host_takes_the_name_of_our_interface():
    ours = Interface("eth1", "fe80::2", 1500)
    hosts = [on_interface(host, ours) for host in ("fe80::1", "fe80::1%theirs", "fd00::1", "169.254.0.1", "station")]
    assert hosts == ["fe80::1%eth1", "fe80::1%eth1", "fd00::1", "169.254.0.1", "station"]


def test_a_client_refuses_two_interfaces():
    with pytest.raises(InputError, match="one --interface"):
        one_interface(["eth0", "eth1"])
