"""Decides which station a client trusts. docs/security.md has the same rules as a table.

A pin is a station's public signing key. Pairing stores it with the shared key and the station's address, and records
the code. From then on the pin binds all three: whoever comes with that code, with that shared key, or to that address
gets the pinned station or none. `decide` holds the rules, and has no I/O.
"""

import contextlib
import ipaddress
import socket
from collections.abc import Sequence

import msgspec

from ...base.errors import InputError, JobError
from ...base.text import printable
from ...transport.crypto import keys
from ...transport.crypto.keys import Key
from ...transport.mqtt.broker import Broker
from ...transport.net.network import is_local

_NEW_CODE = "restart the station with --pair, and give its new code as --code"
_STANDARD_PORTS = {1883, 8883}
"""An external broker is the same one with and without TLS."""


class Evidence(msgspec.Struct, frozen=True, kw_only=True):
    """What the user has given, and what earlier runs have stored."""

    code: str | None = None
    given: Key | None = None
    """The key from --key-file or XORCAST_KEY."""
    is_open: bool = False
    known: Sequence[Key] = ()
    """The keys from pairing, which have an address, and the default key file."""
    used_codes: dict[str, list[Key]] = {}

    @property
    def stations_of_code(self) -> list[Key] | None:
        """The stations that the code has paired with, or None if it is unused."""
        return self.used_codes.get(keys.code_label(self.code)) if self.code else None

    def has_pinned(self, key: Key) -> bool:
        return any(key.station == other.station for other in self.known)

    def lacks_code(self, key: Key) -> bool:
        """Whether xorcast 0.2 has stored this pin, so that any code may be the one that it came from."""
        recorded = (other for stations in self.used_codes.values() for other in stations)
        return bool(key.address) and all((key.secret, key.station) != (each.secret, each.station) for each in recorded)


class Decision(msgspec.Struct, frozen=True):
    """Which stations a client trusts."""

    keys: Sequence[Key | None]
    """A station is trusted if it has one of these, and signs as that says. None stands for a station with no key."""
    advice: str = ""
    """What to say if another answers."""


class OldPinError(JobError):
    """A code that may be an old one has led to a station other than the one that xorcast 0.2 pinned."""

    def __init__(self, text: str, pins: list[Key]) -> None:
        super().__init__(text)
        self.pins = pins
        """The pins that the code is taken to belong to from now on."""


def decide(
    evidence: Evidence,
    broker: Broker | None = None,
    here: Sequence[Key] = (),
    *,
    granted: Key | None = None,
    is_discovered: bool = False,
) -> Decision:
    """Say whom to trust at `broker`, or anywhere if it is not yet found. Raises JobError if a pin rules out all.

    `here` has the pins that were stored for that place. `granted` is what pairing with an unused code has just given.
    """
    if (stations := evidence.stations_of_code) is not None:
        if not stations:
            raise JobError(f"this code has been used before, and the record of its station is unreadable; {_NEW_CODE}")
        cause = "this code has been used before, and leads only to the station that it paired with then"
        return Decision(stations, f"{cause}. To trust another, {_NEW_CODE}")

    if granted:
        if evidence.has_pinned(granted):
            return Decision([granted])
        old = [key for key in evidence.known if evidence.lacks_code(key)]
        cause = "another station than the one that xorcast 0.2 paired with knows this code, which may be the old one"
        if replaced := [key for key in old if key in here or key.secret == granted.secret]:
            raise OldPinError(f"{cause}; to trust it, {_NEW_CODE}", replaced)
        if old and is_discovered:
            raise JobError(f"{cause}; to pair with it as well, give {granted.address} as HOST")
        return Decision([granted])

    if evidence.is_open:
        if here:
            cause = f"--open is refused, as this user has paired with a station at {broker}"
            raise JobError(f"{cause}; leave it out, or {_forget(here)}")
        return Decision([None])

    if given := evidence.given:
        own = [key for key in evidence.known if key.secret == given.secret and key.station]
        if given.station and own and given.station != own[0].station:
            raise JobError(f"the key names another station than the one that is pinned for it; {_steps(own)}")
        if given.station or not (pins := own or here):
            return Decision([given])
        return Decision([Key(given.secret, pin.station) for pin in pins], f"an earlier pin holds, so {_steps(pins)}")

    paired = [key for key in evidence.known if key.address]
    if here:
        copied = [key for key in evidence.known if not key.address]
        renewed = [Key(key.secret, pin.station) for key in copied for pin in here if key.station in (None, pin.station)]
        return Decision([*paired, *renewed], f"this user has paired with another at {broker}, so {_steps(here)}")
    if broker and is_local(broker.host) and not is_discovered and not evidence.code:
        return Decision([None, *paired])
    if broker and is_local(broker.host) and not evidence.known and not evidence.code:
        return Decision([None])
    return Decision(evidence.known)


def _forget(pins: Sequence[Key]) -> str:
    paths = [keys.paired_path(pin) if pin.address else keys.stored_key_path() for pin in pins]
    return "remove " + " and ".join(f"'{printable(str(path))}'" for path in paths)


def _steps(pins: Sequence[Key]) -> str:
    return f"to trust this station, pair with a new --code from its --pair, or {_forget(pins)}"


def pins_at(broker: Broker, known: Sequence[Key]) -> list[Key] | None:
    """The pins that were stored for this place, however its host is spelt. This may block, to look up names.

    Returns None if that cannot be told yet, as the broker's name does not resolve.
    """
    hosts: dict[Key, str] = {}
    for key in known:
        with contextlib.suppress(InputError):
            other = Broker.parse(key.address)
            ports = {other.port, broker.port}
            if other.channel == broker.channel and (len(ports) == 1 or ports == _STANDARD_PORTS):
                hosts[key] = _plain_host(other.host)
    host = _plain_host(broker.host)
    if all(other == host for other in hosts.values()):
        return list(hosts)
    addresses = _addresses_of(broker.host)
    pins = [key for key, other in hosts.items() if other == host or addresses & _addresses_of(other)]
    return pins if pins or addresses else None


def _plain_host(host: str) -> str:
    """One spelling for a name or an address. All that stand for this machine's loopback become `localhost`."""
    host = host.partition("%")[0].lower().removesuffix(".")
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host
    address = getattr(address, "ipv4_mapped", None) or address
    return "localhost" if address.is_loopback or address.is_unspecified else str(address)


def _addresses_of(host: str) -> set[str]:
    if _plain_host(host) == "localhost":
        return {"localhost"}
    try:
        return {_plain_host(str(found[4][0])) for found in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)}
    except (OSError, UnicodeError):
        return set()
