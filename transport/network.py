"""Interfaces, multicast groups and broker addresses, as users write them."""

import ipaddress
import socket
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

import psutil

from ..codec.errors import InputError, JobError, printable

DEFAULT_PORT = 7767
DEFAULT_GROUP = "239.255.88.67"
_ETHERNET_MTU, _JUMBO_MTU = 1500, 9000


@dataclass(frozen=True)
class Interface:
    name: str
    address: str
    mtu: int

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.address).is_loopback


LOOPBACK = Interface("loopback", "127.0.0.1", _ETHERNET_MTU)


def find_interface(name_or_address: str) -> Interface:
    states = psutil.net_if_stats()
    usable = [
        Interface(name, entry.address, min(states[name].mtu, _JUMBO_MTU))
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET and name in states and "up" in states[name].flags.split(",")
    ]
    for interface in usable:
        if name_or_address in (interface.name, interface.address):
            return Interface(interface.name, interface.address, _ETHERNET_MTU) if interface.is_loopback else interface
    choices = ", ".join(f"{interface.name} ({interface.address})" for interface in usable) or "none"
    raise InputError(
        f"no interface '{printable(name_or_address)}' is up with an IPv4 address. This machine has: {choices}"
    )


def address_towards(host: str) -> str:
    """The address of the local interface that reaches `host`. Nothing is sent."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.connect((str(ipaddress.IPv4Address(host)), DEFAULT_PORT))
        except (OSError, ValueError):
            raise JobError(f"no route leads to the station at {printable(host)}; try --interface") from None
        return str(probe.getsockname()[0])


def is_group(address: str) -> bool:
    try:
        return ipaddress.IPv4Address(address).is_multicast
    except ValueError:
        return False


def parse_group(text: str, default_port: int) -> tuple[str, int]:
    address, colon, port = text.partition(":")
    if not is_group(address) or (colon and not (port.isdecimal() and len(port) < 6 and 0 < int(port) < 65536)):
        raise InputError(
            f"'{printable(text)}' is not an IPv4 multicast group and port, such as {DEFAULT_GROUP}:{DEFAULT_PORT}"
        )
    return address, int(port) if colon else default_port


@dataclass(frozen=True)
class Broker:
    """Where control messages go. Stations that share a broker need a `channel` each."""

    host: str
    port: int
    channel: str = "default"
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @staticmethod
    def parse(text: str) -> "Broker":
        """Read `HOST[:PORT]`, a station's own broker, or `mqtt[s]://[USER:PASSWORD@]HOST[:PORT][/CHANNEL]`."""
        try:
            url = urlsplit(text if "://" in text else f"//{text}")
            port = url.port or {"": DEFAULT_PORT, "mqtt": 1883, "mqtts": 8883}[url.scheme]
            host = (url.hostname or "").encode("idna").decode()
            valid = url.scheme in ("", "mqtt", "mqtts") and host.isprintable() and host and url.port != 0
        except (ValueError, KeyError):
            valid = False
        if not valid:
            shown = printable(text.rpartition("@")[2])
            raise InputError(f"'{shown}' is not an address; write HOST, HOST:PORT or mqtt://HOST:PORT")
        channel = url.path.strip("/") or Broker.channel
        if url.fragment or url.query or len(channel) > 64 or not all(c.isalnum() or c in "-_./" for c in channel):
            raise InputError("a broker URL's path names the channel: use up to 64 letters, digits and '-_./'")
        username, password = (part and unquote(part) for part in (url.username, url.password))
        return Broker(host, port, channel, url.scheme == "mqtts", username, password)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        """The URL to hand to clients, with a placeholder for any password."""
        login = "USER:PASSWORD@" if self.username else ""
        path = "" if self.channel == Broker.channel else f"/{self.channel}"
        return f"{'mqtts' if self.tls else 'mqtt'}://{login}{self}{path}"

    @property
    def uplink_topic(self) -> str:
        return f"xorcast/{self.channel}/up"

    def downlink_topic(self, client: int) -> str:
        return f"xorcast/{self.channel}/down/{client:x}"
