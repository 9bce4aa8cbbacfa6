"""Finds the IP packet in a record. Common link layers are read directly, and scapy takes the rest."""

import functools
import ipaddress
import logging
from typing import NamedTuple

from ..base.errors import InputError
from ..base.extras import require
from .files import Record, log

# IPv6's numbers for the next header.
_FRAGMENT_HEADER = 44
_NO_NEXT_HEADER = 59
_EXTENSION_HEADERS = (0, 43, _FRAGMENT_HEADER, 60)
# EtherTypes. The tunnels are MPLS and PPPoE.
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_TUNNEL_TYPES = (b"\x88\x47", b"\x88\x48", b"\x88\x64")
# pcap's link types.
_ETHERNET = 1
_WIFI = 105
_RADIOTAP = 127
# For Ethernet and Linux's two cooked headers: where the EtherType is, and where the payload starts.
_TYPE_PLACES = {_ETHERNET: (12, 14), 113: (14, 16), 276: (0, 20)}
# For loopback and raw IP: the size of the header.
_FIXED_HEADERS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_UNFINISHED_MAX = 256


class IpPacket(NamedTuple):
    """An IPv4 or IPv6 packet, with the fields that matter here."""

    source: bytes
    destination: bytes
    protocol: int
    data: bytes
    """As captured, from the IP header on."""
    start: int
    """Where the payload starts in `data`."""
    size: int
    """As sent; more than was captured under a short snap length."""
    fragment: tuple[bytes, int, bool] | None
    """For a fragment: its identification, its offset, and whether more follow."""
    is_to_group: bool


def address_text(packed: bytes) -> str:
    return str(ipaddress.ip_address(packed))


def find_ip(record: Record) -> IpPacket | str:
    """Return the packet, or why there is none."""
    _, link_type, frame = record
    if link_type in _TYPE_PLACES:
        at, start = _TYPE_PLACES[link_type]
        kind = frame[at : at + 2]
        while kind in _VLAN_TYPES:
            kind, start = frame[start + 2 : start + 4], start + 4
        if kind in _IP_TYPES:
            return _parse_ip(frame[start:], link_type == _ETHERNET and bool(frame[0] & 1))
        return _ask_scapy(record) if kind in _TUNNEL_TYPES else "not IP"
    if link_type in _FIXED_HEADERS:
        return _parse_ip(frame[_FIXED_HEADERS[link_type] :], False)
    if link_type in (_WIFI, _RADIOTAP):
        return _from_wifi(frame[int.from_bytes(frame[2:4], "little") :] if link_type == _RADIOTAP else frame)
    return _ask_scapy(record)


def _from_wifi(frame: bytes) -> IpPacket | str:
    if len(frame) < 24 or frame[0] & 0x4C != 0x08:
        return "not IP"
    if frame[1] & 0x40:
        return "encrypted Wi-Fi"
    # The header's length varies with its options, and drivers may pad it.
    at = frame.find(b"\xaa\xaa\x03\x00\x00\x00", 24, 58)
    if at < 0 or frame[at + 6 : at + 8] not in _IP_TYPES:
        return "not IP"
    return _parse_ip(frame[at + 8 :], bool(frame[4] & 1))


@functools.cache
def _has_scapy() -> bool:
    logging.getLogger("scapy").setLevel(logging.ERROR)
    try:
        require("scapy", "Reading an unusual link layer")
    except InputError as error:
        log.warning("%s", error)
        return False
    return True


def _ask_scapy(record: Record) -> IpPacket | str:
    if not _has_scapy():
        return f"link type {record.link_type}, without scapy"
    from scapy.config import conf
    from scapy.layers import dot11, inet, inet6, ppi, ppp  # noqa: F401 (they register their link types)

    if (layer := conf.l2types.num2layer.get(record.link_type)) is None:
        return f"link type {record.link_type}"
    try:
        packet = layer(record.data)
    except Exception:  # scapy raises all kinds for a short frame.
        return "not IP"
    while packet and not isinstance(packet, inet.IP | inet6.IPv6):
        packet = packet.payload
    return _parse_ip(bytes(packet.original), False) if packet else "not IP"


def _parse_ip(data: bytes, is_to_group: bool) -> IpPacket | str:
    version = data[0] >> 4 if data else 0
    fragment = None
    if len(data) < (40 if version == 6 else 20):
        return "cut short"
    if version == 4:
        # A length of 0 comes from a sender that leaves the segmenting to its network card.
        start = (data[0] & 15) * 4
        size = (data[2] << 8 | data[3]) or len(data)
        flags = data[6] << 8 | data[7]
        if flags & 0x3FFF:
            fragment = data[4:6], (flags & 0x1FFF) * 8, bool(flags & 0x2000)
        is_to_group = is_to_group or data[16] >= 224
        return IpPacket(data[12:16], data[16:20], data[9], data[:size], start, size, fragment, is_to_group)
    if version != 6:
        return "not IP"
    start = 40
    protocol = data[6]
    length = data[4] << 8 | data[5]
    size = start + length if length or protocol == _NO_NEXT_HEADER else len(data)
    while protocol in _EXTENSION_HEADERS and len(data) >= start + 8 and not fragment:
        if protocol == _FRAGMENT_HEADER:
            field = int.from_bytes(data[start + 2 : start + 4])
            fragment = data[start + 4 : start + 8], field & ~7, bool(field & 1)
        protocol = data[start]
        start = start + 8 + (0 if fragment else 8 * data[start + 1])
    return IpPacket(
        data[8:24], data[24:40], protocol, data[:size], start, size, fragment, is_to_group or data[24] == 255
    )


class Fragments:
    """Joins fragments, forgetting the oldest unfinished packets."""

    def __init__(self) -> None:
        self._unfinished: dict[tuple[bytes, ...], dict[int, tuple[bytes, bool]]] = {}

    def payload(self, packet: IpPacket) -> bytes | None:
        if not packet.fragment:
            return packet.data[packet.start :]
        identification, offset, more = packet.fragment
        if len(packet.data) < packet.size:  # Under a short snap length, only the first has anything to tell.
            return None if offset else packet.data[packet.start :]
        key = packet.source, packet.destination, identification
        parts = self._unfinished.setdefault(key, {})
        if len(parts) < _UNFINISHED_MAX:
            parts[offset] = packet.data[packet.start :], more
        if len(self._unfinished) > _UNFINISHED_MAX:
            del self._unfinished[next(iter(self._unfinished))]
        whole = b""
        while (part := parts.get(len(whole))) and part[0]:
            whole += part[0]
            if not part[1]:
                self._unfinished.pop(key, None)
                return whole
        return None
