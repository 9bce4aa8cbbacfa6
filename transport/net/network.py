"""Interfaces and multicast groups, as users write them."""

import contextlib
import ipaddress
import re
import socket

import msgspec

from ...base.errors import InputError, JobError
from ...base.text import printable

"""Linux's socket options that split and merge datagrams in the kernel."""
DEFAULT_PORT = 7767
DEFAULT_GROUP, DEFAULT_GROUP_6 = "239.255.88.67", "ff15::7767"
_ETHERNET_MTU, _JUMBO_MTU = 1500, 9000


class Interface(msgspec.Struct, frozen=True):
    name: str
    address: str
    mtu: int
    hardware: str = ""
    """Its card's address, if it has one."""

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.address).is_loopback

    @property
    def host(self) -> str:
        """Its address, with its name if that is needed to use it."""
        return f"{self.address}%{self.name}" if _is_link_local_6(self.address) else self.address


LOOPBACK = Interface("loopback", "127.0.0.1", _ETHERNET_MTU)


def _is_link_local_6(address: str) -> bool:
    return ":" in address and ipaddress.ip_address(address).is_link_local


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _addresses() -> list[tuple[str, Interface]]:
    """Each address of the interfaces that are up, with its label. The likeliest come first."""
    import psutil

    states, labels = psutil.net_if_stats(), psutil.net_if_addrs()
    cards = {
        name: entry.address for name, entries in labels.items() for entry in entries if entry.family == psutil.AF_LINK
    }
    found = [
        (
            label,
            Interface(name, entry.address.partition("%")[0], min(states[name].mtu, _JUMBO_MTU), cards.get(name, "")),
        )
        for label, entries in labels.items()
        if (name := label.partition(":")[0]) in states and "up" in states[name].flags.split(",")
        for entry in entries
        if entry.family in (socket.AF_INET, socket.AF_INET6)
    ]
    return sorted(found, key=lambda item: (":" in item[1].address, _is_link_local_6(item[1].address), ":" in item[0]))


def all_interfaces() -> list[Interface]:
    """Those that are up, each with its likeliest address."""
    return list({interface.name: interface for _, interface in reversed(_addresses())}.values())


def index_of(interface: Interface) -> int:
    return socket.if_nametoindex(find_interface(interface.address).name if interface.is_loopback else interface.name)


def find_interface(name_or_address: str) -> Interface:
    """By name, an interface stands for its IPv4 address, or else an IPv6 one. A label such as eth0:1 is a name too."""
    found = _addresses()
    for label, interface in found:
        if name_or_address in (label, interface.name, interface.address, interface.host):
            return Interface(interface.name, interface.address, _ETHERNET_MTU) if interface.is_loopback else interface
    choices = ", ".join(f"{label} ({interface.address})" for label, interface in found) or "none"
    raise InputError(f"no interface '{printable(name_or_address)}' is up with an address. This machine has: {choices}")


def route_to(host: str) -> tuple[str, str]:
    """This machine's address on the way to `host`, and the host's. Nothing is sent."""
    family, _, _, _, address = socket.getaddrinfo(host, DEFAULT_PORT, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(address)
        return probe.getsockname()[0].partition("%")[0], probe.getpeername()[0].partition("%")[0]


def interface_towards(*hosts: str) -> Interface:
    """The interface that reaches the first of `hosts` that has a route."""
    for host in hosts:
        with contextlib.suppress(OSError, UnicodeError, InputError):
            own, scope = route_to(host)[0], host.partition("%")[2]
            # Several interfaces can have the same link-local address.
            return find_interface(f"{own}%{scope}" if scope and not scope.isdigit() else own)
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
