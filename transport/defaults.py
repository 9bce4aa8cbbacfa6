"""Where stations and clients meet unless they are told otherwise. The emulator uses these too, without a socket."""

import hashlib

DEFAULT_PORT = 7767
DEFAULT_GROUP = "239.255.88.67"
"""Where waiting clients listen for a station that starts. On loopback, it carries the data too."""
DEFAULT_GROUP_6 = "ff15::7767"
DEFAULT_CHANNEL = "default"
"""The part of the MQTT topics that tells apart the stations on one broker."""
RECEIVE_BUFFER_SIZE = 32 << 20
"""The socket buffer that a client asks for."""

# Access points send multicast at 54 Mbit/s at most. A measurement may be a little more.
ACCESS_POINT_RATE_MAX = 80e6
ACCESS_POINT_ADVICE = "Raise its 'multicast rate' or its lowest 'basic rate', and set 'DTIM' to 1."


def own_group(seed: str, *, is_ipv6: bool) -> str:
    """The group of the station that `seed` describes. Two stations get the same one about once in 64,000 times.

    IPv4 groups lie in 239.255.1.0 to 239.255.254.255. Above that are the groups of SSDP and SLP, and below it the
    ones that people choose by hand. None shares an Ethernet address with 224.0.0.0/24, which switches flood.
    IPv6 groups end in 32 bits from 0x80000000, which RFC 3307 leaves to hosts, and stay below those that share an
    Ethernet address with neighbour discovery.
    """
    number = int.from_bytes(hashlib.sha256(seed.encode(errors="replace")).digest()[:8])
    high, low = divmod(number, 1 << 16)
    if is_ipv6:
        return f"ff15::7767:{0x8000 + high % 0x7F00:x}:{low:x}"
    group = f"239.255.{1 + high % 254}.{low % 256}"
    return own_group(f"{seed}+", is_ipv6=False) if group == DEFAULT_GROUP else group
