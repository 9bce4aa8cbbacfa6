"""A station on several networks, and on ones that change. The cards are made up, and have loopback addresses."""

import asyncio
import functools
import ipaddress
import logging
from types import SimpleNamespace

import pytest
from xorcast.base.errors import InputError, JobError
from xorcast.base.platform import interfaces
from xorcast.base.platform.interfaces import Interface
from xorcast.client import Client
from xorcast.station import Station
from xorcast.transport.defaults import DEFAULT_GROUP, own_group

from tests.support.live import until

ONE = Interface("one", "127.0.0.1", 1500, "02:00:00:00:00:01")
TWO = Interface("two", "127.0.0.2", 1500, "02:00:00:00:00:02")


@pytest.fixture
def cards(monkeypatch, caplog):
    """The list of the addresses that the station sees. `port` is a port of the bridge `two`."""
    cards = []

    def current(name):
        name = "two" if name == "port" else name
        return next((card for card in cards if name in (card.name, card.address)), None)

    async def changes():
        while True:
            yield
            await asyncio.sleep(0.01)

    async def announce(*_):
        pass

    view = SimpleNamespace(current=current, changes=changes, is_address=interfaces.is_address)
    view.check_name = lambda name: None
    monkeypatch.setattr("xorcast.station.shell.networks.interfaces", view)
    monkeypatch.setattr("xorcast.station.shell.station.announce", announce)
    caplog.set_level(logging.INFO, "xorcast")
    return cards


def on_a_loop(test):
    @functools.wraps(test)
    def run(**fixtures):
        asyncio.run(asyncio.wait_for(test(**fixtures), 20))

    return run


def hosts_of(station):
    return [address.partition(":")[0] for address in station.addresses]


@on_a_loop
async def test_each_client_is_offered_the_network_that_it_came_by(cards, caplog):
    cards += ONE, TWO
    async with Station(interface=["one", "two", "127.0.0.1"], port=0, open=True, wait=2) as station:
        assert hosts_of(station) == [ONE.address, TWO.address]
        assert station.address == station.addresses[0]
        first, second = station.addresses
        async with Client(first, name="a", open=True) as a, Client(second, name="b", open=True) as b:
            await until(lambda: len(station.clients) == 2)
            await (await station.send(None, bytes(100_000)))
            offers = [client._driver.core.offer for client in (a, b)]
    assert [offer.source for offer in offers] == [ONE.address, TWO.address]
    assert offers[0].group != offers[1].group
    assert offers[0].session == offers[1].session
    assert "does not arrive" not in caplog.text


@on_a_loop
async def test_networks_are_awaited_taken_up_and_followed(cards, caplog):
    asyncio.get_running_loop().call_later(0.05, cards.append, TWO)
    async with Station(interface=["one", "port"], port=0, open=True) as station:
        assert hosts_of(station) == [TWO.address]
        cards.append(ONE)
        await until(lambda: hosts_of(station) == [ONE.address, TWO.address])
        cards[1] = Interface("one", "127.0.0.9", 1500)
        await until(lambda: hosts_of(station) == ["127.0.0.9", TWO.address])
        async with Client(station.address, name="a", open=True):
            await until(lambda: station.clients == ["a"])
    assert caplog.text.count("Waiting for one to be up") == 1
    assert caplog.text.count("port is a port of the bridge or bond two") == 1


@on_a_loop
async def test_max_wait_limits_the_wait_for_an_address(cards):
    with pytest.raises(JobError, match="no address came for one"):
        async with Station(interface="one", open=True, max_wait=0.05):
            pass


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"interface": []}, "empty list"),
        ({"interface": ["lo", "missing0"]}, "no interface 'missing0'"),
        ({"interface": "::1", "group": "239.1.1.1"}, "must be an IPv6 group"),
        ({"interface": ["lo", "127.0.0.1"], "group": "232.1.1.1", "broker": "localhost"}, "own broker"),
    ],
)
def test_networks_that_cannot_be_served_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Station(open=True, **arguments)


def test_own_groups_are_spread_and_avoid_the_well_known_ones():
    groups = [ipaddress.ip_address(own_group(f"host {n}", is_ipv6=False)) for n in range(2000)]
    assert len(set(groups)) > 1900
    assert all(group.packed[:2] == b"\xef\xff" and 0 < group.packed[2] < 255 for group in groups)
    assert ipaddress.ip_address(DEFAULT_GROUP) not in groups
    groups = [ipaddress.ip_address(own_group(f"host {n}", is_ipv6=True)) for n in range(2000)]
    assert len(set(groups)) == 2000
    assert all(group in ipaddress.ip_network("ff15::7767:0:0/96") for group in groups)
    assert all(0x80 <= group.packed[12] < 0xFF for group in groups)
