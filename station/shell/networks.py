"""The networks that a station serves, and the addresses by which it does so as they come and go.

Each address in use is an `Outlet`: the embedded broker listens there, and a socket multicasts from there.
Each name that the user gave has one current outlet, or none while it has no address.

When a name gets a better address, such as a lease after a link-local one, its former outlet stays open for the clients
that came by it. An address that has gone may come back, so its outlet is closed only once another has replaced it.
"""

import asyncio
import contextlib
import dataclasses
import socket
from collections.abc import Callable, Sequence

from ...base.arrays import Slices
from ...base.errors import InputError, JobError, check_range
from ...base.platform import interfaces
from ...base.platform.interfaces import LOOPBACK, Interface
from ...base.text import listed, printable, time_text
from ...transport.defaults import DEFAULT_GROUP, DEFAULT_GROUP_6, DEFAULT_PORT, own_group
from ...transport.mqtt.broker import Broker
from ...transport.mqtt.embedded import EmbeddedBroker
from ...transport.net.multicast import Sender
from ...transport.net.network import is_local, is_source_specific, parse_group
from ...transport.wire import datagram
from ..core.log import log

_RING_PAUSES_S = (0, 0.03, 0.03, 0.1)


@dataclasses.dataclass(eq=False)
class Outlet:
    """One address of the station, and the group to which it sends from there."""

    interface: Interface
    group: str
    port: int
    sender: Sender
    broker: Broker
    """The broker, as clients on this network reach it."""
    was_offered: bool = False
    """Whether an offer of the current session has named this outlet."""

    @property
    def stream(self) -> tuple[str, str, str]:
        """What a client joins. It cannot tell apart two outlets that agree in this."""
        return self.interface.name, self.group, self.sender.address if is_source_specific(self.group) else ""


class Networks:
    """Opens and closes a station's outlets, and says which of them serves whom."""

    def __init__(
        self, names: str | Sequence[str] | None, port: int, broker: Broker | None, group: str | None, ttl: int | None
    ) -> None:
        """Check the arguments. Nothing is opened until `open`."""
        given = [names] if isinstance(names, str) else list(dict.fromkeys(names or ()))
        if names is not None and not given:
            raise InputError("interface is an empty list; name a network, or give None for this machine alone")
        check_range("--port", port, 0, 65535)
        check_range("--ttl", ttl, 0, 255)
        self._port, self._external, self._group, self._ttl = port, broker, group, ttl
        self._group_address = parse_group(group, DEFAULT_PORT)[0] if group else ""
        for name in given:
            interfaces.check_name(name)
            if self._needs_ipv4 and name.count(":") > 1:
                raise InputError(f"{printable(name)} is used with IPv6, so --group must be an IPv6 group too")
        if broker and group and len(given) > 1 and is_source_specific(self._group_address):
            raise InputError("a source-specific --group on several networks needs the station's own broker")
        self._is_named = bool(given)
        self._current: dict[str, Outlet | None] = dict.fromkeys(given or [LOOPBACK.name])
        self._outlets: list[Outlet] = []
        self._retired: list[Sender] = []
        """The senders of closed outlets. A burst may still be waiting for one."""
        self._seeds: dict[str, str] = {}
        self._said: dict[str, str] = {}
        self._password: str | None = None
        self.embedded: EmbeddedBroker | None = None

        found = {name: self._look_up(name) for name in self._current}
        self.mtu = min(self._mtu_of(interface) for interface in found.values())
        """The smallest MTU, less what IPv6 takes more than IPv4."""
        self.is_local_only = all(interface and interface.is_loopback for interface in found.values())
        if broker and not is_local(broker.host):
            self.is_local_only = False
        name, interface = next(iter(found.items()))
        self.first_name = interface.name if interface else name

    @property
    def _needs_ipv4(self) -> bool:
        return "." in self._group_address and ":" not in self._group_address

    def _mtu_of(self, interface: Interface | None) -> int:
        """An interface that is not ready is taken for plain Ethernet. The session finds out if it is narrower."""
        interface = interface or LOOPBACK
        is_ipv6 = ":" in (self._group_address or interface.address)
        return interface.mtu - (datagram.IPV6_EXTRA if is_ipv6 else 0)

    # What is served now.

    @property
    def current(self) -> list[Outlet]:
        """The outlets to which new clients are invited, in the order in which the user named them."""
        return list(dict.fromkeys(outlet for outlet in self._current.values() if outlet))

    @property
    def names(self) -> str:
        return listed(list(dict.fromkeys(outlet.interface.name for outlet in self.current)), None)

    def outlet_for(self, client: int) -> Outlet:
        """The outlet to offer a client: the one that it came by. An external broker does not tell which that was."""
        first = self.current[0]
        host = self.embedded.host_of(first.broker.downlink_topic(client)) if self.embedded else None
        outlet = next((each for each in self._outlets if each.interface.host == host), first)
        outlet.was_offered = True
        return outlet

    def begin_session(self) -> None:
        for outlet in self._outlets:
            outlet.was_offered = False

    def senders(self) -> list[Sender]:
        """The sockets by which the next burst leaves. A network without clients is spared, so it slows nobody."""
        self._close_retired()
        if len(self._outlets) == 1:
            return [self._outlets[0].sender]
        if self.embedded:
            used = [outlet for outlet in self._outlets if self.embedded.has_peers_at(outlet.interface.host)]
        else:
            used = [outlet for outlet in self._outlets if outlet.was_offered] + self.current
        return list({outlet.stream: outlet.sender for outlet in used or self.current}.values())

    async def ring(self, outlet: Outlet) -> None:
        """Multicast a few probes, which make the clients that wait for this station connect at once.

        They do not know the station's own group yet, and listen on the common one.
        """
        interface = outlet.interface
        group = outlet.group if self._group else _common_group(interface)
        port = outlet.port if self._group or self.embedded else DEFAULT_PORT
        with contextlib.suppress(JobError), contextlib.ExitStack() as stack:
            sender = outlet.sender
            if (group, port) != (outlet.group, outlet.port):
                sender = stack.enter_context(contextlib.closing(self._new_sender(interface, group, port)))
            for pause_s in _RING_PAUSES_S:
                await asyncio.sleep(pause_s)
                if outlet in self._outlets:
                    sender.send(Slices.of([datagram.PROBE]))

    # Following the host's interfaces.

    async def open(self, password: str | None, timeout_s: float | None) -> None:
        """Open the networks that are ready. If none is, wait for the first."""
        self._password = password
        self._current = dict.fromkeys(self._current)  # An earlier try may have failed.
        self.embedded = None
        self._update(is_starting=True)
        if self._outlets:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s), contextlib.aclosing(interfaces.changes()) as changes:
                async for _ in changes:
                    self._update(is_starting=True)
                    if self._outlets:
                        return
        names = printable(listed(list(self._current), None))
        raise JobError(f"no address came for {names} in the {time_text(timeout_s or 0)} of --max-wait")

    async def follow(self, on_opened: Callable[[Outlet], object], on_stranded: Callable[[], None]) -> None:
        """Keep up with the addresses until cancelled.

        `on_stranded` is called when clients have joined a group, or a source, that is no longer sent to.
        """
        if not self._is_named:
            return
        async with contextlib.aclosing(interfaces.changes()) as changes:
            async for _ in changes:
                before = list(self._outlets)
                self._update(is_starting=False)
                for outlet in self._outlets:
                    if outlet not in before:
                        on_opened(outlet)
                streams = {outlet.stream for outlet in self._outlets}
                if any(outlet.was_offered and outlet.stream not in streams for outlet in before):
                    on_stranded()

    def _update(self, *, is_starting: bool) -> None:
        for name, former in self._current.items():
            interface = self._look_up(name)
            if former and not interface:  # The user may have named an address, which its interface has since changed.
                interface = self._look_up(former.interface.name)
            if interface is None:
                if not former:
                    self._say(name, self._waiting_text(name))
            elif not former or _should_move(former.interface, interface):
                try:
                    self._take_up(name, interface)
                except JobError as error:
                    if is_starting:
                        raise
                    self._say(name, f"Not serving {interface.name}, as the station {error}")

    def _look_up(self, name: str) -> Interface | None:
        interface = interfaces.current(name) if self._is_named else LOOPBACK
        return None if interface and self._needs_ipv4 and ":" in interface.address else interface

    def _waiting_text(self, name: str) -> str:
        if interfaces.is_address(name):
            return f"Waiting for an interface to get the address {printable(name)}"
        kind = "an IPv4 address, which --group needs" if self._needs_ipv4 else "an address"
        return f"Waiting for {printable(name)} to be up with {kind}"

    def _say(self, name: str, text: str) -> None:
        if self._said.get(name) != text:
            self._said[name] = text
            log.info("%s", text)

    def _take_up(self, name: str, interface: Interface) -> None:
        former = self._current[name]
        former_name = former.interface.name if former else None
        outlet = next((each for each in self._outlets if each.interface.host == interface.host), None)
        if outlet and outlet.interface.name != interface.name:  # The address has gone over to a bridge, say.
            sender = self._new_sender(interface, outlet.group, outlet.port)
            self._retired.append(outlet.sender)
            outlet.interface = interface
            outlet.sender = sender
        self._current[name] = outlet or self._open_outlet(interface)
        is_port = not interfaces.is_address(name) and name.partition(":")[0] != interface.name
        if is_port and former_name != interface.name:
            log.info("%s is a port of the bridge or bond %s, so the station uses that", name, interface.name)
        if interface.is_link_local and not interfaces.is_address(name):
            log.info("%s has only a link-local address; serving there while waiting for a lease", interface.name)
        elif former or name in self._said:
            log.info("The station's address is now %s on %s", interface.address, interface.name)
        for other in list(self._outlets):
            if other not in self.current and _is_replaced(other.interface, interface):
                self._close_outlet(other)

    def _open_outlet(self, interface: Interface) -> Outlet:
        broker = self._external or self._listen(interface)
        default_port = self.embedded.port if self.embedded else self._port or DEFAULT_PORT
        group, port = parse_group(self._group or self._own_group(interface, broker), default_port)
        try:
            sender = self._new_sender(interface, group, port)
        except JobError:
            if self.embedded:
                self.embedded.stop_listening(interface)
            raise
        self._outlets.append(Outlet(interface, group, port, sender, broker))
        return self._outlets[-1]

    def _listen(self, interface: Interface) -> Broker:
        if self.embedded:
            self.embedded.listen(interface)
        else:
            self.embedded = EmbeddedBroker(interface, self._port, self._password)
        return Broker(interface.host, self.embedded.port, is_embedded=True).with_login(self._password)

    def _new_sender(self, interface: Interface, group: str, port: int) -> Sender:
        default_ttl = 0 if interface.is_loopback else 1
        return Sender(interface, group, port, default_ttl if self._ttl is None else self._ttl)

    def _own_group(self, interface: Interface, broker: Broker) -> str:
        """A group that lasts through restarts and new leases. Behind an external broker, all networks share one."""
        if interface.is_loopback and len(self._current) == 1:
            return DEFAULT_GROUP
        place = broker.port if self.embedded else broker.url
        seed = f"{socket.gethostname()} {interface.hardware or interface.address} {place}"
        seed = self._seeds.setdefault(interface.name if self.embedded else "", seed)
        return own_group(seed, is_ipv6=":" in interface.address)

    def _close_outlet(self, outlet: Outlet) -> None:
        self._outlets.remove(outlet)
        self._retired.append(outlet.sender)
        if self.embedded:
            self.embedded.stop_listening(outlet.interface)

    def _close_retired(self) -> None:
        while self._retired:
            self._retired.pop().close()

    def close(self) -> None:
        """Close the sockets. `current` still tells where they were."""
        self._close_retired()
        while self._outlets:
            self._outlets.pop().sender.close()
        if self.embedded:
            self.embedded.close()


def _common_group(interface: Interface) -> str:
    return DEFAULT_GROUP_6 if ":" in interface.address else DEFAULT_GROUP


def _is_alike(one: Interface, other: Interface) -> bool:
    """Whether two addresses are of one family and reach, on one interface."""
    is_same_family = (":" in one.address) == (":" in other.address)
    return one.name == other.name and is_same_family and one.is_link_local == other.is_link_local


def _is_replaced(old: Interface, new: Interface) -> bool:
    return _is_alike(old, new) and interfaces.current(old.host) is None


def _should_move(old: Interface, best: Interface) -> bool:
    """A second address that is no better than the one in use is no reason to move."""
    return not _is_alike(old, best) or (old.host != best.host and _is_replaced(old, best))
