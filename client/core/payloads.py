"""A client's payloads in one session: those coming to it, those it sends, and those it holds."""

from collections import Counter, deque
from collections.abc import Mapping

import numpy as np

from ...base.errors import MalformedError
from ...base.ranges import Ranges
from ...base.text import printable
from ...codec.batch import MemoryPackets
from ...transport.control import (
    PAYLOAD_COST,
    Coming,
    Declined,
    Held,
    Hold,
    Note,
    Notices,
    Receipt,
    Settled,
    Upload,
    digest_of,
)
from ...transport.stream import Outgoing, fresh
from .events import Payload, PayloadArrived, UploadEnded
from .holdings import Holdings

UPLOADS_SIZE_MAX = 8 << 20
"""Past this much without a receipt, the program waits. It is well under what the station keeps for one client."""
# No honest station announces this much: it is more than the station keeps for itself and all its clients.
_COMING_SIZE_MAX = 1 << 30


class PayloadEndpoint:
    def __init__(self, holdings: Holdings, held: Mapping[bytes, bytes]) -> None:
        """`held` is what the program says that it holds, by digest."""
        self._holdings, self.held = holdings, dict(held)
        self.notes = Outgoing[Note]()
        for digest in held:
            self.notes.append(Hold(digest, True))
        self.noticed = self.taken = self.uploads_size = self._coming_size = 0
        self._next_packet = holdings.first_payload
        self._uploads: dict[int, tuple[int, bytes]] = {}
        self._uploaded: dict[bytes, bytes] = {}
        self._upload_counts = Counter[bytes]()
        self._coming: deque[Coming] = deque()
        self._held_firsts: set[int] = set()

    @property
    def tickets(self) -> list[int]:
        return [ticket for ticket, _ in self._uploads.values()]

    @property
    def is_holding(self) -> bool:
        """Whether the station may XOR with a payload that this client holds."""
        return bool(self._held_firsts)

    def hold(self, payload: bytes, is_held: bool) -> None:
        """Keep a payload as side information, or cease to, and tell the station."""
        digest = digest_of(payload)
        if is_held == (digest in self.held):
            return
        if is_held:
            self.held[digest] = payload
        else:
            del self.held[digest]
        self.notes.append(Hold(digest, is_held))

    def take(self, count: int) -> None:
        self.taken += count

    def decline(self, place: int, reason: str) -> int:
        """Say that the payload at this place among the untaken ones could not be written. Return the note's number."""
        return self.notes.append(Declined(self.taken + place, reason))

    def upload(self, ticket: int, note: Upload) -> None:
        data, digest = note.data, digest_of(note.data)
        self._uploads[self.notes.append(note, len(data))] = ticket, digest
        self._uploaded[digest] = data
        self._upload_counts[digest] += 1
        self.uploads_size += len(data) + PAYLOAD_COST

    def handle_notices(self, message: Notices, now_ns: int) -> list[UploadEnded]:
        self.notes.confirm(message.noted, now_ns)
        holdings, ended = self._holdings, []
        wanted, known, mapped, unmapped = (list[tuple[int, int]]() for _ in range(4))
        try:
            for notice in fresh(self.noticed, message.first, message.notices):
                match notice:
                    case Coming():
                        data = self._find(notice.digest)
                        span = self._add_to_buffer(notice.first, self._expect(notice, data))
                        (wanted if data is None else known).append(span)
                    case Held() if data := self._find(notice.digest):
                        mapped.append(self._add_to_buffer(notice.first, MemoryPackets.of(data, holdings.packet_size)))
                        self._held_firsts.add(notice.first)
                    case Settled() if notice.first in self._held_firsts:
                        self._held_firsts.remove(notice.first)
                        unmapped.append(holdings.buffer.remove(notice.first))
                    case Receipt() if notice.note in self._uploads:
                        ended.append(self._end_upload(notice))
                self.noticed += 1
        finally:
            holdings.note_held(Ranges.of_pairs(mapped))
            holdings.note_dropped(Ranges.of_pairs(unmapped))
            holdings.note_gained(Ranges.of_pairs(known))
            holdings.want(Ranges.of_pairs(wanted))
        return ended

    def _find(self, digest: bytes) -> bytes | None:
        return self.held.get(digest, self._uploaded.get(digest))

    def _expect(self, notice: Coming, data: bytes | None) -> MemoryPackets:
        if notice.first < self._next_packet or self._coming_size > _COMING_SIZE_MAX:
            raise MalformedError("the station announces impossible payloads")
        self._coming.append(notice)
        self._coming_size += notice.size + PAYLOAD_COST
        if data is not None and len(data) != notice.size:
            raise MalformedError("the station announces a known payload with another size")
        size = self._holdings.packet_size
        return MemoryPackets(notice.size, size) if data is None else MemoryPackets.of(data, size)

    def _add_to_buffer(self, first: int, payload: MemoryPackets) -> tuple[int, int]:
        if first < self._next_packet:
            raise MalformedError("the station numbers two payloads alike")
        self._next_packet = first + len(payload.rows)
        return self._holdings.buffer.add(first, payload)

    def _end_upload(self, receipt: Receipt) -> UploadEnded:
        ticket, digest = self._uploads.pop(receipt.note)
        self.uploads_size -= len(self._uploaded[digest]) + PAYLOAD_COST
        self._upload_counts[digest] -= 1
        if not self._upload_counts[digest]:
            del self._upload_counts[digest], self._uploaded[digest]
        return UploadEnded(
            ticket, receipt.error and printable(receipt.error), receipt.has_restarted, receipt.needs_version_1
        )

    def poll_arrived(self) -> tuple[list[PayloadArrived], Ranges]:
        """The next payloads that are whole, in order; and the packets of one that failed its hash."""
        holdings = self._holdings
        arrived = []
        released = []
        damaged = Ranges()
        missing = (holdings.wants & holdings.payloads).edges[:1].tolist() if self._coming else []
        while self._coming:
            notice = self._coming[0]
            payload = holdings.buffer[notice.first] if notice.size else MemoryPackets(0, 1)
            stop = notice.first + len(payload.rows)
            if missing and missing[0] < stop:
                break
            if digest_of(data := bytes(payload)) != notice.digest:
                damaged = Ranges.span(notice.first, stop)
                break
            arrived.append(PayloadArrived(Payload(notice.sender, data), notice.is_file))
            self._coming.popleft()
            self._coming_size -= notice.size + PAYLOAD_COST
            if notice.size:
                released.append(holdings.buffer.remove(notice.first))
            if notice.is_shared:  # Another recipient may need a repair that this can be XORed with.
                packets = (Ranges.span(notice.first, stop) - holdings.overheard.present).numbers()
                holdings.overheard.add(packets, np.take(payload.rows, packets - notice.first, axis=0))
        if released:
            holdings.note_dropped(Ranges.of_pairs(released))
        return arrived, damaged
