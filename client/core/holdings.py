"""Which packets a client wants and holds in one session, and where their bytes lie.

A packet that the client holds is in one of three places. `read` puts them behind one reader, for the decoder.

- The library's packets, below `packet_count`, are in the `store`: first the manifest's buffer, and later the files.
- Packs and payloads, from `packet_count` up, are in the `buffer`.
- Packets that were meant for others are in the `overheard` cache, which may evict them.

`receive` gives a batch of messages to the decoder, which XORs out what is held. Each packet that comes out is written
to its place, and a wanted one moves from `wants` to `own`.

These always hold:

- No packet is both in `wants` and in `own`. Only `own` packets are read from the store or the buffer.
- The station codes with what it was last told is held. So `_reported` keeps exactly that, and each report carries the
  difference from it.
- A decoded packet is unchecked until its chunk or payload is hashed, and a wrong one spoils all that is decoded with
  it. So a failed hash empties the cache and the decoders, whose contents no hash will ever check.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...base.arrays import Bytes, Ints, Slices
from ...base.ranges import Ranges
from ...codec.batch import Messages, PacketReader
from ...codec.mds import MDS, MdsDecoder
from ...codec.peeling import BatchDecoder
from ...transport.wire.datagram import PACKET_COUNT_MAX
from ...transport.wire.payload_buffer import PayloadBuffer

Watcher = Callable[[Ints, Bytes], None]
"""A function that is shown wanted packets and their bits, at the moment when they are decoded."""


class Overheard:
    """A bounded cache of packets that were meant for others, oldest out first.

    A packet is `present` until it is evicted, but is no longer `offered` to the station once it is in the oldest
    quarter. So messages that were planned with it can still be decoded while that news travels.
    """

    def __init__(self, size: int, packet_size: int) -> None:
        self._capacity = size // packet_size
        self._rows = np.empty((self._capacity, packet_size), np.uint8)
        self._numbers = np.full(self._capacity, -1, np.int64)
        self._places: dict[int, int] = {}
        self._cursor = 0
        self.present = self.offered = Ranges()

    def add(self, packets: Ints, rows: Bytes) -> None:
        """Keep these packets, which are in order and not yet here."""
        room = self._capacity - self._capacity // 4
        count = min(len(packets), room)
        if not count:
            return
        packets = packets[-count:]
        places = (self._cursor + np.arange(count)) % self._capacity
        withdrawn = Ranges.of(self._numbers[(places + self._capacity // 4) % self._capacity])
        evicted = self._numbers[places]
        for packet in evicted[evicted >= 0].tolist():
            del self._places[packet]
        self._places.update(zip(packets.tolist(), places.tolist(), strict=True))
        self._numbers[places], self._rows[places] = packets, rows[-count:]
        self._cursor = (self._cursor + count) % self._capacity
        added = Ranges.of_ordered(packets)
        self.present = (self.present - Ranges.of(evicted)) | added
        self.offered = (self.offered - withdrawn) | added

    def rows_of(self, packets: Ints) -> Bytes:
        return self._rows[list(map(self._places.__getitem__, packets.tolist()))]

    def clear(self) -> None:
        self._numbers[:] = -1
        self._places.clear()
        self.present = self.offered = Ranges()


class Packets(PacketReader, Protocol):
    """A place where packets can be written and read again."""

    def write(self, packets: Ints, rows: Bytes) -> None:
        """Keep these packets, which are in order."""


class Holdings:
    """The packets that a client wants and holds, and the decoders that gain more."""

    def __init__(
        self, store: Packets, packet_size: int, packet_count: int, first_payload: int, overhear_size: int
    ) -> None:
        self.packet_size = packet_size
        self.packet_count = packet_count
        self.first_payload = first_payload
        self.library = Ranges.span(0, packet_count)
        self.packs = Ranges.span(packet_count, first_payload)
        self.payloads = Ranges.span(first_payload, PACKET_COUNT_MAX)
        self.store = store
        self.buffer = PayloadBuffer()
        self.overheard = Overheard(overhear_size, packet_size)
        self._overhears = overhear_size >= packet_size
        self._xor_decoder = BatchDecoder(packet_size)
        self._mds_decoder = MdsDecoder(packet_size)
        self.wants = self.own = Ranges()
        self._gained = Ranges()
        """The wanted packets that have come since the last report."""
        self._wanted = Ranges()
        """The packs' packets that have come to be wanted since then."""
        self._reported = Ranges()
        self._watcher: Watcher | None = None

    def watch(self, watcher: Watcher | None) -> None:
        self._watcher = watcher

    def use(self, store: Packets, wants: Ranges, holds: Ranges) -> None:
        """Put the library's packets in another store from now on."""
        self.store = store
        self.wants = self.wants - self.library
        self.own = (self.own - self.library) | holds
        self.want(wants)

    def want(self, packets: Ranges) -> None:
        """Begin to want these packets. Any that were overheard already are gained at once."""
        self.wants |= packets
        if at_hand := packets & self.overheard.present:
            self._gain(numbers := at_hand.numbers(), self.overheard.rows_of(numbers))

    def want_pack(self, packets: Ranges) -> None:
        """Want a pack's packets. The next report lists them as wanted, and not as gained by an earlier delivery."""
        self._wanted |= packets
        self._gained -= packets
        self.want(packets)

    def note_gained(self, packets: Ranges) -> None:
        self.wants -= packets
        self.own |= packets
        self._gained |= packets

    def note_held(self, packets: Ranges) -> None:
        """Count as held some packets that were put in the buffer as side information."""
        self.own |= packets

    def note_assumed(self, packets: Ranges) -> None:
        """Note that the station assumes these packets to be held. The next report lists those that are not."""
        self._reported |= packets

    def note_dropped(self, packets: Ranges) -> None:
        """Cease to hold packets that were taken out of the buffer."""
        self.own -= packets

    def forget_unchecked(self) -> None:
        """Empty the cache and the decoders after a failed hash, as a wrong packet in them may be its cause."""
        self.overheard.clear()
        self._xor_decoder = BatchDecoder(self.packet_size)
        self._mds_decoder = MdsDecoder(self.packet_size)

    def revise(self, withdrawn: Ranges, wanted: Ranges) -> None:
        """Cease to hold or want some packets, and want others."""
        self.own -= withdrawn
        self.wants -= withdrawn
        self.want(wanted)

    def receive(self, messages: Messages, payloads: Slices, *, is_lossy: bool) -> None:
        if messages.kinds.max() < MDS:
            self._decode(self._xor_decoder, messages, payloads, is_lossy)
            return
        is_mds = messages.kinds >= MDS
        for decoder, is_its_kind in ((self._xor_decoder, ~is_mds), (self._mds_decoder, is_mds)):
            if len(chosen := np.flatnonzero(is_its_kind)):
                self._decode(decoder, messages.take(chosen), payloads.take(chosen), is_lossy)

    def _decode(self, decoder: BatchDecoder | MdsDecoder, messages: Messages, payloads: Slices, is_lossy: bool) -> None:
        kept = self.wants
        if self._overhears and is_lossy:  # Others' files are worth keeping only where there is loss to repair.
            kept = Ranges.span(0, PACKET_COUNT_MAX)
        elif self._overhears and messages.packets.max() >= self.first_payload:
            kept |= self.payloads
        if not kept:
            return
        packets, rows = decoder.decode(messages, payloads, kept, self.own | self.overheard.present, self)
        if kept is self.wants or (wanted := self.wants.contains(packets)).all():
            self._gain(packets, rows)
        else:
            self._gain(packets[wanted], rows[wanted])
            self.overheard.add(packets[~wanted], rows[~wanted])

    def _gain(self, packets: Ints, rows: Bytes) -> None:
        if self._watcher and len(packets):
            self._watcher(packets, rows)
        if split := int(packets.searchsorted(self.packet_count)):
            self.store.write(packets[:split], rows[:split])
        for first, part in self.buffer.parts(packets[split:]):
            self.buffer[first].write(packets[split:][part] - first, rows[split:][part])
        self.note_gained(Ranges.of_ordered(packets))

    def read(self, packets: Ints, rows: Bytes) -> Ints:
        if self.overheard.present and not (is_own := self.own.contains(packets)).all():
            own_rows = np.empty((int(is_own.sum()), self.packet_size), np.uint8)
            self._read_own(packets[is_own], own_rows)
            rows[is_own], rows[~is_own] = own_rows, self.overheard.rows_of(packets[~is_own])
        else:
            self._read_own(packets, rows)
        return np.full(len(packets), self.packet_size)

    def _read_own(self, packets: Ints, rows: Bytes) -> None:
        if split := int(packets.searchsorted(self.packet_count)):
            self.store.read(packets[:split], rows[:split])
        if split < len(packets):
            self.buffer.read(packets[split:], rows[split:])

    @property
    def has_changes(self) -> bool:
        return bool(self._gained) or self._reported != self.own | self.overheard.offered

    def poll_changes(self) -> tuple[Ranges, Ranges, Ranges]:
        """The packets gained, overheard and dropped since the last call."""
        gained = self._gained
        before = self._reported | self._gained
        self._reported = self.own | self.overheard.offered
        self._gained = Ranges()
        return gained, self._reported - before, before - self._reported

    def poll_wanted(self) -> Ranges:
        wanted, self._wanted = self._wanted, Ranges()
        return wanted

    def poll_all(self) -> tuple[Ranges, Ranges]:
        """All that is wanted, and all that is held."""
        self.poll_changes()
        self.poll_wanted()
        return self.wants, self._reported
