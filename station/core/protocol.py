"""The station's protocol, with no socket and no clock: who is served, and what each client is told."""

from collections.abc import Set
from dataclasses import asdict, replace

import msgspec

from ...base.errors import InputError, MalformedError
from ...base.ranges import Ranges
from ...base.text import listed
from ...codec.batch import Slices
from ...transport import control, datagram
from ...transport.control import Announcement, Farewell, Hello, Left, Notes, Outcome, Query, Report, Vanished
from ...transport.pacing import MILLISECOND_NS, Allowance
from ...transport.sealing import Seal, WrongKeyError
from .admission import Admission, Identity, offer_of
from .log import log
from .member import Member, State
from .payloads import PayloadRouter
from .pipe_group import TOO_LATE, PipeGroup
from .roster import RefusedError, Roster
from .scheduling import Scheduler, why_expel, why_remove
from .summary import StationSummary, continued, summarise
from .transmitter import Schedule, Source, Transmitter

_CHECK_NS = 250 * MILLISECOND_NS


class StationCore:
    def __init__(
        self, source: Source, schedule: Schedule, identity: Identity, seal: Seal, previous: "StationCore | None" = None
    ) -> None:
        """A session that follows a `previous` one carries its counts on."""
        self._source, self._session, self._seal = source, identity.session, seal
        self._offer = offer_of(source, identity)
        self.admission: Admission = previous.admission if previous else Admission()
        self._library = Ranges.span(0, source.packet_count)
        self._roster = Roster()
        wait = 1 if previous and previous.has_started else schedule.wait
        self._scheduler = Scheduler(self._roster, wait, source.packet_count)
        self.payloads = PayloadRouter(self._roster, source.packet_size, source.packet_count, schedule.hold_ns)
        self._transmitter = Transmitter(
            source, self.payloads, schedule, self._session, seal.for_datagrams(identity.salt)
        )
        self.pipe_group = PipeGroup(self.payloads) if source.is_stream else None
        self.doubted: set[bytes] = set()
        """The files that clients have found not to match the manifest. The owner empties this."""
        self._outbox: list[tuple[int, bytes]] = []
        self._check_ns = self._malformed = 0
        self._strangers = Allowance(1000, 5000)
        self._queries = Allowance(10, 20)
        self._probings = Allowance(1, 3)
        self._warnings = Allowance(0.1, 1)
        self._refusals = Allowance(1, 20)
        self._probe_size = datagram.size_for(source.packet_size, schedule.max_clique)
        self._owes_probes = False
        self._before = previous.summary() if previous else None

    @property
    def has_started(self) -> bool:
        """Whether the awaited clients have come."""
        return self._scheduler.has_started

    @property
    def is_finished(self) -> bool:
        """Whether the awaited clients have come, every client has ended, and no payload is on its way."""
        return self.has_started and not self.payloads.count and all(member.has_ended for member in self._roster.clients)

    @property
    def is_busy(self) -> bool:
        """Whether any client is in the middle of something."""
        return bool(self.payloads.count) or any(not member.has_ended for member in self._scheduler.present)

    def handle_control(self, data: bytes, now_ns: int) -> None:
        try:
            self._dispatch(control.parse_uplink(self._seal.open_uplink(data)), now_ns)
        except MalformedError as error:
            self._malformed += 1
            if isinstance(error, WrongKeyError):
                self._outbox.append((error.client, error.answer))
            if self._warnings.permits(now_ns):
                log.warning("Dropped a control message: %s", error)

    def _dispatch(self, message: control.Uplink, now_ns: int) -> None:
        member = self._roster.find(message.client)
        if member and not member.may_send(message, now_ns):
            self._expel(member, "it sends too many messages", now_ns)
        elif isinstance(message, Query):
            self._handle_query(message, now_ns)
        elif isinstance(message, Vanished):
            if member and member.is_connected:
                member.mark_absent()
                self._reschedule(now_ns)
        elif isinstance(message, Hello) or message.session != self._session:
            self._send_offer(message.client, now_ns, message.version if isinstance(message, Hello) else 1)
        elif isinstance(message, Announcement):
            self._handle_announcement(member, message, now_ns)
        elif member is None:
            self._send_offer(message.client, now_ns)
        elif isinstance(message, Report):
            self._handle_report(member, message, now_ns)
        elif isinstance(message, Outcome):
            self._handle_outcome(member, message, now_ns)
        elif member.state is State.GONE:
            return
        elif isinstance(message, Notes):
            member.note_payload_traffic()
            self.payloads.handle_notes(member, message, now_ns, has_started=self.has_started)
        elif isinstance(message, Left):
            self.payloads.handle_taken(member, message.taken)
            if member.has_finished and not member.is_done and not self.payloads.expects(member):
                member.mark_done()
            self._remove(member, "it left", now_ns)

    def _send_offer(self, client: int, now_ns: int, version: int = 1) -> None:
        is_member = self._roster.find(client) is not None
        if not is_member and not self._strangers.permits(now_ns):
            return
        if is_member or self.admission.lets_in(client, now_ns):
            self._tell(msgspec.structs.replace(self._offer, client=client))
        else:
            self._tell(*self.admission.excuse(client, version))

    def admit(self, clients: Set[int], now_ns: int) -> None:
        """What is served is known to be current for these, who wait for admission."""
        self.admission.admit(clients, now_ns)
        self._tell(*(msgspec.structs.replace(self._offer, client=client) for client in sorted(clients)))

    def _handle_query(self, query: Query, now_ns: int) -> None:
        if self._queries.permits(now_ns):
            summary = self.summary()
            brief = replace(summary, skipped=summary.skipped[: control.SKIPPED_MAX])
            self._tell(control.Status(query.client, self._session, asdict(brief)))
        if query.probe == self._session and self._probings.permits(now_ns):
            self._owes_probes = True

    def _expel(self, member: Member, cause: str, now_ns: int) -> None:
        if member.state is not State.GONE:
            member.mark_failed(is_expelled=True)
            self._tell(control.Refusal(member.client, self._session, f"the station gave this client up: {cause}"))
            self._remove(member, cause, now_ns)

    def _handle_announcement(self, member: Member | None, message: Announcement, now_ns: int) -> None:
        if member and message.number <= member.number:
            return
        if max(message.wants.stop, message.asked.stop) > self.payloads.next_packet or message.wants & message.holds:
            raise MalformedError("an announcement names impossible packets")
        previous = self._roster.named(message.name)
        try:
            control.check_name(message.name)
            if member and not member.may_return:
                raise RefusedError(f"the station gave this client up: {member.error or 'it was silent'}")
            if member is None:
                self._check_newcomer(message, previous, now_ns)
            if member is None and self._strangers.permits(now_ns):
                member = self._roster.add(message.client, message.name, now_ns)
                if member and previous and previous.state is not State.GONE:
                    previous.mark_replaced()
                    self.payloads.handle_gone(previous, "it restarted", has_restarted=True)
        except (InputError, RefusedError) as refusal:
            self._tell(control.Refusal(message.client, self._session, str(refusal)))
            return
        if member:
            is_joining = message.has_manifest and not member.profile.has_manifest and not message.is_visitor
            member.handle_announcement(message, self._library, now_ns)
            if is_joining:
                self._scheduler.log_join(member)
                self._warn_of_losses(member)
            self.payloads.handle_announced(member, message.noticed)
            self._reschedule(now_ns)

    def _check_newcomer(self, message: Announcement, previous: Member | None, now_ns: int) -> None:
        """Raises RefusedError if it wants what cannot be given to it."""
        legacy, cause = self._source.legacy, None
        if message.version < control.VERSION and legacy and legacy.obstacle:
            cause = f"the station serves {legacy.obstacle}, which xorcast 0.1 cannot receive; upgrade this client"
        elif self.pipe_group and self.pipe_group.has_begun and not message.is_visitor:
            cause = TOO_LATE
        if cause and message.patterns is not None:
            if self._refusals.permits(now_ns):
                log.warning("Refused %s: %s", message.name, cause)
            if previous and previous.state is State.ABSENT:
                self._remove(previous, "it restarted", now_ns)
            raise RefusedError(cause)

    def _warn_of_losses(self, member: Member) -> None:
        legacy = self._source.legacy
        if member.profile.version < control.VERSION and member.profile.wants_files and legacy and legacy.losses:
            log.warning("%s runs xorcast 0.1, so it will get no %s", member.name, listed(legacy.losses, None))

    def _handle_report(self, member: Member, message: Report, now_ns: int) -> None:
        transmitter, scheduler = self._transmitter, self._scheduler
        if message.number <= member.number:
            return
        member.liveness.note_report(now_ns)
        if message.number > member.number + 1 or not member.is_connected:
            self._send_offer(member.client, now_ns)  # Something was missed, so ask for everything again.
            return
        if message.seen > transmitter.flight.sequence or message.noticed > member.notices.count:
            raise MalformedError("a report names what was never sent")
        advanced = message.seen > member.feedback.seen
        had_files = scheduler.lacks_files(member)
        self.payloads.handle_taken(member, message.taken)
        member.handle_report(message, 1 / (2 * len(transmitter.followed) + 2), now_ns)
        if member.inventory.is_too_scattered:
            self._expel(member, "its packets are too scattered", now_ns)
            return
        if len(member.notices):
            self.payloads.touched.add(member)
        transmitter.handle_report(member, message, now_ns)
        has_completed = had_files and not scheduler.lacks_files(member)
        if member.state is State.STALLED and advanced and member.feedback.seen >= transmitter.flight.settled:
            log.info("%s is back", member.name)
            member.resume()
            self._reschedule(now_ns)
        elif scheduler.mark_if_slow(member) or (scheduler.paused and has_completed):
            self._reschedule(now_ns)
        self._dismiss(member)

    def _handle_outcome(self, member: Member, message: Outcome, now_ns: int) -> None:
        error = None if message.is_partial else message.error
        if member.state is not State.GONE:
            self.doubted.update(member.failures.handle_outcome(message, self._source.unserved))
        if error is not None or member.is_done:
            self._tell(Farewell(member.client, self._session))
            if error is not None and member.state is not State.GONE:
                member.mark_failed()
                self._remove(member, error, now_ns)
            return
        if not member.has_finished:
            member.mark_finished(self._library)
            self._reschedule(now_ns)
        self._dismiss(member)
        if not member.is_done:
            self._tell(self.payloads.empty_notices(member, self._session))

    def _dismiss(self, member: Member) -> None:
        """A client that has its files may go, once nobody is still to send it anything."""
        if not member.has_finished or member.is_done or self.payloads.expects(member):
            return
        is_awaited = any(member.name in other.sends_to for other in self._scheduler.present)
        if member.profile.is_visitor or (self.has_started and not is_awaited):
            member.mark_done()
            self._tell(Farewell(member.client, self._session))

    def _remove(self, member: Member, cause: str, now_ns: int) -> None:
        member.mark_gone(cause)
        self.payloads.handle_gone(member, member.error or cause)
        self._reschedule(now_ns)

    def _reschedule(self, now_ns: int) -> None:
        served = self._scheduler.reschedule(now_ns)
        self.payloads.retry_stuck(now_ns, has_started=self.has_started)
        self._transmitter.serve(served, now_ns)
        for member in self._scheduler.present:
            self._dismiss(member)
        self._start_pipe(now_ns)

    def _start_pipe(self, now_ns: int) -> None:
        if self.pipe_group and self.has_started:
            for member in self.pipe_group.gather(self._scheduler.present, now_ns):
                self._expel(member, TOO_LATE, now_ns)

    def _check_clients(self, now_ns: int) -> None:
        scheduler = self._scheduler
        self._check_ns = now_ns + _CHECK_NS
        scheduler.reset_waiting_timers(now_ns)
        for member in self._scheduler.present:
            if cause := why_expel(member, now_ns):
                self._expel(member, cause, now_ns)
            elif cause := why_remove(member, now_ns):
                self._remove(member, cause, now_ns)
            elif len(member.notices):
                self.payloads.touched.add(member)
        self.payloads.retry_stuck(now_ns, has_started=self.has_started)
        lags_ns = {member: self._transmitter.lag_ns(member, now_ns) for member in self._transmitter.followed}
        self._start_pipe(now_ns)
        if scheduler.mark_stalled(lags_ns) or not scheduler.serves_manifest:
            self._reschedule(now_ns)

    def close(self, now_ns: int, *, is_final: bool = True) -> None:
        """Tell the clients, and fail the payloads that are still on their way."""
        for member in self._scheduler.present:
            self.payloads.handle_gone(member, "the station has closed")
        self._tell(*self.payloads.poll_notices(self._session, now_ns))
        self._tell(*(control.Closed(member.client, self._session, is_final) for member in self._scheduler.present))

    def _tell(self, *messages: control.Downlink) -> None:
        for message in messages:
            self._outbox.append((message.client, self._seal.seal_downlink(message.client, control.encode(message))))

    def _take_up_payloads(self, now_ns: int) -> None:
        if self.payloads.apply_wants():
            self._transmitter.note_wants(now_ns)

    def poll_control(self, now_ns: int) -> list[tuple[int, bytes]]:
        """The messages to publish, each with the client that it is for. Call this after every other input."""
        self._take_up_payloads(now_ns)
        self._tell(*self.payloads.poll_notices(self._session, now_ns))
        outbox, self._outbox = self._outbox, []
        return outbox

    def poll_datagrams(self, now_ns: int) -> Slices | None:
        """The next burst, if one is due. Call `handle_sent` once it has left."""
        if self._scheduler.present and now_ns >= self._check_ns:
            self._check_clients(now_ns)
        self._take_up_payloads(now_ns)
        if self._owes_probes:
            self._owes_probes = False
            return datagram.probes(self._probe_size)
        if not self._scheduler.present or not (datagrams := self._transmitter.poll_datagrams(now_ns)):
            return None
        for member in self._scheduler.present:
            # One that is not served gets only the lone datagrams, which show that the station is alive.
            if member.profile.needs_unicast and (member in self._transmitter.followed or len(datagrams) == 1):
                copies = [datagrams[index] for index in range(len(datagrams))]
                size = control.LIST_SIZE_MAX
                for start in range(0, len(copies), size):
                    self._tell(control.Datagrams(member.client, self._session, copies[start : start + size]))
        return datagrams

    def handle_sent(self, now_ns: int) -> None:
        self._transmitter.flight.note_sent(now_ns)

    def poll_deadline_ns(self) -> int | None:
        """When `poll_datagrams` next has something to do, unless another input comes first."""
        return min(self._check_ns, self._transmitter.poll_deadline_ns()) if self._scheduler.present else None

    def summary(self) -> StationSummary:
        summary = summarise(self._roster.clients, self._source, self._transmitter, self.pipe_group, self._malformed)
        return continued(self._before, summary) if self._before else summary
