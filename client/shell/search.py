"""Finds the station and its key: from what was given, by discovery, by pairing, or among the kept keys."""

import asyncio
import contextlib
import os
from collections.abc import Callable, Sequence

import msgspec

from ...base.errors import InputError, JobError
from ...base.text import listed
from ...transport import keys, pairing
from ...transport.discovery import BLOCKED_ADVICE, Listing, browsing
from ...transport.keys import Key
from ...transport.mqtt.broker import Broker
from ...transport.mqtt.link import ControlLink
from ...transport.network import Interface, all_interfaces, find_interface, is_group, is_local
from ...transport.tasks import Tasks
from ..core.log import log
from .access import Access, advice_for, check_timeout
from .inquiry import Inquiry
from .pairing import ClosedError, Pairing

# Responders delay their answers, and answer a repeated question at most once a second.
_SETTLE_S, _GIVE_UP_S = 1.2, 4
_FOR_EVER_S = 1e8


class Search:
    def __init__(
        self,
        address: str | None,
        *,
        code: str | None = None,
        key_file: str | os.PathLike[str] | None,
        is_open: bool,
        interface: Interface | None,
    ) -> None:
        self.broker = None if address is None else _checked_broker(address)
        """Where the station is, once that is known."""
        self._code = None if code is None else pairing.checked_code(code)
        if code is not None and (is_open or key_file is not None):
            raise InputError("--code brings the key, so leave out --key-file and --open")
        given = None if self._code else keys.given_key(key_file, is_open=is_open)
        self._is_given, self._is_open, self.interface = given is not None, is_open, interface
        self._keys = [given] if given else [] if is_open else keys.known_keys()
        if self.broker and not self._code and not self._keys_for(self.broker):
            raise InputError(
                "a station on the network needs a key: give the --code that it shows with --pair, or --key-file. "
                "If it runs with --open, give --open"
            )
        self._listing: Listing | None = None
        self.advice: Callable[[], str] = lambda: BLOCKED_ADVICE
        """What to try if the search is taking long."""

    def _keys_for(self, broker: Broker) -> list[Key | None]:
        """Where pairing has pinned a station, nothing less than a pinned one is accepted."""
        if self._is_given or self._is_open:
            return [*self._keys] or [None]
        pinned: list[Key | None] = [key for key in self._keys if key.address]
        if any(key.address == broker.address for key in self._keys):
            return pinned
        return [None, *pinned] if is_local(broker.host) else [*self._keys]

    async def find(self) -> Access:
        """Wait for as long as it takes. Raises JobError if waiting cannot help."""
        broker = self.broker = self.broker or await self._discover()
        if self._code and (key := await self._pair(broker, self._code)):
            return Access(broker, key)
        choices = self._keys_for(broker)
        if listing := self._listing:
            choices = [key for key in [*self._keys, None] if (key.label if key else "") == listing.key_label]
        accesses = [Access(broker, key) for key in choices]
        return accesses[0] if len(accesses) == 1 else await self._first_to_answer(accesses)

    async def _pair(self, broker: Broker, code: str) -> Key | None:
        """Return None if pairing is over, and an earlier one may do."""
        try:
            async with Pairing(broker, code) as attempt:
                self.advice = lambda: advice_for(attempt.link)
                key = msgspec.structs.replace(await attempt.key(), address=broker.address)
        except ClosedError:
            if self._listing.key_label in {k.label for k in self._keys} if self._listing else self._has_paired(broker):
                return None
            raise
        try:
            keys.store_paired(key)
            log.info("Paired with the station; this user needs no code for it from now on")
        except JobError as error:
            log.warning("Paired for this run alone, as it %s", str(error).partition(";")[0])
        return key

    def _has_paired(self, broker: Broker) -> bool:
        return any(key.address == broker.address for key in self._keys)

    async def _first_to_answer(self, accesses: Sequence[Access]) -> Access:
        async def try_out(access: Access) -> Access:
            async with Inquiry(access, _FOR_EVER_S) as inquiry:
                self.advice = lambda: advice_for(inquiry.link)
                await inquiry.summary()
            return access

        trials, errors = [asyncio.create_task(try_out(each), name="xorcast trial") for each in accesses], []
        try:
            for trial in asyncio.as_completed(trials):
                try:
                    return await trial
                except JobError as error:
                    errors.append(error)
            raise errors[-1]
        finally:
            for task in trials:
                task.cancel()
            await asyncio.gather(*trials, return_exceptions=True)

    @property
    def _interfaces(self) -> list[Interface]:
        return [self.interface] if self.interface else all_interfaces()

    def _usable(self, stations: list[Listing]) -> list[Listing]:
        if self._code and (pairing_ones := [station for station in stations if station.room]):
            return [station for station in pairing_ones if station.room == pairing.room_of(self._code)]
        labels = {key.label for key in self._keys}
        if keyed := [station for station in stations if station.key_label in labels]:
            return keyed
        is_bare = not (self._keys or self._code)
        return [s for s in stations if not s.key_label and (self._is_open or (is_bare and _is_on_loopback(s)))]

    async def _discover(self) -> Broker:
        changes = Tasks()
        async with browsing(self._interfaces, changes.notify) as browser:
            self.advice = lambda: self._why_none(browser.stations)
            while True:
                await changes.until(lambda: browser.stations)
                if await changes.until_within(_GIVE_UP_S, lambda: self._usable(browser.stations)):
                    await asyncio.sleep(_SETTLE_S)
                if usable := self._usable(browser.stations):
                    break
                if browser.stations and not (self._keys or self._code or self._is_open):
                    raise JobError(self._why_none(browser.stations))
                if self._code and len(browser.stations) == 1:
                    usable = browser.stations  # It will say whether the code is wrong, or pairing has closed.
                    break
        if len(usable) > 1:
            raise JobError(f"several stations would do: {listed(map(str, usable), 8)}; give one's address as HOST")
        self._listing = usable[0]
        if (broker := Broker.parse(usable[0].address)).username:
            raise JobError(f"the station's broker needs a login; give {usable[0].address} as HOST, with your user name")
        log.info("Found the station %s", usable[0])
        return broker

    def _why_none(self, stations: list[Listing]) -> str:
        if not stations:
            return f"start the station with --interface. If it is running, {BLOCKED_ADVICE}"
        if self._code:
            return (
                f"{listed(map(str, stations), 4)} answered, but not for this code; check it, and the station's --pair"
            )
        if any(station.key_label for station in stations):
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
            place = broker.port, broker.channel, broker.is_embedded, broker.username
            is_same_place = place == (home.port, home.channel, home.is_embedded, None)
            return is_same_place and (station.name, station.key_label) == (known.name, known.key_label)

        while True:
            await link.wait_until_lost()
            with contextlib.suppress(JobError):
                async with browsing(self._interfaces, lambda: None) as browser:
                    while not link.connected.is_set():
                        latest = next(filter(is_same, browser.stations), None)
                        if latest and latest.address != link.broker.address:
                            log.info("The station has moved to %s", latest.address)
                            link.move(Access(Broker.parse(latest.address), access.key).broker)
                        await asyncio.sleep(0.2)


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
    """From the flags of a command that only asks the station."""
    check_timeout(timeout_s)
    chosen = None if interface is None else find_interface(interface)
    return Search(address, key_file=key_file, is_open=is_open, interface=chosen)


async def find_within(search: Search, timeout_s: float) -> Access:
    try:
        async with asyncio.timeout(timeout_s + _SETTLE_S):
            return await search.find()
    except TimeoutError:
        raise JobError(f"no station answered in {timeout_s:g} s; {search.advice()}") from None
