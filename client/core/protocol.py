"""The client's protocol, with no socket and no clock.

The core's owner gives it each input through a `handle_` method, with the time. It then calls `handle_timer`,
publishes what `poll_control` returns, acts on `poll_events`, and sleeps until `poll_deadline_ns`.

The core says hello until a station offers a session. It then fetches the manifest, waits for its owner to plan a
store from it, receives the content, and repeats its outcome until the station says farewell. This module makes those
decisions. The state that they rest on lies in `Download` and `Completion`, which last for one session, and in
`Liveness`, `RetryTimer` and `ControlQueue`, which last for the run.

These always hold:

- The phase changes only as the table in lifecycle.py allows. A step that comes too late is ignored.
- Any control message may be lost. A report carries only changes, but an announcement replaces all that the station
  knew, so the client announces whenever the two may disagree. Hellos, notes and outcomes are repeated.
- The client follows one session at a time. It takes another only when its own has gone quiet, and never returns to
  an earlier one.
"""

import itertools
from collections import Counter
from collections.abc import Mapping

from ...base.arrays import Slices
from ...base.clock import SECOND_NS
from ...base.errors import MalformedError
from ...base.ranges import Ranges
from ...base.text import awaited_text, printable
from ...content.formats.packs import News
from ...transport.crypto.sealing import Seal
from ...transport.crypto.signing import UnsignedError
from ...transport.wire import control, datagram, fragments
from ...transport.wire.capabilities import Capabilities
from ...transport.wire.control import (
    Closed,
    Datagrams,
    Farewell,
    Fragment,
    Hello,
    Named,
    Notices,
    Offer,
    Packs,
    Preparing,
    Refusal,
    Signed,
    Waiting,
)
from ...transport.wire.header import DROP_REASONS
from . import log
from .contact import QUIET_NS, Liveness, RetryTimer, Trust
from .control_queue import ControlQueue, Place
from .download import Download, NoFiles, Plan
from .events import Event, ManifestReceived, MulticastStopped, SessionOffered, UploadEnded
from .holdings import Watcher
from .lifecycle import Completion, Phase
from .payloads import PayloadEndpoint
from .request import Request

_RECENT_NS = 6 * SECOND_NS // 10
_STALL_NS = SECOND_NS // 2
_FORGED = "failed authentication"
_MULTICAST_ADVICE = (
    "The station answers, but its multicast to %s port %d does not arrive, so it will use unicast. "
    "Check firewalls, Wi-Fi client isolation, MTUs and --interface."
)


class ClientCore:
    def __init__(self, request: Request, client: int, seal: Seal) -> None:
        self.request, self.client, self._trust = request, client, Trust(seal)
        self.name = request.name
        """As the station knows it."""
        self.waiting: Waiting | None = None
        """Whom the station waits for, if anyone."""
        self.phase = Phase.SEARCHING
        self.error: str | None = None
        self.station_silent = False
        """Whether `error` is that no station answered."""
        self.has_station_closed = False
        """Whether the station has said that it ends, to a client that does not stay for the next."""
        self.drops = Counter[str]()
        self._control = ControlQueue(request, client)
        self._timer, self._liveness = RetryTimer(), Liveness()
        self._events: list[Event] = []
        self._tickets = itertools.count()
        self._sessions: set[int] = set()
        self._place = Place(0, "", b"")
        self._takes_drafts = False
        self._unprompted_ns = 0
        """Until then, the last report serves as the heartbeat."""

        self.offer: Offer | None = None
        self._download, self._completion = Download.placeholder(), Completion()
        self._owes_report = False

    @property
    def missing(self) -> Ranges:
        return self._download.holdings.wants

    @property
    def missing_file_count(self) -> int:
        """How many packets of files it still wants. Only while there are many may datagrams wait to be read."""
        return len(self.missing & self._download.holdings.library)

    @property
    def nonce(self) -> bytes:
        return self._trust.nonce(len(self._sessions))

    @property
    def is_pinned(self) -> bool:
        return self._trust.is_pinned

    @property
    def is_in_draft(self) -> bool:
        return self.offer is not None and self.offer.is_draft

    @property
    def poll(self) -> int:
        """The station's latest request for reports."""
        return self._download.reception.poll

    @property
    def payloads(self) -> PayloadEndpoint:
        return self._download.payloads

    @property
    def shortfall(self) -> str | None:
        return self._completion.shortfall

    @property
    def preparing(self) -> Preparing | None:
        return self._liveness.preparing

    @property
    def _is_lossy(self) -> bool:
        return self.request.overhears_all or self._download.reception.is_lossy

    def silent_ns(self, now_ns: int) -> int:
        """For how long nothing has come from the station."""
        return self._liveness.silent_ns(now_ns, counts_preparing=True)

    # Control messages from the station.

    def handle_connected(self, now_ns: int) -> None:
        """The link to the broker is up, for the first time or again. What was sent before may be lost."""
        self._timer.restart(now_ns)
        if self.phase.listens:
            self._announce(now_ns)

    def handle_control(self, data: bytes, now_ns: int) -> None:
        try:
            if mismatch := self._trust.seal.mismatch(data):
                self._liveness.note_key_mismatch(mismatch, now_ns)
            elif (message := self._trust.read(data)) and message.client == self.client:
                self._dispatch(message, now_ns)
        except UnsignedError as error:
            self._liveness.note_key_mismatch(str(error), now_ns)
            if not error.is_bare_offer:
                self.drops["not signed by the station"] += 1
        except MalformedError:
            self.drops["malformed control"] += 1

    def _dispatch(self, message: control.Downlink, now_ns: int) -> None:
        if self.phase is Phase.ENDED:
            return
        if isinstance(message, Preparing):
            self._liveness.note_preparing(message, now_ns)
            return
        if isinstance(message, Signed | Fragment):
            raise MalformedError("a message is wrapped twice")
        if not self.offer or message.session != self.offer.session:
            # Another station on the same channel must not take over while ours is alive.
            is_free = not self.offer or self._liveness.silent_ns(now_ns) >= QUIET_NS
            if isinstance(message, Offer) and is_free and self._trust.accepts(message, len(self._sessions)):
                self._accept(message, now_ns)
            return
        self._liveness.note_control(now_ns)
        match message:
            case Offer() if self.phase.listens:
                if self._liveness.have_datagrams_stopped(now_ns):
                    self._download.reception.forget_sequence()
                self._announce(now_ns)
            case Refusal():
                self._end(printable(message.reason))
            case Farewell() if self.phase is Phase.FAILING:
                self._end(self.error)
            case Farewell():
                if self._enter(Phase.STAYING):
                    self._completion.note_farewell()
            case Notices() if self.phase.is_joined:
                if self.phase is Phase.FINISHING:
                    self._completion.note_more_expected()
                self._events += self.payloads.handle_notices(message, now_ns)
                self._collect_payloads(now_ns)
            case Packs() if self._download.packs and self.phase.is_joined:
                self._owes_report = True
                self._download.packs.handle_packs(message)
                if message.withdrawn:
                    self._announce(now_ns)
            case Closed():
                self._handle_closed(message, now_ns)
            case Waiting():
                self.waiting = message if message.count else None
                if message.count:
                    names = [*map(printable, message.names)]
                    log.info("The station is waiting for %s", awaited_text(message.count, names, message.left_s))
            case Named() if self.name != printable(message.name):
                self.name = printable(message.name)
                log.info("Another machine has this one's name, so the station knows it as %s", self.name)
            case Datagrams():
                self._receive(Slices.of(message.datagrams), now_ns, now_ns, is_multicast=False)

    def _handle_closed(self, message: Closed, now_ns: int) -> None:
        self.has_station_closed = message.is_final and not self.request.stay
        needs_no_files = self.phase is Phase.FINISHING and self.request.patterns is None
        if self.has_station_closed and (self.phase is Phase.STAYING or needs_no_files):
            self._end(None)
        elif self._download.is_pipe and self.phase is Phase.RECEIVING:
            self._end("the pipe is cut short: the station has closed before its end")
        else:  # Look for its successor at once.
            self._liveness.note_closed(now_ns)
            self._timer.restart(now_ns)

    def _accept(self, offer: Offer, now_ns: int) -> None:
        if offer.is_draft and not self._takes_drafts:
            raise MalformedError("a draft is offered to a client that takes none")
        if offer.session in self._sessions:
            return  # A recording, played back.
        if offer.manifest_size > offer.packet_count * offer.packet_size:
            raise MalformedError("an offer's manifest is larger than its packets")
        if not self._enter(Phase.JOINING):
            return
        if self.offer and not self.offer.is_draft:
            log.info("The station has begun a new session")
        self._abandon_uploads("the station restarted")
        self._sessions.add(offer.session)
        self._liveness.note_session(now_ns)
        cipher = self._trust.seal.for_datagrams(offer.salt)
        self._download = Download(offer, cipher, self.request.overhear_size, self.payloads.held)
        self.offer, self._completion, self._owes_report = offer, Completion(), False
        self.waiting, self.has_station_closed = None, False
        self._events.append(SessionOffered(offer))

    # Datagrams.

    def handle_datagrams(self, datagrams: Slices, arrival_ns: int, now_ns: int) -> None:
        """`arrival_ns` is when the last of them reached this host, on any steady clock."""
        if not (parsed := self._receive(datagrams, arrival_ns, now_ns, is_multicast=True)):
            return
        if self.waiting:
            self._download.reception.note_nothing_due()
        if not self._download.reception.gets_only_beacons:
            self._liveness.reset_multicast_timer(now_ns)
        if self._download.needs_unicast and len(parsed.messages):
            log.info("Multicast arrives again")
            self._download.use_unicast(False)
            self._announce(now_ns)

    def _receive(
        self, datagrams: Slices, arrival_ns: int, now_ns: int, *, is_multicast: bool
    ) -> datagram.Parsed | None:
        """Return the batch if it is a sign of life: valid, and new unless unicast copies may have overtaken it."""
        download, holdings = self._download, self._download.holdings
        if self.offer is None or not self.phase.listens:
            return None
        if is_multicast:
            download.reception.note_size(int(datagrams.sizes.max(initial=0)))
        parsed, forged = download.parse(datagrams)
        if forged or parsed.drops:
            self._count_drops(datagrams, Counter(parsed.drops) + Counter({_FORGED: forged}))
        if parsed.newest is None:
            return None
        is_new, is_polled = download.reception.count(parsed, parsed.newest, arrival_ns, is_multicast=is_multicast)
        if is_new:
            self._liveness.note_datagram(now_ns)
        had_wants = bool(holdings.wants)
        if len(parsed.messages):
            download.payloads.receive(parsed.messages, parsed.payloads, is_lossy=self._is_lossy)
            if download.packs:
                download.packs.collect()
            self._collect_payloads(now_ns)
        if is_polled:
            download.payloads.note_polled()
        if (is_polled and (had_wants or holdings.has_changes)) or had_wants != bool(holdings.wants):
            self._owes_report = True
        if self.phase is Phase.FETCHING and not holdings.wants:
            self._check_manifest(self.offer, now_ns)
        return parsed if is_new or download.needs_unicast else None

    def _count_drops(self, datagrams: Slices, drops: Counter[str]) -> None:
        """Probes belong to no session, and are no fault."""
        self.drops += drops - Counter(
            {_FORGED if self._trust.seal else DROP_REASONS[0]: datagram.count_probes(datagrams)}
        )

    def _check_manifest(self, offer: Offer, now_ns: int) -> None:
        manifest = self._download.manifest
        if (data := manifest.verified()) is None:
            self._revise(manifest.span, manifest.span, manifest.span, now_ns)
        else:
            self._enter(Phase.PLANNING)
            self._events.append(ManifestReceived(offer, data))

    def _collect_payloads(self, now_ns: int) -> None:
        arrived, damaged = self.payloads.poll_arrived(is_lossy=self._is_lossy)
        self._events += arrived
        if damaged:
            self._revise(damaged, damaged, damaged, now_ns)

    # The owner's steps.

    def start(self, now_ns: int, *, takes_drafts: bool = False) -> None:
        """Begin the wait for a station."""
        self._takes_drafts = takes_drafts
        self._liveness.note_control(now_ns)

    def use_trust(self, trust: Trust) -> None:
        """The owner has found the station's key. Call this before the first connection."""
        self._trust = trust

    def watch_decoding(self, watcher: Watcher | None) -> None:
        """Show it each packet that is decoded in this session. The emulator times and checks packets so."""
        self._download.holdings.watch(watcher)

    def handle_joined(self, buffer_size: int, now_ns: int, address: str = "", machine: bytes = b"") -> None:
        """The owner has joined the multicast group, with a socket that holds `buffer_size` bytes."""
        if self._enter(Phase.FETCHING):
            self._place = Place(buffer_size, address, machine)
            self._liveness.reset_multicast_timer(now_ns)
            self._announce(now_ns)

    def handle_store(self, store: Plan, now_ns: int, *, is_prefetch: bool = False) -> None:
        if self._enter(Phase.RECEIVING):
            self._download.use_store(store, is_prefetch=is_prefetch)
            self._announce(now_ns)

    def handle_no_store(self, now_ns: int) -> None:
        """In place of a store: the client wants none of the library."""
        self.handle_store(NoFiles(0, 1), now_ns)

    def handle_stream(self, now_ns: int) -> None:
        """In place of a store: the content is a pipe, and comes as payloads."""
        self._download.expect_pipe()
        self.handle_no_store(now_ns)

    def handle_news(self, news: News, now_ns: int) -> None:
        """Take what the store's thread has found."""
        holdings, packs = self._download.holdings, self._download.packs
        holdings.note_gained(news.gained)
        for result in news.packs:
            if packs and not packs.handle_result(result, is_lossy=self._is_lossy):
                holdings.distrust()
                self.drops["refused pack"] += 1
        self._owes_report = True
        if news.withdrawn:
            self._revise(news.withdrawn, news.wanted, news.wrong, now_ns)

    def _revise(self, withdrawn: Ranges, wanted: Ranges, wrong: Ranges, now_ns: int) -> None:
        """Cease to hold or want some packets, and want others. Those that are `wrong` have failed their hash."""
        if wrong:
            self._download.holdings.distrust()
            self.drops["failed checksum"] += len(wrong)
        self._download.holdings.revise(withdrawn, wanted)
        self._announce(now_ns)

    def take(self, count: int) -> None:
        """Confirm the oldest payloads that arrived in this session, now that the owner has them safe."""
        self.payloads.take(count)
        self._owes_report = True

    def upload(self, note: control.Upload) -> int:
        """Return the ticket that its `UploadEnded` will have. The client must have joined."""
        ticket = next(self._tickets)
        self.payloads.uploads.add(ticket, note)
        return ticket

    def note_failures(self, failed: Mapping[bytes, str]) -> None:
        """Name all paths that have failed in this session. The outcome tells the station of the first few."""
        self._completion.note_failures(failed)
        if self.offer and self.offer.second_manifest and self.phase in (Phase.FINISHING, Phase.STAYING):
            self._send_outcome()

    def note_fault(self, reason: str) -> None:
        """All has arrived, but acting on it has failed."""
        self._completion.note_fault(reason)

    def finish(self, error: str | None, now_ns: int) -> None:
        """Say that every file is on disk and every own one delivered, but for failures; or else fail with `error`."""
        if self.offer and not self.offer.second_manifest:  # Version 1 knows no partial success.
            error = error or self.shortfall
        if self.phase is Phase.SEARCHING:
            self._end(error)
        elif self._enter(Phase.FINISHING if error is None else Phase.FAILING):
            self.error = error
            self._completion.note_finished(now_ns)
            self._timer.restart(now_ns)

    def leave(self) -> None:
        if self.offer and self.phase is not Phase.ENDED:
            if self._completion.owes_outcome:
                self._send_outcome()
            self._control.send(control.Left(self.client, self.offer.session, self.payloads.taken))
        self._end(self.error)

    # The passing of time.

    def handle_timer(self, now_ns: int) -> None:
        """Call this after every other input too: it sends what they have made due."""
        self.payloads.release_settled()
        if self.phase.is_joined:
            self._control.send_due_notes(self._download, now_ns)
        is_due = now_ns >= self._timer.due_ns and self.phase is not Phase.ENDED
        self._owes_report |= self.payloads.owes_report
        if self.phase.listens and (self._owes_report or (is_due and now_ns >= self._unprompted_ns)):
            self._owes_report, self._unprompted_ns = False, now_ns + _RECENT_NS * self._owes_report
            self._control.send_report(self._download)
        if not is_due:
            return
        if now_ns - self._timer.due_ns > _STALL_NS:  # Its own process was held up, and datagrams may be unread.
            self._liveness.reset_multicast_timer(now_ns)
        self._timer.back_off(now_ns)
        self._download.reception.note_heartbeat()
        if self._completion.owes_outcome:
            self._send_outcome()
        if self.phase is Phase.FAILING:
            if now_ns - self._completion.finished_ns >= QUIET_NS:
                self._end(self.error)
            return
        if self.offer and self.phase.listens and self._liveness.has_multicast_stopped:
            self._fall_back_to_unicast(self.offer, now_ns)
        if not self.phase.listens or self._liveness.have_datagrams_stopped(now_ns):
            self._control.send(Hello(self.client, control.VERSION, self._takes_drafts, self.nonce, self.is_pinned))
            self._check_silence(now_ns)
        elif now_ns - max(self._completion.finished_ns, self._liveness.control_ns) > self.request.timeout_ns:
            self._enter(Phase.STAYING)  # If it was finishing, the broker has gone for good, but the files are here.

    def _fall_back_to_unicast(self, offer: Offer, now_ns: int) -> None:
        self._liveness.reset_multicast_timer(now_ns)
        self._events.append(MulticastStopped())
        if not self._download.needs_unicast:
            log.warning(_MULTICAST_ADVICE, printable(offer.group), offer.port)
            self._download.use_unicast(True)
            self._announce(now_ns)

    def _check_silence(self, now_ns: int) -> None:
        is_found = bool(self.offer or self.preparing)
        timeout_ns = max(self.request.timeout_ns, 0 if is_found else self.request.search_ns)
        has_files = self.phase in (Phase.FINISHING, Phase.STAYING)
        silent_ns = self._liveness.silent_ns(now_ns, counts_preparing=not has_files)
        # A station that has been found gets time to answer the hellos that begin after `QUIET_NS`.
        limit_ns = max(timeout_ns, 2 * QUIET_NS) if is_found else timeout_ns
        if not is_found and (error := self._liveness.key_error(now_ns, timeout_ns)):
            self._end(error)
        elif self.phase is Phase.FINISHING and not self._completion.expects_more and silent_ns >= QUIET_NS:
            self._enter(Phase.STAYING)
        elif not self.request.stay and silent_ns >= limit_ns:
            if self.phase is Phase.STAYING:
                self._end(None)
            elif self._needs_station:
                self.station_silent = True
                cause = "the station has been silent for" if is_found else "no station answered in"
                self._end(f"{cause} {timeout_ns / SECOND_NS:g} s")

    @property
    def _needs_station(self) -> bool:
        is_unanswered = self.phase in (Phase.SEARCHING, Phase.FINISHING) or bool(self.payloads.uploads.size)
        return is_unanswered or bool(self.missing) or self._download.is_pipe or self.is_in_draft

    # Changes of phase, and output.

    def _enter(self, phase: Phase) -> bool:
        """Return False for a step that comes too late, such as a store that was planned while the client failed."""
        if is_allowed := self.phase.leads_to(phase):
            self.phase = phase
        return is_allowed

    def _end(self, error: str | None) -> None:
        if self._enter(Phase.ENDED):
            self._abandon_uploads(error or "the client has ended")
            self.error = error

    def _abandon_uploads(self, cause: str) -> None:
        error = f"delivery is unconfirmed: {cause}"
        self._events += [UploadEnded(ticket, error) for ticket in self.payloads.uploads.tickets]

    def _announce(self, now_ns: int) -> None:
        assert self.offer
        self._control.send_announcement(self._download, self._place, has_manifest=self.phase.is_joined)
        if self.phase is Phase.FINISHING:
            self._timer.fire_now(now_ns)  # The station may have missed the outcome too.
        else:
            self._timer.defer_to_heartbeat(now_ns)

    def _send_outcome(self) -> None:
        self._control.send(self._completion.outcome(self.client, self._download.session, self.error))

    def poll_control(self) -> list[bytes]:
        messages = [*map(control.encode, self._control.poll())]
        if self.offer and Capabilities.of(self.offer.version).joins_fragments:
            messages = [part for message in messages for part in fragments.split(self.client, message)]
        return [self._trust.seal.seal_uplink(self.client, message) for message in messages]

    def poll_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def poll_deadline_ns(self) -> int | None:
        return None if self.phase is Phase.ENDED else self._timer.due_ns
