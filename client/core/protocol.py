"""The client's protocol, with no socket and no clock.

A session has two deliveries through the same decoder: the manifest, into memory, and then the
content, into the store that the owner builds from that manifest. Payloads flow beside the second.
"""

import itertools
import logging
from collections import Counter
from collections.abc import Mapping

from blake3 import blake3

from ...base.errors import MalformedError
from ...base.ranges import Ranges
from ...base.text import printable
from ...codec.batch import MemoryPackets, Slices
from ...content.formats.skipped import headline, skipped_of
from ...content.target.store import WRONG_CHECKSUM
from ...transport import control, datagram
from ...transport.control import (
    Announcement,
    Closed,
    Datagrams,
    Farewell,
    Hello,
    Notices,
    Offer,
    Preparing,
    Refusal,
    Report,
)
from ...transport.pacing import MILLISECOND_NS, SECOND_NS
from ...transport.sealing import Seal
from .events import Event, ManifestReceived, MulticastStopped, SessionOffered, UploadEnded
from .holdings import Holdings, Packets, Shifted
from .lifecycle import Phase
from .payloads import PayloadEndpoint
from .reception import Reception
from .request import Request

_RETRY_NS_MIN, _HEARTBEAT_NS = 50 * MILLISECOND_NS, SECOND_NS
_QUIET_NS = 2 * SECOND_NS
"""A station sends at least two datagrams a second, so this much silence means trouble."""

log = logging.getLogger("xorcast.client")


class ClientCore:
    def __init__(self, request: Request, client: int, seal: Seal) -> None:
        self.request, self.client, self._seal = request, client, seal
        self.phase = Phase.SEARCHING
        self.error: str | None = None
        self.station_silent = False
        """Whether `error` is that no station answered."""
        self.drops = Counter[str]()
        self._outbox: list[control.Uplink] = []
        self._events: list[Event] = []
        self._held: dict[bytes, bytes] = {}
        self._tickets = itertools.count()
        self._sessions: set[int] = set()
        self._number = self._buffer_size = 0
        self._retry_ns = _RETRY_NS_MIN
        self._timer_ns = self._answered_ns = self._datagram_ns = self._multicast_ns = self._finished_ns = 0
        self._mismatch: tuple[str, int] | None = None
        self.offer: Offer | None = None
        self.preparing: Preparing | None = None
        """What a station that has yet to make its offer is doing."""
        self._preparing_ns = 0
        self._begin(Shifted(MemoryPackets(1, 1), 0), 1, 1, 0)

    def _begin(self, manifest: Shifted, packet_size: int, packet_count: int, overhear_size: int) -> None:
        self._manifest = manifest
        self._holdings = Holdings(manifest, packet_size, packet_count, overhear_size)
        self._holdings.want(manifest.span)
        self.shortfall: str | None = None
        """Why the files that have come are not all that were asked for."""
        self._failures: list[control.Failure] = []
        self._awaits_stream = False
        self.payloads = PayloadEndpoint(self._holdings, self._held)
        self._asked = Ranges()
        self._reception = Reception()
        self.needs_unicast = self._is_prefetching = self._expects_more = False
        self._owes_report = self._owes_outcome = False

    def _enter(self, phase: Phase) -> bool:
        """Return False for a step that comes too late, such as a store that was planned while the client failed."""
        if is_allowed := self.phase.leads_to(phase):
            self.phase = phase
        return is_allowed

    @property
    def missing(self) -> Ranges:
        return self._holdings.wants

    @property
    def _heard_ns(self) -> int:
        """When the station was last heard, by either way."""
        return max(self._answered_ns, self._datagram_ns)

    def start(self, now_ns: int) -> None:
        """Begin the wait for a station."""
        self._answered_ns = now_ns

    def handle_connected(self, now_ns: int) -> None:
        """The link to the broker is up, for the first time or again. What was sent before may be lost."""
        self._retry_ns, self._timer_ns = _RETRY_NS_MIN, now_ns
        if self.phase.listens:
            self._announce(now_ns)

    def handle_control(self, data: bytes, now_ns: int) -> None:
        try:
            if mismatch := self._seal.mismatch(data):
                self._mismatch = mismatch, self._mismatch[1] if self._mismatch else now_ns
            elif (message := control.parse_downlink(self._seal.open_downlink(data))).client == self.client:
                self._dispatch(message, now_ns)
        except MalformedError:
            self.drops["malformed control"] += 1

    def _dispatch(self, message: control.Downlink, now_ns: int) -> None:
        if self.phase is Phase.ENDED:
            return
        if isinstance(message, Preparing):
            self.preparing, self._preparing_ns = message, now_ns
            return
        if not self.offer or message.session != self.offer.session:
            # Another station on the same channel must not take over while ours is alive.
            is_free = not self.offer or now_ns - self._heard_ns >= _QUIET_NS
            if isinstance(message, Offer) and is_free:
                self._accept(message, now_ns)
            return
        self._answered_ns = now_ns
        match message:
            case Offer() if self.phase.listens:
                if now_ns - self._datagram_ns >= _QUIET_NS:
                    self._reception.seen = 0  # A damaged sequence number would make all later ones look old.
                self._announce(now_ns)
            case Refusal():
                self._end(printable(message.reason))
            case Farewell() if self.phase is Phase.FAILING:
                self._end(self.error)
            case Farewell():
                if self._enter(Phase.STAYING):
                    self._owes_outcome = False
            case Notices() if self.phase.is_joined:
                self._expects_more |= self.phase is Phase.FINISHING
                self._owes_report |= bool(message.notices)
                self._events += self.payloads.handle_notices(message, now_ns)
                self._collect_payloads(now_ns)
            case Closed() if message.is_final and self.phase is Phase.STAYING and not self.request.stay:
                self._end(None)
            case Closed() if self._awaits_stream and self.phase is Phase.RECEIVING:
                self._end("the pipe is cut short: the station has closed before its end")
            case Closed():  # Look for its successor at once.
                self._answered_ns = self._datagram_ns = now_ns - _QUIET_NS
                self._timer_ns, self._retry_ns = now_ns, _RETRY_NS_MIN
            case Datagrams():
                self._receive(Slices.of(message.datagrams), now_ns, now_ns, is_multicast=False)

    def _accept(self, offer: Offer, now_ns: int) -> None:
        if offer.session in self._sessions:
            return  # A recording, played back.
        if offer.manifest_size > offer.packet_count * offer.packet_size:
            raise MalformedError("an offer's manifest is larger than its packets")
        if not self._enter(Phase.JOINING):
            return
        if self.offer:
            log.info("The station has begun a new session")
        self._abandon_uploads("the station restarted")
        self._sessions.add(offer.session)
        self.offer = offer
        self._cipher = self._seal.for_datagrams(offer.salt)
        self._answered_ns = self._datagram_ns = self._multicast_ns = now_ns
        self.preparing = None
        first, size = (
            (offer.packet_count, offer.second_manifest[0]) if offer.second_manifest else (0, offer.manifest_size)
        )
        manifest = Shifted(MemoryPackets(size, offer.packet_size), first)
        self._begin(
            manifest, offer.packet_size, max(offer.packet_count, manifest.span.stop), self.request.overhear_size
        )
        self._events.append(SessionOffered(offer))

    def handle_joined(self, buffer_size: int, now_ns: int) -> None:
        if self._enter(Phase.FETCHING):
            self._buffer_size, self._multicast_ns = buffer_size, now_ns
            self._announce(now_ns)

    def handle_store(
        self, store: Packets, asked: Ranges, wants: Ranges, holds: Ranges, now_ns: int, *, is_prefetch: bool = False
    ) -> None:
        if self._enter(Phase.RECEIVING):
            self._is_prefetching = is_prefetch
            self._asked |= asked
            self._holdings.use(store, wants, holds)
            self._announce(now_ns)

    def handle_stream(self, now_ns: int) -> None:
        """In place of a store: the content is a pipe, and comes as payloads."""
        self._awaits_stream = True
        self.handle_store(MemoryPackets(0, 1), Ranges(), Ranges(), Ranges(), now_ns)

    def handle_revision(self, withdrawn: Ranges, wanted: Ranges, wrong: Ranges, now_ns: int) -> None:
        """Cease to hold or want some packets, and want others. Those that are `wrong` have failed their hash."""
        if wrong:
            self._holdings.distrust()
            self.drops["failed checksum"] += len(wrong)
        self._holdings.revise(withdrawn, wanted)
        self._announce(now_ns)

    def handle_datagrams(self, datagrams: Slices, arrival_ns: int, now_ns: int) -> None:
        """`arrival_ns` is when the last of them reached this host, on any steady clock."""
        if not (parsed := self._receive(datagrams, arrival_ns, now_ns, is_multicast=True)):
            return
        if not self._reception.gets_only_beacons:
            self._multicast_ns = now_ns
        if self.needs_unicast and len(parsed.messages):
            log.info("Multicast arrives again")
            self.needs_unicast = False
            self._announce(now_ns)

    def _receive(
        self, datagrams: Slices, arrival_ns: int, now_ns: int, *, is_multicast: bool
    ) -> datagram.Parsed | None:
        """Return them, if any was new and valid."""
        offer, holdings = self.offer, self._holdings
        if offer is None or not self.phase.listens:
            return None
        if self._cipher:
            datagrams, forged = self._cipher.open(datagrams)
            if forged:
                self.drops["failed authentication"] += forged
        parsed = datagram.parse(datagrams, offer.session, offer.packet_size, datagram.PACKET_COUNT_MAX)
        if parsed.drops:
            self.drops.update(parsed.drops)
        if parsed.newest is None:
            return None
        is_new, is_polled = self._reception.count(parsed, parsed.newest, arrival_ns, is_multicast=is_multicast)
        if is_new:
            self._datagram_ns = now_ns
        had_wants = bool(holdings.wants)
        if len(parsed.messages):
            is_lossy = self.request.overhears_all or self._reception.is_lossy
            holdings.receive(parsed.messages, parsed.payloads, is_lossy=is_lossy)
            self._collect_payloads(now_ns)
        if (is_polled and (had_wants or holdings.has_news)) or had_wants != bool(holdings.wants):
            self._owes_report = True
        if self.phase is Phase.FETCHING and not holdings.wants:
            self._check_manifest(offer, now_ns)
        return parsed if is_new or self.needs_unicast else None

    def _check_manifest(self, offer: Offer, now_ns: int) -> None:
        manifest, packets = bytes(self._manifest.packets), self._manifest.span
        if blake3(manifest).digest() == (offer.second_manifest[1] if offer.second_manifest else offer.manifest_digest):
            self._enter(Phase.PLANNING)
            self._events.append(ManifestReceived(offer, manifest))
        else:
            self.handle_revision(packets, packets, packets, now_ns)

    def _collect_payloads(self, now_ns: int) -> None:
        arrived, damaged = self.payloads.poll_arrived()
        self._events += arrived
        if damaged:
            self.handle_revision(damaged, damaged, damaged, now_ns)

    def take(self, count: int) -> None:
        """Confirm the oldest payloads that arrived in this session, now that the owner has them safe."""
        self.payloads.taken += count
        self._owes_report = True

    def hold(self, payload: bytes, is_held: bool) -> None:
        digest = control.digest_of(payload)
        if is_held == (digest in self._held):
            return
        if is_held:
            self._held[digest] = payload
        else:
            del self._held[digest]
        self.payloads.notes.append(control.Hold(digest, is_held))

    def upload(self, note: control.Upload) -> int:
        """Return the ticket that its `UploadEnded` will have. The client must have joined."""
        ticket = next(self._tickets)
        self.payloads.upload(ticket, note)
        return ticket

    def note_failures(self, failed: Mapping[bytes, str]) -> None:
        """Name all paths that have failed in this session. The outcome tells the station of the first few."""
        # What was sent wrongly comes first, as the station acts on it.
        worst = sorted(failed.items(), key=lambda item: (item[1] != WRONG_CHECKSUM, item[0]))[: control.SKIPPED_MAX]
        self._failures = [
            control.Failure(path, printable(reason)[: control.REASON_SIZE_MAX], reason == WRONG_CHECKSUM)
            for path, reason in worst
        ]
        self.shortfall = headline(skipped_of(dict(worst)), len(failed)) if failed else None
        if self.offer and self.offer.second_manifest and self.phase in (Phase.FINISHING, Phase.STAYING):
            self._tell_outcome(self.offer)

    def finish(self, error: str | None, now_ns: int) -> None:
        """Say that every file is on disk and every own one delivered, but for failures; or else fail with `error`."""
        if self.offer and not self.offer.second_manifest:  # Version 1 knows no partial success.
            error = error or self.shortfall
        if self.phase is Phase.SEARCHING:
            self._end(error)
        elif self._enter(Phase.FINISHING if error is None else Phase.FAILING):
            self.error = error
            self._timer_ns = self._finished_ns = now_ns
            self._retry_ns = _RETRY_NS_MIN
            self._owes_outcome = True

    def leave(self) -> None:
        if self.offer and self.phase is not Phase.ENDED:
            if self._owes_outcome:
                self._tell_outcome(self.offer)
            self._outbox.append(control.Left(self.client, self.offer.session, self.payloads.taken))
        self._end(self.error)

    def _end(self, error: str | None) -> None:
        if self._enter(Phase.ENDED):
            self._abandon_uploads(error or "the client has ended")
            self.error = error

    def _abandon_uploads(self, cause: str) -> None:
        self._events += [UploadEnded(ticket, f"delivery is unconfirmed: {cause}") for ticket in self.payloads.tickets]

    def handle_timer(self, now_ns: int) -> None:
        """Call this after every other input too: it sends what they have made due."""
        if self.offer and self.phase.is_joined:
            first, notes = self.payloads.notes.poll(now_ns)
            if notes:
                self._outbox.append(control.Notes(self.client, self.offer.session, first, notes))
        is_due = now_ns >= self._timer_ns and self.phase is not Phase.ENDED
        if self.phase.listens and (self._owes_report or is_due):
            self._report()
        if not is_due:
            return
        self._timer_ns = now_ns + self._retry_ns
        self._retry_ns = min(2 * self._retry_ns, _HEARTBEAT_NS)
        if self.offer and self._owes_outcome:
            self._tell_outcome(self.offer)
        if self.phase is Phase.FAILING:
            if now_ns - self._finished_ns >= _QUIET_NS:
                self._end(self.error)
            return
        if self.offer and self.phase.listens:
            self._check_multicast(self.offer, now_ns)
        if not self.phase.listens or now_ns - self._datagram_ns >= _QUIET_NS:
            self._outbox.append(Hello(self.client, control.VERSION))
            self._check_silence(now_ns)
        elif now_ns - max(self._finished_ns, self._answered_ns) > self.request.timeout_ns:
            self._enter(Phase.STAYING)  # If it was finishing, the broker has gone for good, but the files are here.

    def _tell_outcome(self, offer: Offer) -> None:
        reason = (self.error or self.shortfall or "")[: control.REASON_SIZE_MAX] or None
        is_partial = self.error is None and reason is not None
        self._outbox.append(control.Outcome(self.client, offer.session, reason, self._failures, is_partial))

    def _check_multicast(self, offer: Offer, now_ns: int) -> None:
        if self._heard_ns < self._multicast_ns + _QUIET_NS:
            return
        self._multicast_ns = now_ns
        self._events.append(MulticastStopped())
        if not self.needs_unicast:
            log.warning(
                "The station answers, but its multicast to %s port %d does not arrive, so it will use unicast. "
                "Check firewalls, Wi-Fi client isolation, MTUs and --interface.", printable(offer.group), offer.port,
            )  # fmt: skip
            self.needs_unicast = True
            self._announce(now_ns)

    def _check_silence(self, now_ns: int) -> None:
        offer, timeout_ns = self.offer, self.request.timeout_ns
        silent_ns = now_ns - self._heard_ns
        if self.preparing and self.phase not in (Phase.FINISHING, Phase.STAYING):
            silent_ns = min(silent_ns, now_ns - self._preparing_ns)
        if self._mismatch and not offer and now_ns - self._mismatch[1] >= min(SECOND_NS, timeout_ns // 2):
            self._end(self._mismatch[0])
        elif self.phase is Phase.FINISHING and not self._expects_more and silent_ns >= _QUIET_NS:
            self._enter(Phase.STAYING)
        elif not self.request.stay and silent_ns >= (
            max(timeout_ns, 2 * _QUIET_NS) if offer or self.preparing else timeout_ns
        ):
            if self.phase is Phase.STAYING:
                self._end(None)
            elif self._needs_station:
                self.station_silent = True
                cause = "the station has been silent for" if offer or self.preparing else "no station answered in"
                self._end(f"{cause} {timeout_ns / SECOND_NS:g} s")

    @property
    def _needs_station(self) -> bool:
        is_unanswered = self.phase in (Phase.SEARCHING, Phase.FINISHING) or bool(self.payloads.uploads_size)
        return is_unanswered or bool(self.missing) or self._awaits_stream

    def _announce(self, now_ns: int) -> None:
        assert self.offer
        request = self.request
        self._send_numbered(
            Announcement(
                self.client, self.offer.session, self._number, request.name, self._buffer_size, self.phase.is_joined,
                self._asked, *self._holdings.poll_all(), self.payloads.noticed, self._is_prefetching,
                self.needs_unicast, None if request.patterns is None else list(request.patterns), list(request.sends_to),
                control.VERSION, request.is_visitor,
            )
        )  # fmt: skip
        self.payloads.notes.rewind()
        self._timer_ns = now_ns if self.phase is Phase.FINISHING else now_ns + _HEARTBEAT_NS

    def _report(self) -> None:
        assert self.offer
        self._owes_report = False
        reception = self._reception
        self._send_numbered(
            Report(
                self.client, self.offer.session, self._number, reception.seen, reception.received, reception.arrival_ns,
                *self._holdings.poll_news(), self.payloads.noticed, self.payloads.taken,
            )
        )  # fmt: skip

    def _send_numbered(self, message: Announcement | Report) -> None:
        self._outbox.append(message)
        self._number += 1

    def poll_control(self) -> list[bytes]:
        outbox, self._outbox = self._outbox, []
        return [self._seal.seal_uplink(self.client, control.encode(message)) for message in outbox]

    def poll_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def poll_deadline_ns(self) -> int | None:
        return None if self.phase is Phase.ENDED else self._timer_ns
