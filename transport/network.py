"""Interfaces, multicast groups and broker addresses, as users write them."""

import contextlib
import ipaddress
import os
import re
import socket
from dataclasses import dataclass, field, replace
from urllib.parse import unquote, urlsplit

import psutil

from ..codec.errors import InputError, JobError, printable

DEFAULT_PORT = 7767
DEFAULT_GROUP, DEFAULT_GROUP_6 = "239.255.88.67", "ff15::7767"
PASSWORD_VARIABLE = "XORCAST_BROKER_PASSWORD"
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


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def find_interface(name_or_address: str) -> Interface:
    """By name, an interface stands for its IPv4 address, or for an IPv6 one if it has no other."""
    states = psutil.net_if_stats()
    usable = [
        Interface(name, entry.address, min(states[name].mtu, _JUMBO_MTU))
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family in (socket.AF_INET, socket.AF_INET6) and "%" not in entry.address
        if name in states and "up" in states[name].flags.split(",")
    ]
    for interface in sorted(usable, key=lambda interface: ":" in interface.address):
        if name_or_address in (interface.name, interface.address):
            return Interface(interface.name, interface.address, _ETHERNET_MTU) if interface.is_loopback else interface
    choices = ", ".join(f"{interface.name} ({interface.address})" for interface in usable) or "none"
    raise InputError(f"no interface '{printable(name_or_address)}' is up with an address. This machine has: {choices}")


def interface_towards(*hosts: str) -> Interface:
    """The interface that reaches the first of `hosts` that has a route. Nothing is sent."""
    for host in hosts:
        with contextlib.suppress(OSError, UnicodeError, InputError):
            family, _, _, _, address = socket.getaddrinfo(host, DEFAULT_PORT, type=socket.SOCK_DGRAM)[0]
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect(address)
                return find_interface(probe.getsockname()[0])
    raise JobError(f"no route leads to the station at {printable(hosts[0])}; try --interface")


def is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_group(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_multicast and "%" not in address
    except ValueError:
        return False


def is_source_specific(group: str) -> bool:
    packed = ipaddress.ip_address(group).packed
    return packed[0] == 232 if len(packed) == 4 else packed[1] >> 4 == 3 and not any(packed[2:12])


def parse_group(text: str, default_port: int) -> tuple[str, int]:
    match = re.fullmatch(r"\[(.+)\](?::(\d{1,5}))?|([^:]+)(?::(\d{1,5}))?", text)
    address, port = (match[1] or match[3], match[2] or match[4]) if match else (text, None)
    if not is_group(address) or (port and not 0 < int(port) < 65536):
        raise InputError(
            f"'{printable(text)}' is not a multicast group and port, "
            f"such as {DEFAULT_GROUP}:{DEFAULT_PORT} or [{DEFAULT_GROUP_6}]:{DEFAULT_PORT}"
        )
    return address, int(port) if port else default_port


@dataclass(frozen=True)
class Broker:
    """Where control messages go. Stations that share a broker need a `channel` each."""

    host: str
    port: int
    channel: str = "default"
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    is_embedded: bool = False

    @staticmethod
    def parse(text: str) -> "Broker":
        """Read `HOST[:PORT]`, a station's own broker, or `mqtt[s]://[USER:PASSWORD@]HOST[:PORT][/CHANNEL]`."""
        try:
            url = urlsplit(
                text if "://" in text else f"//[{text}]" if re.fullmatch(r"[^[@]*:[^[@]*:.*", text) else f"//{text}"
            )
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
        password = password or (username and os.environ.get(PASSWORD_VARIABLE))
        return Broker(host, port, channel, url.scheme == "mqtts", username, password, not url.scheme)

    def with_login(self, password: str | None) -> "Broker":
        """An embedded broker's password comes from the key. Any other has a login of its own, or none."""
        return replace(self, username="xorcast", password=password) if self.is_embedded and password else self

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        """The URL to hand to clients, with a placeholder for any login."""
        login = "USER@" if self.username else ""
        path = "" if self.channel == Broker.channel else f"/{self.channel}"
        return f"{'mqtts' if self.tls else 'mqtt'}://{login}{self}{path}"

    @property
    def uplink_topic(self) -> str:
        return f"xorcast/{self.channel}/up"

    def downlink_topic(self, client: int) -> str:
        return f"xorcast/{self.channel}/down/{client:x}"
