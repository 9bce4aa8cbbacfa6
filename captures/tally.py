"""Counts one session's datagrams and frames, whatever their order, and whichever are missing or repeated.

A frame's messages have consecutive sequence numbers, so datagrams are counted in that order, and those after a gap wait
a while for it to fill. Where it stays, it hides whether a frame ended in it. To count an end at each gap would
overstate the coding gain. So frames are measured only where no gap hides their ends, and those stand for the rest.
"""

from collections import Counter

from ..codec.mds import MDS
from ..transport.wire.datagram import HEADER_SIZE, TERM_SIZE

KINDS = ("beacon", "direct", "cycle", "clique", "mds")
BEACON, DIRECT, CYCLE, CLIQUE, MDS_ROW = range(len(KINDS))
# Linux merges no more datagrams than this into one packet.
_MERGED_MAX = 128
_MESSAGE_SIZE_MIN = HEADER_SIZE + TERM_SIZE + 1

Entry = tuple[int, int, int, bool, bytes | None]
"""A datagram's kind as on the wire, count of packets and size; whether it is whole; and a cycle's two packets."""


class Tally:
    def __init__(self) -> None:
        self.waiting: dict[int, Entry] = {}
        self.first = self.stop = 0
        """The lowest sequence number that is counted, and one more than the highest."""
        self.size = self.duplicates = self.late = self.unread = 0
        self.gaps = self.missing = self.hidden = 0
        self.messages = [0] * len(KINDS)
        self._gap_stop = 0
        self._last: Entry | None = None
        self._plain_packets = 0
        self._judged = self._cycle_starts = 0
        """The cycle messages of which it is known whether they start a frame, and those that do."""
        self._mds_start = -1
        self._mds_frames = self._mds_rows = self._mds_packets = 0
        """The last two are of the frames whose ends are known."""
        self._single_sizes: set[int] = set()
        self._doubts = Counter[tuple[int, int, int]]()
        """Gaps after a packet that is cut short, and so may hold them: by its size, its kind and their length."""

    def add(self, sequence: int, entry: Entry) -> bool:
        """Return False for a repeat."""
        if sequence < self.stop or sequence in self.waiting:
            self.duplicates += 1
            self.late += sequence < self._gap_stop
            return False
        if sequence > self.stop:
            self.waiting[sequence] = entry
            return True
        self._count(sequence, entry)
        while self.stop in self.waiting:
            self._count(self.stop, self.waiting.pop(self.stop))
        return True

    def give_up(self, count: int) -> None:
        """Stop waiting for the gaps before this many of the waiting datagrams."""
        for place, sequence in enumerate(sorted(self.waiting)):
            if place >= count and sequence > self.stop:
                break
            self._count(sequence, self.waiting.pop(sequence))

    def _count(self, sequence: int, entry: Entry) -> None:
        kind, count, size, _, terms = entry
        last, follows = self._last, sequence == self.stop
        if not follows:
            self._note_gap(sequence)
        elif last:
            self._single_sizes.add(last[2])
        start = sequence - max(kind - MDS, 0)
        if last and last[0] >= MDS and start == self.stop:
            self._end_mds_frame(last)
        if kind >= MDS:
            self._mds_frames += start != self._mds_start
            self._mds_start, kind = start, MDS_ROW
        elif kind != CYCLE:
            self._plain_packets += count
        elif terms is None:
            self.unread += 1
        elif follows and not (last and last[0] == CYCLE and last[4] is None):
            self._judged += 1
            self._cycle_starts += not (last and last[4] and last[4][TERM_SIZE:] == terms[:TERM_SIZE])
        self.messages[kind] += 1
        self.size += size
        self._last, self.stop = entry, sequence + 1

    def _end_mds_frame(self, last: Entry) -> None:
        self._mds_rows += last[0] - MDS + 1
        self._mds_packets += last[1]

    def _note_gap(self, stop: int) -> None:
        self._gap_stop = stop
        if not self._last:
            self.first = stop
            return
        kind, _, size, is_whole, _ = self._last
        self.gaps += 1
        self.missing += stop - self.stop
        if not is_whole and stop - self.stop < min(size // _MESSAGE_SIZE_MIN, _MERGED_MAX):
            self._doubts[size, min(kind, MDS_ROW), stop - self.stop] += 1

    def finish(self) -> None:
        self.give_up(len(self.waiting))
        if self._last and self._last[0] >= MDS:
            self._end_mds_frame(self._last)
        # Only a packet that is larger than any single datagram shows that this host merges them.
        largest = max(self._single_sizes, default=0)
        if any(size > largest for size, _, _ in self._doubts):
            for (size, kind, length), count in self._doubts.items():
                if size not in self._single_sizes:
                    self.gaps -= count
                    self.missing -= count * length
                    self.hidden += count * length
                    self.messages[kind] += count * length

    @property
    def slots(self) -> int:
        return sum(self.messages) - self.messages[BEACON]

    @property
    def frames(self) -> dict[str, int | None]:
        _, direct, cycle, clique, _ = self.messages
        cycles = round(cycle * self._cycle_starts / self._judged) if self._judged else None if cycle else 0
        return {"direct": direct, "cycle": cycles, "clique": clique, "mds": self._mds_frames}

    @property
    def packets(self) -> int | None:
        """How many the slots carry, if that can be told."""
        cycles, rows = self.frames["cycle"], self.messages[MDS_ROW]
        if cycles is None or (rows and not self._mds_rows) or self.hidden:
            return None
        in_mds = round(rows * self._mds_packets / self._mds_rows) if rows else 0
        return self._plain_packets + self.messages[CYCLE] + cycles + in_mds
