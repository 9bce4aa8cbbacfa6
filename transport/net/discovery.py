"""Announces and finds stations by DNS-SD. Anyone on the LAN can announce anything, so it only says where to knock."""

import asyncio
import contextlib
import importlib
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from typing import TYPE_CHECKING

import msgspec

from ...base.errors import InputError, JobError
from ...base.platform import sockets
from ...base.platform.interfaces import Interface, index_of
from ...base.text import printable
from ..mqtt.broker import Broker

if TYPE_CHECKING:
    from zeroconf import ServiceStateChange
    from zeroconf.asyncio import AsyncZeroconf

SERVICE = "_xorcast._tcp.local."
BLOCKED_ADVICE = "discovery needs UDP port 5353 and may be blocked here, so give the station's address as HOST"
_STATIONS_MAX = 256
_RESOLVE_MS = 3000


class Listing(msgspec.Struct, frozen=True):
    """What a station says of itself."""

    address: str
    """What a client would be given as HOST."""
    name: str
    key_label: str = ""
    """The public name of the station's key. It is empty if the station has none."""
    room: str = ""
    """The public part of the station's code, while it is pairing."""

    def __str__(self) -> str:
        return f"{self.name} at {self.address}"


@contextlib.asynccontextmanager
async def _responder(interfaces: Sequence[Interface]) -> AsyncIterator["AsyncZeroconf"]:
    await asyncio.to_thread(importlib.import_module, "zeroconf.asyncio")  # That takes a tenth of a second.
    from zeroconf.asyncio import AsyncZeroconf

    try:
        responder = AsyncZeroconf([index_of(each) if ":" in each.address else each.address for each in interfaces])
    except (OSError, RuntimeError) as error:
        raise JobError(f"cannot use discovery: {printable(str(error))}") from None
    try:
        await responder.zeroconf.async_wait_for_start()
        # zeroconf listens on the wildcard address, where other programs' memberships bring it other networks' queries.
        for reader in responder.zeroconf.engine.readers:
            with contextlib.suppress(OSError):
                sockets.ignore_others_groups(reader.sock)
            if len(interfaces) == 1:
                with contextlib.suppress(OSError):
                    sockets.keep_to_interface(reader.sock, interfaces[0])
        yield responder
    finally:
        # One goodbye, where zeroconf would hold up the exit to repeat it.
        if goodbye := responder.zeroconf.generate_unregister_all_services():
            responder.zeroconf.async_send(goodbye)
        await responder.async_close()


@contextlib.asynccontextmanager
async def announcing(listing: Listing, interface: Interface, port: int) -> AsyncIterator[None]:
    """Announce a station while the block lasts. Raises JobError if the sockets cannot be had."""
    async with _responder([interface]) as responder:
        from zeroconf import ServiceInfo

        # The random part makes the name unique, so there is no need to probe for it first.
        instance = f"xorcast-{secrets.token_hex(4)}"
        facts = {"v": "1", "at": listing.address, "name": listing.name, "key": listing.key_label, "room": listing.room}
        info = ServiceInfo(
            SERVICE,
            f"{instance}.{SERVICE}",
            port=port,
            properties={name: value.encode()[:240] for name, value in facts.items()},
            server=f"{instance}.local.",
            parsed_addresses=[interface.address],
        )
        repeats = asyncio.ensure_future(await responder.async_register_service(info, cooperating_responders=True))
        try:
            yield
        finally:
            repeats.cancel()


class Browser:
    """Keeps the list of the stations that announce themselves."""

    def __init__(self, responder: "AsyncZeroconf", interfaces: Sequence[Interface], notify: Callable[[], None]) -> None:
        self._responder, self._interfaces, self._notify = responder, interfaces, notify
        self._listings: dict[str, Listing] = {}
        self._resolving: dict[str, asyncio.Task[None]] = {}

    @property
    def stations(self) -> list[Listing]:
        """The stations that have been heard of, the latest first. One that was killed stays for a while."""
        return list({listing.address: listing for listing in self._listings.values()}.values())[::-1]

    def handle_change(self, name: str, state_change: "ServiceStateChange", **_: object) -> None:
        if state_change.name == "Removed":
            self._listings.pop(name, None)
            self._notify()
        elif name not in self._resolving and len(self._resolving) + len(self._listings) < _STATIONS_MAX:
            self._resolving[name] = asyncio.create_task(self._resolve(name), name="xorcast discovery")
            self._resolving[name].add_done_callback(lambda _: self._resolving.pop(name))

    async def _resolve(self, name: str) -> None:
        from zeroconf import BadTypeInNameException

        with contextlib.suppress(BadTypeInNameException, InputError):
            if not (info := await self._responder.async_get_service_info(SERVICE, name, _RESOLVE_MS)):
                return
            facts = {key: (value or b"").decode(errors="replace") for key, value in info.properties.items()}
            address = self._scoped(facts.get(b"at", ""))
            if facts.get(b"v") == "1" and address.isprintable() and Broker.parse(address).password is None:
                texts = (printable(facts.get(key, ""))[:64] for key in (b"name", b"key", b"room"))
                self._listings[name] = Listing(address, *texts)
                self._notify()

    def _scoped(self, address: str) -> str:
        """A link-local address comes with the name of the station's interface, and needs that of ours."""
        before, percent, after = address.partition("%")
        own = next((each.name for each in self._interfaces if ":" in each.address), None)
        return f"{before}%{own}]{after.partition(']')[2]}" if percent and own and "]" in after else address

    def close(self) -> None:
        for task in self._resolving.values():
            task.cancel()


@contextlib.asynccontextmanager
async def browsing(interfaces: Sequence[Interface], notify: Callable[[], None]) -> AsyncIterator[Browser]:
    """Look for stations while the block lasts, and call `notify` whenever they change."""
    async with _responder(interfaces) as responder:
        from zeroconf import DNSQuestionType
        from zeroconf.asyncio import AsyncServiceBrowser

        # An answer by unicast would reach only one of the programs that share this machine's port.
        with contextlib.closing(Browser(responder, interfaces, notify)) as browser:
            handlers = [browser.handle_change]
            async with AsyncServiceBrowser(responder.zeroconf, SERVICE, handlers, question_type=DNSQuestionType.QM):
                yield browser
