"""This machine's network interfaces and their addresses."""

import ipaddress
import socket

import msgspec

from ..errors import InputError
from ..text import printable

_ETHERNET_MTU = 1500
# The largest packet that the wire format allows fits in this.
_JUMBO_MTU = 9000


class Interface(msgspec.Struct, frozen=True):
    """A network interface, with one of its addresses."""

    name: str
    address: str
    mtu: int
    hardware: str = ""
    """The MAC address, if it has one."""

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.address).is_loopback

    @property
    def host(self) -> str:
        """The address as a socket takes it: a link-local one needs the interface's name too."""
        return f"{self.address}%{self.name}" if _is_link_local_6(self.address) else self.address


LOOPBACK = Interface("loopback", "127.0.0.1", _ETHERNET_MTU)


def _is_link_local_6(address: str) -> bool:
    return ":" in address and ipaddress.ip_address(address).is_link_local


def _addresses() -> list[tuple[str, Interface]]:
    """Each address of the interfaces that are up, with its label. The likeliest come first."""
    import psutil

    states, labels = psutil.net_if_stats(), psutil.net_if_addrs()
    cards = {
        name: entry.address for name, entries in labels.items() for entry in entries if entry.family == psutil.AF_LINK
    }
    found = []
    for label, entries in labels.items():
        name = label.partition(":")[0]  # Linux lists further addresses under labels such as eth0:1.
        if name not in states or "up" not in states[name].flags.split(","):
            continue
        mtu = min(states[name].mtu, _JUMBO_MTU)
        for entry in entries:
            if entry.family in (socket.AF_INET, socket.AF_INET6):
                found.append((label, Interface(name, entry.address.partition("%")[0], mtu, cards.get(name, ""))))
    # IPv4 comes before IPv6, a routable address before a link-local one, and an interface's own before a label's.
    return sorted(found, key=lambda item: (":" in item[1].address, _is_link_local_6(item[1].address), ":" in item[0]))


def all_interfaces() -> list[Interface]:
    """The interfaces that are up, each with its likeliest address."""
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
