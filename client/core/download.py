"""All that a client receives in one session, and what it has asked for. A new offer replaces the whole of it.

A session has two deliveries through the same decoder: the manifest, into memory, and then the content, into the store
that the core's owner builds from that manifest. Payloads flow beside the second.
"""

from collections.abc import Mapping
from typing import Protocol

from blake3 import blake3

from ...base.arrays import Bytes, Ints, Slices
from ...base.ranges import Ranges
from ...codec.batch import MemoryPackets
from ...transport.crypto.sealing import DatagramCipher
from ...transport.wire import datagram
from ...transport.wire.capabilities import Capabilities
from ...transport.wire.control import Offer
from ...transport.wire.datagram import Parsed, Stamp
from .holdings import Holdings, Packets
from .packs import PackEndpoint, PackStore
from .payloads import PayloadEndpoint

# Multicast counts as blocked once this many datagrams are missed with nothing but beacons between them. Beacons are
# lost too, so each one that comes makes up for a part of a miss.
_MISSED_MIN, _FORGIVEN = 16, 0.125
# Below one loss in this many datagrams, too few repairs are sent for overhearing to be worth its cost.
_RARE_LOSS = 500
_NO_OFFER = Offer(
    client=0,
    session=0,
    source="",
    group="",
    port=0,
    packet_size=1,
    packet_count=1,
    manifest_size=1,
    manifest_digest=b"",
    salt=b"",
)


class Reception:
    def __init__(self) -> None:
        self.seen = 0
        """One more than the highest sequence number."""
        self.received = self.arrival_ns = 0
        self._missed, self._missed_since_data = 0, 0.0
        self.poll = -1
        self._largest_sizes = [0, 0]
        """Before the last heartbeat, and since."""

    @property
    def largest_size(self) -> int:
        return max(self._largest_sizes)

    def note_size(self, size: int) -> None:
        self._largest_sizes[1] = max(self._largest_sizes[1], size)

    def note_heartbeat(self) -> None:
        self._largest_sizes = [self._largest_sizes[1], 0]

    def count(self, parsed: Parsed, newest: Stamp, arrival_ns: int, *, is_multicast: bool) -> tuple[bool, bool]:
        """Return whether the batch goes beyond all earlier ones, and whether it asks for a report."""
        is_new = newest.sequence >= self.seen
        is_polled = is_new and newest.poll != self.poll
        missed = newest.sequence + 1 - self.seen - parsed.received if is_new and self.seen else 0
        self.received += parsed.received
        self._missed += missed
        if is_multicast:
            surplus = max(self._missed_since_data + missed - _FORGIVEN * parsed.received, 0)
            self._missed_since_data = 0 if len(parsed.messages) else surplus
        if is_new:
            self.seen = newest.sequence + 1
            self.poll = newest.poll
            self.arrival_ns = arrival_ns
        return is_new, is_polled

    def note_nothing_due(self) -> None:
        """No data is on its way to this client, so what it has missed were beacons."""
        self._missed_since_data = 0

    def forget_sequence(self) -> None:
        """Accept any sequence number next. A damaged one would otherwise make all later ones look old."""
        self.seen = 0

    @property
    def is_lossy(self) -> bool:
        return _RARE_LOSS * (self._missed - 1) > self.received

    @property
    def gets_only_beacons(self) -> bool:
        """Whether only beacons come by multicast. They are small, and may pass where data does not."""
        return self._missed_since_data >= _MISSED_MIN


class Plan(Packets, Protocol):
    """A store, as it is when it has been planned from the manifest."""

    asked: Ranges
    wants: Ranges
    holds: Ranges

    @property
    def packs(self) -> PackStore | None: ...


class NoFiles(MemoryPackets):
    """The plan of a client that wants none of the library."""

    asked = wants = holds = Ranges()
    packs = None


class ManifestBuffer:
    """The manifest's packets, in memory. It is that of version 2, if the station offers one."""

    def __init__(self, offer: Offer) -> None:
        size, self._digest = offer.second_manifest or (offer.manifest_size, offer.manifest_digest)
        self._first = offer.packet_count if offer.second_manifest else 0
        self._packets = MemoryPackets(size, offer.packet_size)
        self.span = Ranges.span(self._first, self._first + len(self._packets.rows))

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        return self._packets.read(packets - self._first, rows)

    def write(self, packets: Ints, rows: Bytes) -> None:
        self._packets.write(packets - self._first, rows)

    def verified(self) -> bytes | None:
        """The manifest, if it matches the offer's digest."""
        data = bytes(self._packets)
        return data if blake3(data).digest() == self._digest else None


class Download:
    def __init__(
        self, offer: Offer, cipher: DatagramCipher | None, overhear_size: int, held: Mapping[bytes, bytes]
    ) -> None:
        """`held` has the payloads that the program holds, by digest."""
        self.session, self._cipher = offer.session, cipher
        self.manifest = ManifestBuffer(offer)
        packet_count = max(offer.packet_count, self.manifest.span.stop)
        first_payload = max(offer.first_payload, packet_count) if offer.second_manifest else packet_count
        self.holdings = Holdings(self.manifest, offer.packet_size, packet_count, first_payload, overhear_size)
        self.holdings.want(self.manifest.span)
        self.payloads = PayloadEndpoint(self.holdings, held, Capabilities.of(offer.version))
        self.packs: PackEndpoint | None = None
        self.reception = Reception()
        self.asked = Ranges()
        """The packets of all wanted files, held or not."""
        self.is_prefetching = self.is_pipe = self.needs_unicast = False

    @staticmethod
    def placeholder() -> "Download":
        """What a client has until its first offer. It receives nothing, but remembers the payloads that are held."""
        return Download(_NO_OFFER, None, 0, {})

    def use_store(self, store: Plan, *, is_prefetch: bool) -> None:
        self.is_prefetching = is_prefetch
        self.asked |= store.asked
        if self.packs:
            self.packs.close()
        self.holdings.use(store, store.wants, store.holds)
        self.packs = PackEndpoint(self.holdings, store.packs) if store.packs and self.holdings.packs else None

    def expect_pipe(self) -> None:
        self.is_pipe = True

    def use_unicast(self, needs_unicast: bool) -> None:
        self.needs_unicast = needs_unicast

    def parse(self, datagrams: Slices) -> tuple[datagram.Parsed, int]:
        """Decrypt and parse a batch. Also return how many of its datagrams failed authentication."""
        forged = 0
        if self._cipher:
            datagrams, forged = self._cipher.open(datagrams)
        return datagram.parse(datagrams, self.session, self.holdings.packet_size, datagram.PACKET_COUNT_MAX), forged
