"""Decides when a session ends, which one follows it, what carries over, and when the station has finished.

A session is one numbering of the packets, so whatever changes the numbers needs a new one:

| Cause | The session is replaced |
|---|---|
| The source has changed | once that interrupts nobody |
| Only smaller datagrams reach some client | once that costs no client its work, and fails no payload or pipe |
| The indexer has another draft, or the whole manifest | once the clients have the current draft |
| Clients must join the multicast group anew | at once, unless that would fail a payload or a pipe |

Only a client that is there and needs more of the session can be interrupted. So nobody waits for one that has been
silent or stalled for some seconds, or for one that has all its packets, which members/stragglers.py lets finish.

While the source is watched, a newcomer is admitted only by a look at the source that began after it asked. So it never
gets content that was already out of date.

The owner, which is the live shell or the emulator, reports what it finds and the time. After each call that takes the
time, it passes on the last messages of the sessions in `poll_ended`, and then those of `core`.
"""

from collections.abc import Callable, Set
from dataclasses import replace
from typing import Generic, TypeVar

import msgspec

from ...transport.crypto.sealing import Seal
from .log import log
from .members.admission import Gate, Identity, Room
from .protocol import Carryover, StationCore
from .sending.schedule import Schedule, Source
from .settings import PACKET_SIZE_MIN

# A change of session costs about a tenth of a second, so drafts do not pay for less indexing than this.
_INDEXING_S_MIN = 0.5
# A file that comes in a draft costs a client this much more time than another.
_DRAFTED_FILE_S = 100e-6

_S = TypeVar("_S", bound=Source)


class Succession(Generic[_S]):
    """One run of a station, as a series of sessions. `core` is the current session, and `source` what it serves."""

    def __init__(
        self,
        source: _S,
        schedule: Schedule,
        seal: Seal,
        room: Room,
        *,
        identify: Callable[[_S], Identity],
        resize: Callable[[_S, int], _S] | None = None,
        datagram_size_max: int | None = None,
    ) -> None:
        """`identify` makes a new session's identity. `resize`, if any, cuts a source into packets of another size."""
        self._schedule, self._seal, self._room = schedule, seal, room
        self._identify, self._resize = identify, resize
        self.admission = room.admission
        self.has_closed = False
        self._is_pipe_open = source.is_stream
        self._ended: list[tuple[StationCore, _S]] = []
        self._change: _S | None = None
        """The changed source, while it waits for its session."""
        self._newcomers = frozenset[int]()
        """The clients that the current look at the source is to admit."""
        self._may_stay_empty = False
        """Whether the session began while clients were unfinished, and with no newcomer to join it."""
        self._packet_size = source.packet_size
        if datagram_size_max:
            self._shrink_packets(datagram_size_max)
        self._begin(source, None, is_draft=False)

    # From one session to the next.

    def serve(self, source: _S, now_ns: int, *, is_draft: bool = False) -> None:
        """End the current session, and serve this source in a new one."""
        previous, next_clients = self.core, self._next_clients
        is_unfinished = (previous.has_started and previous.is_busy) or self._is_deserted
        self._may_stay_empty = is_unfinished and not previous.is_draft and not next_clients
        previous.close(now_ns, is_final=False)
        self._ended.append((previous, self.source))
        self._begin(source, _carryover_from(previous), is_draft=is_draft)
        if previous.is_draft or is_draft:
            self.core.admit(next_clients, now_ns)

    def renew(self, now_ns: int) -> bool:
        """Serve the same content in a new session, whose offer tells clients where the datagrams now come from.

        Return whether that was done. It would end a pipe and fail payloads, so their clients go on by unicast.
        """
        if self.has_closed or self.core.has_payloads or self.core.pipe_group:
            return False
        self.serve(self.source, now_ns, is_draft=self.core.is_draft)
        return True

    def poll_ended(self) -> list[tuple[StationCore, _S]]:
        """The sessions that have been replaced since the last call, each with its source."""
        ended, self._ended = self._ended, []
        return ended

    def _begin(self, source: _S, carryover: Carryover | None, *, is_draft: bool) -> None:
        self.source = self._resize(source, self._packet_size) if self._resize else source
        identity = self._identify(self.source)
        if is_draft:
            identity = msgspec.structs.replace(identity, is_draft=True, release="")
        self.core = StationCore(self.source, self._schedule, identity, self._seal, self._room, carryover)

    @property
    def _next_clients(self) -> Set[int]:
        """The clients that wait for the session after this one."""
        if not self.core.is_draft:
            return frozenset(self.admission.waiting)
        return self.admission.waiting | {member.client for member in self.core.roster if member.is_connected}

    # A changed source.

    @property
    def may_replace(self) -> bool:
        """Whether a new session would interrupt nobody: no client is in delivery, or nothing has been sent yet."""
        core = self.core
        if not (core.has_started or core.payloads.count):
            return True
        return not core.has_payloads and not any(member.is_in_delivery for member in core.roster)

    @property
    def wants_look(self) -> bool:
        """Whether a look at the source could admit a newcomer, or begin a session."""
        return bool(self.admission.waiting) or self.may_replace

    def begin_look(self) -> None:
        """The owner starts to look at the source. `handle_unchanged` or `handle_changed` takes what it finds."""
        self._newcomers = frozenset(self.admission.waiting)

    def handle_unchanged(self, now_ns: int) -> None:
        self._may_stay_empty &= all(map(self._room.stragglers.name_of, self._newcomers))
        self.core.admit(self._newcomers, now_ns)

    def handle_changed(self, source: _S) -> None:
        """Keep the changed source until `is_change_due`."""
        self._change = source
        if not self.may_replace:  # The source may change again while this one waits, so newcomers need another look.
            self._newcomers = frozenset()

    @property
    def is_change_due(self) -> bool:
        """Whether the owner should now call `serve_change`."""
        return self._change is not None and self.may_replace

    def serve_change(self, now_ns: int) -> None:
        assert self._change is not None
        source, self._change = self._change, None
        self.serve(source, now_ns)
        self.core.admit(self._newcomers, now_ns)

    def stop_watching(self, now_ns: int) -> None:
        """Nobody looks at the source any more. Drop a change that still waits, and admit all newcomers from now on."""
        self._change = None
        self.admission.lift()
        if not self.has_closed:
            self.core.admit(frozenset(self.admission.waiting), now_ns)

    # Smaller packets.

    def resize_if_due(self, now_ns: int) -> None:
        """Go on with smaller packets, if the session has found that some client needs them.

        A new session would end a pipe, fail the payloads on their way, and cut short a client that cannot resume.
        Meanwhile, the client that needs smaller packets has unicast.
        """
        core, size = self.core, self.core.sizer.smaller_size
        if not size or self.has_closed or core.has_payloads or core.pipe_group:
            return
        if is_news := self._shrink_packets(size):
            log.warning("Only datagrams of up to %s bytes reach every client; changing to those", f"{size:,}")
        if core.is_draft or self.source.packet_size <= self._packet_size:  # A draft ends soon in any case.
            return
        unfinished = [member for member in core.roster if not (member.has_ended or member.is_finishing)]
        is_harmless = not core.has_started or all(member.profile.can_resume for member in unfinished)
        if is_harmless and (is_news or unfinished):
            self.serve(self.source, now_ns)

    def _shrink_packets(self, datagram_size_max: int) -> bool:
        """Keep the datagrams of later sessions within this size. Return whether that makes their packets smaller."""
        packet_size = datagram_size_max - self._schedule.datagram_size(0)
        if not self._resize or not PACKET_SIZE_MIN <= packet_size < self._packet_size:
            return False
        self._packet_size = packet_size
        return True

    # Drafts.

    def wants_draft(self, indexing_left_s: float, files_left: float) -> bool:
        """Whether a draft pays, given estimates of the indexing that remains.

        All awaited clients must be there and take drafts, or the same bytes would have to be sent twice.
        """
        clients = self._next_clients
        if len(clients) < self._room.gate.count:
            return False
        if not all(self.admission.hello_of(client).takes_drafts for client in clients):
            return False
        return indexing_left_s >= _INDEXING_S_MIN + _DRAFTED_FILE_S * files_left

    def is_draft_over(self, *, is_indexed: bool) -> bool:
        """Whether the clients have the draft. Once the source is indexed, a newcomer that waits also ends it."""
        return self.core.is_served or (is_indexed and bool(self.admission.waiting))

    # The end.

    def note_pipe_submitted(self) -> None:
        """The core has been given the whole of the station's pipe."""
        self._is_pipe_open = False

    @property
    def is_finished(self) -> bool:
        """Whether the station has nothing left to do. While its pipe is still read, only failures can bring that."""
        if self._is_pipe_open:
            return self.core.is_finished and not self.core.summary().succeeded
        stragglers = self._room.stragglers
        if self._is_deserted:
            return not stragglers.is_any_awaited
        return self.core.is_finished and not stragglers.finishing_names

    @property
    def _is_deserted(self) -> bool:
        """Whether nobody has come to a session that only the clients of the last one were expected to join."""
        return self._may_stay_empty and not self.core.roster.clients and not self.admission.waiting

    @property
    def is_over(self) -> bool:
        """Whether a program that waits for the station may go on."""
        return self.has_closed or self.is_finished

    @property
    def takes_latecomers(self) -> bool:
        """Whether a client that came after the finish could still be served. A pipe cannot be sent again."""
        return not self.has_closed and not self.source.is_stream

    def close(self, now_ns: int, cause: str = "the station has closed") -> None:
        """End the last session, and tell the clients that none follows."""
        if not self.has_closed:
            self.has_closed = True
            self.core.close(now_ns, cause=cause)


def _carryover_from(previous: StationCore) -> Carryover:
    """Totals always carry over. A draft and its successor are one delivery, so they also share the gate and rate."""
    totals = previous.summary()
    if previous.is_draft:
        totals = replace(totals, bytes_already_held=0)  # The session of the whole manifest counts these bytes again.
        return Carryover(previous.gate, previous.effort, totals, previous.count_drafted(), previous.transmitter)
    # The awaited clients are awaited once. After that, each release starts with the first client that comes.
    return Carryover(Gate() if previous.has_started else previous.gate, previous.effort, totals)
