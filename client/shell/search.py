"""Finds the station and its key: from what was given, by discovery, by pairing, or among the kept keys."""

import asyncio
import contextlib
import dataclasses
import os
from collections.abc import Callable, Sequence

import msgspec

from ...base.errors import InputError, JobError
from ...base.platform.interfaces import Interface, check_name, current, has_network, wait_for
from ...base.text import listed, printable
from ...transport.crypto import keys, pairing
from ...transport.crypto.keys import Key
from ...transport.crypto.signing import UNSIGNED
from ...transport.mqtt.broker import Broker
from ...transport.mqtt.link import ControlLink
from ...transport.net.discovery import BLOCKED_ADVICE, Listing, browsing, distinct
from ...transport.net.network import interface_towards, is_group, is_local, lacks_route, on_interface
from ..core import log
from .access import Access, ClosedError, Inquiry, Pairing, advice_for, check_timeout
from .pins import Evidence, OldPinError, decide, pins_at

# Responders delay their answers, and answer a repeated question at most once a second.
_SETTLE_S = 1.2
# Once some station has answered, a usable one gets this long to answer too.
_GIVE_UP_S = 4
_FOR_EVER_S = 1e8
_RESOLVE_PAUSE_S = 1
_ROUTE_PAUSE_S = 0.25
_NETWORK_ADVICE = "check this machine's cable and DHCP"


class Search:
    """One search for a station. Making it checks the user's flags, and `find` does the rest."""

    def __init__(
        self,
        address: str | None,
        *,
        code: str | None = None,
        key_file: str | os.PathLike[str] | None,
        is_open: bool,
        interface: str | None,
    ) -> None:
        if interface is not None:
            check_name(interface)
        self.broker = None if address is None else _checked_broker(address)
        """Where the station is, once that is known."""
        code = None if code is None else pairing.checked_code(code)
        if code is not None and (is_open or key_file is not None):
            raise InputError("--code brings the key, so leave out --key-file and --open")
        given = None if code else keys.given_key(key_file, is_open=is_open)
        self._evidence = Evidence(
            code=code,
            given=given,
            is_open=is_open,
            known=keys.known_keys(given, needs_default=not (given or is_open)),
            used_codes=keys.used_codes() if code else {},
        )
        self._is_open = is_open
        self._interface = interface
        self._card = interface
        """The interface's name, once that is known. It outlasts an address that was given in its place."""
        self._code = code if self._evidence.stations_of_code is None else None
        """The code to pair with. One that has been used is never tried again."""
        if self.broker and not (code or is_open or given or decide(self._evidence, self.broker).keys):
            raise InputError(
                "a station on the network needs a key: give the --code that it shows with --pair, or --key-file. "
                "If it runs with --open, give --open"
            )
        self._listing: Listing | None = None
        self.advice: Callable[[], str] = lambda: BLOCKED_ADVICE
        """What to try if the search is taking long."""

    @property
    def _keys(self) -> list[Key]:
        """The keys that discovery looks for."""
        return [key for key in decide(self._evidence).keys if key]

    @property
    def interface(self) -> Interface | None:
        """What `--interface` stands for now, if it was given and has an address."""
        if self._interface is None or self._card is None:
            return None
        return current(self._interface) or current(self._card)

    def interface_towards(self, *hosts: str) -> Interface | None:
        """Where the multicast of a station at one of `hosts` arrives now, or None while there is no way to it."""
        if self._interface is not None:
            return self.interface
        try:
            return interface_towards(*hosts)
        except JobError:
            return None

    async def find(self) -> Access:
        """Return the way to the station, waiting for as long as it takes. Raises JobError if waiting cannot help."""
        if (name := self._interface) is not None:
            self.advice = lambda: f"--interface {printable(name)} is not up with an address, so {_NETWORK_ADVICE}"
            interface = await wait_for(name, lambda text: log.info("%s", text))
            self._card = interface.name
            if self.broker:
                self.broker = dataclasses.replace(self.broker, host=on_interface(self.broker.host, interface))
        broker = self.broker = self.broker or await self._discover()
        await self._wait_for_route(broker.host)
        here = await self._pins_at(broker)
        if self._code:
            try:
                return await self._pair(broker, here, self._code)
            except ClosedError:
                labels = {key.label for key in self._keys}
                has_paired_before = self._listing.key_label in labels if self._listing else bool(here)
                if not has_paired_before:
                    raise
        accesses = self._accesses(broker, here)
        if len(accesses) == 1 and not self._code:
            return accesses[0]
        access = await self._first_to_answer(accesses)
        if self._code and access.key and access.station_key:  # Pairing is over, and an earlier one has done instead.
            _record_code(self._code, [access.key])
        return access

    async def _wait_for_route(self, host: str) -> None:
        if lacks_route(host):
            log.info("Waiting for an address or a route that leads to %s", host)
            self.advice = lambda: f"no route leads to {host}, so {_NETWORK_ADVICE}"
            while lacks_route(host):
                await asyncio.sleep(_ROUTE_PAUSE_S)

    async def _pins_at(self, broker: Broker) -> list[Key]:
        if not any(key.address for key in self._evidence.known):
            return []
        while (here := await asyncio.to_thread(pins_at, broker, self._evidence.known)) is None:
            self.advice = lambda: f"check the name {broker.host}, which does not resolve"
            await asyncio.sleep(_RESOLVE_PAUSE_S)
        return here

    def _accesses(self, broker: Broker, here: list[Key]) -> list[Access]:
        decision = decide(self._evidence, broker, here, is_discovered=self._listing is not None)
        choices = decision.keys
        if listing := self._listing:  # An announcement proves nothing, so it only narrows the choice.
            choices = [key for key in choices if (key.label if key else "") == listing.key_label] or choices
        return [Access(broker, key, decision.advice) for key in choices]

    async def _pair(self, broker: Broker, here: list[Key], code: str) -> Access:
        async with Pairing(broker, code) as attempt:
            self.advice = lambda: advice_for(attempt.link)
            key = msgspec.structs.replace(await attempt.key(), address=broker.address)
        if self._evidence.has_pinned(key):  # Anyone can name a pinned station, so it must sign first.
            await self._first_to_answer([Access(broker, key)])
        try:
            decide(self._evidence, broker, here, granted=key, is_discovered=self._listing is not None)
        except OldPinError as error:
            _record_code(code, error.pins)
            raise
        try:
            keys.store_used_code(code, [key])  # First, so that no pin is ever stored without its code.
            keys.store_paired(key)
            log.info("Paired with the station; this user needs no code for it from now on")
        except JobError as error:
            log.warning("Paired for this run alone, as it %s", str(error).partition(";")[0])
        return Access(broker, key)

    async def _first_to_answer(self, accesses: Sequence[Access]) -> Access:
        async def try_out(access: Access) -> Access:
            async with Inquiry(access, _FOR_EVER_S) as inquiry:
                self.advice = lambda: advice_for(inquiry.link)
                await inquiry.summary()
            return access

        trials = [asyncio.create_task(try_out(each), name="xorcast trial") for each in accesses]
        errors = []
        try:
            for trial in asyncio.as_completed(trials):
                try:
                    return await trial
                except JobError as error:
                    errors.append(error)
            # A station that has one of the keys but signs as another says more than a refused login does.
            raise next((error for error in errors if str(error).startswith(UNSIGNED.partition(";")[0])), errors[-1])
        finally:
            for task in trials:
                task.cancel()
            await asyncio.gather(*trials, return_exceptions=True)

    def _usable(self, stations: list[Listing]) -> list[Listing]:
        stations = distinct(stations)
        if self._code and (pairing_ones := [station for station in stations if station.room]):
            return [station for station in pairing_ones if station.room == pairing.room_of(self._code)]
        labels = {key.label for key in self._keys}
        if keyed := [station for station in stations if station.key_label in labels]:
            return keyed
        is_bare = not (self._keys or self._code)
        keyless = [station for station in stations if not station.key_label]
        return [station for station in keyless if self._is_open or (is_bare and _is_on_loopback(station))]

    async def _discover(self) -> Broker:
        has_keys = bool(self._keys)
        async with browsing(self._card) as browser:
            changes = browser.tasks
            self.advice = lambda: self._why_none(browser.stations)
            if not await changes.until_within(_SETTLE_S, lambda: browser.stations) and self._lacks_lease():
                log.info("Waiting for a network address, and looking for a station without one meanwhile")
            while True:
                await changes.until(lambda: browser.stations)
                if await changes.until_within(_GIVE_UP_S, lambda: self._usable(browser.stations)):
                    await asyncio.sleep(_SETTLE_S)
                if usable := self._usable(browser.stations):
                    break
                if browser.stations and not (has_keys or self._code or self._is_open):
                    raise JobError(self._why_none(browser.stations))
                if self._code and len(distinct(browser.stations)) == 1:
                    usable = distinct(browser.stations)  # It will say whether the code is wrong, or pairing has closed.
                    break
        if len(usable) > 1:
            raise JobError(f"several stations would do: {listed(map(str, usable), 8)}; give one's address as HOST")
        self._listing = usable[0]
        if (broker := Broker.parse(usable[0].address)).username:
            raise JobError(f"the station's broker needs a login; give {usable[0].address} as HOST, with your user name")
        log.info("Found the station %s", usable[0])
        return broker

    def _lacks_lease(self) -> bool:
        if self._interface is None:
            return not has_network()
        chosen = self.interface
        return chosen is None or chosen.is_link_local

    def _why_none(self, stations: list[Listing]) -> str:
        if not stations:
            advice = f"start the station with --interface. If it is running, {BLOCKED_ADVICE}"
            if self._lacks_lease():
                return f"there is no network address yet, so {_NETWORK_ADVICE}. Then {advice}"
            return advice
        if usable := self._usable(stations):
            return f"{listed(map(str, usable), 4)} has only just answered, and others get a moment to"
        if self._code:
            return (
                f"{listed(map(str, stations), 4)} answered, but not for this code; check it, and the station's --pair"
            )
        if advice := decide(self._evidence).advice:
            trouble = advice
        elif any(station.key_label for station in stations):
            trouble = "this user lacks its key; give the --code that it shows with --pair, or --key-file"
        else:
            trouble = "it has no key; give --open"
        return f"{listed(map(str, stations), 4)} answered, but {trouble}"

    async def follow(self, link: ControlLink, access: Access) -> None:
        """Keep the link on a station that was discovered, when that comes back at another address."""
        if not (known := self._listing):
            return
        home = access.broker

        def is_same(station: Listing) -> bool:
            broker = Broker.parse(station.address)
            place = (broker.port, broker.channel, broker.is_embedded, broker.username)
            is_same_place = place == (home.port, home.channel, home.is_embedded, None)
            return is_same_place and (station.name, station.key_label) == (known.name, known.key_label)

        while True:
            await link.wait_until_lost()
            with contextlib.suppress(JobError):
                async with browsing(self._card) as browser:
                    while not link.connected.is_set():
                        latest = next(filter(is_same, distinct(browser.stations)), None)
                        if latest and latest.address != link.broker.address and await self._allows(latest, access):
                            log.info("The station has moved to %s", latest.address)
                            link.move(Access(Broker.parse(latest.address), access.key).broker)
                        await asyncio.sleep(0.2)

    async def _allows(self, station: Listing, access: Access) -> bool:
        """Whether a client may follow its station there. One that has no pin must keep away from a pinned place."""
        return bool(access.station_key) or not await self._pins_at(Broker.parse(station.address))


def _record_code(code: str, stations: list[Key]) -> None:
    try:
        keys.store_used_code(code, stations)
    except JobError as error:
        log.warning("This code is not recorded as used, as it %s", str(error).partition(";")[0])


def _checked_broker(address: str) -> Broker:
    broker = Broker.parse(address)
    if is_group(broker.host):
        raise InputError(f"{broker.host} is a multicast group; give the station's own address, and it names the group")
    return broker


def _is_on_loopback(station: Listing) -> bool:
    return is_local(Broker.parse(station.address).host)


def search_for(
    address: str | None,
    key_file: str | os.PathLike[str] | None,
    interface: str | None,
    timeout_s: float,
    *,
    is_open: bool,
) -> Search:
    """Make a search from the flags of a command that only asks the station, such as `status`."""
    check_timeout(timeout_s)
    return Search(address, key_file=key_file, is_open=is_open, interface=interface)


async def find_within(search: Search, timeout_s: float) -> Access:
    try:
        async with asyncio.timeout(timeout_s + _SETTLE_S):
            return await search.find()
    except TimeoutError:
        raise JobError(f"no station answered in {timeout_s:g} s; {search.advice()}") from None
