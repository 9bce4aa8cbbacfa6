"""The station's protocol, with no socket and no clock: who is served, and what each client is told."""

from dataclasses import asdict, dataclass

from blake3 import blake3

from ..codec.batch import Slices
from ..codec.errors import InputError, MalformedError
from ..codec.ranges import Ranges
from ..transport import control, datagram
from ..transport.control import (
    Announcement,
    Farewell,
    Hello,
    Left,
    Notes,
    Notices,
    Offer,
    Outcome,
    Query,
    Report,
    Vanished,
)
from ..transport.pacing import MILLISECOND_NS, SECOND_NS, Allowance
from ..transport.sealing import Seal, WrongKeyError
from .post import Post
from .roster import SILENCE_NS_MAX, Member, RefusedError, Roster, State, log
from .summary import StationSummary, continued, summarise
from .transmitter import Schedule, Source, Transmitter

_STALL_NS = SECOND_NS
_CHECK_NS = 250 * MILLISECOND_NS
_MANIFEST_HOLD_NS = 2 * SECOND_NS
_IDLE_NS_MAX = 60 * SECOND_NS
_WARNING_NS = 10 * SECOND_NS
_SLOW_LOSS = 0.6
_NOTICES_MAX = 1 << 20


@dataclass(frozen=True)
class Identity:
    """One run of a station, and where its datagrams go. `session` and `salt` are random."""

    session: int
    salt: bytes
    address: str
    group: str
    port: int


class StationCore:
    def __init__(
        self, source: Source, schedule: Schedule, identity: Identity, seal: Seal, previous: "StationCore | None" = None
    ) -> None:
        """A session that follows a `previous` one carries its counts on."""
        self._source, self._wait, self._session, self._seal = source, schedule.wait, identity.session, seal
        self._offer_fields = (
            identity.session, identity.address, identity.group, identity.port, source.packet_size,
            source.packet_count, len(source.manifest), blake3(source.manifest).digest(), identity.salt,
        )  # fmt: skip
        self._library, self._roster = Ranges.span(0, source.packet_count), Roster()
        self.post = Post(self._roster, source.packet_size, source.packet_count, schedule.hold_ns)
        self._transmitter = Transmitter(source, self.post, schedule, self._session, seal.for_datagrams(identity.salt))
        self._outbox: list[control.Downlink | tuple[int, bytes]] = []
        self._present: list[Member] = []
        self._benched: list[Member] = []
        self.has_started = self._serves_manifest = False
        self._check_ns = self._first_join_ns = self._warn_ns = self._malformed = 0
        self._strangers, self._queries, self._probings = Allowance(1000, 5000), Allowance(10, 20), Allowance(1, 3)
        self._max_clique, self._probes = schedule.max_clique, Slices.of([])
        self._before = previous.summary() if previous else None
        if previous and previous.has_started:
            self._wait = 1

    @property
    def is_finished(self) -> bool:
        """Whether the awaited clients have come, every client has ended, and no payload is on its way."""
        return self.has_started and not self.post.count and all(member.has_ended for member in self._roster)

    @property
    def is_busy(self) -> bool:
        """Whether any client is in the middle of something."""
        return bool(self.post.count) or any(not member.has_ended for member in self._present)

    def handle_control(self, data: bytes, now_ns: int) -> None:
        try:
            self._dispatch(control.parse_uplink(self._seal.open_uplink(data)), now_ns)
        except MalformedError as error:
            self._malformed += 1
            if isinstance(error, WrongKeyError):
                self._outbox.append((error.client, error.answer))
            if now_ns >= self._warn_ns:
                self._warn_ns = now_ns + _WARNING_NS
                log.warning("Dropped a control message: %s", error)

    def _dispatch(self, message: control.Uplink, now_ns: int) -> None:
        member = self._roster.find(message.client)
        if member and not (member.announcements if isinstance(message, Announcement) else member.messages).permits(
            now_ns
        ):
            self._expel(member, "it sends too many messages", now_ns)
        elif isinstance(message, Query):
            self._handle_query(message, now_ns)
        elif isinstance(message, Vanished):
            if member and member.state not in (State.GONE, State.ABSENT):
                if not member.is_done:
                    log.warning("%s has lost its connection", member.name)
                member.state = State.ABSENT
                self._regroup(now_ns)
        elif isinstance(message, Hello) or message.session != self._session:
            self._offer(message.client, now_ns)
        elif isinstance(message, Announcement):
            self._handle_announcement(member, message, now_ns)
        elif member is None:
            self._offer(message.client, now_ns)
        elif isinstance(message, Report):
            self._handle_report(member, message, now_ns)
        elif isinstance(message, Outcome):
            self._handle_outcome(member, message.error, now_ns)
        elif member.state is State.GONE:
            return
        elif isinstance(message, Notes):
            member.has_had_payloads = True
            self.post.handle_notes(member, message, now_ns, has_started=self.has_started)
        elif isinstance(message, Left):
            self.post.handle_taken(member, message.taken)
            if member.has_finished and not member.is_done and not self.post.expects(member):
                member.succeed()
            self._remove(member, "it left", now_ns)

    def _offer(self, client: int, now_ns: int) -> None:
        if self._roster.find(client) or self._strangers.permits(now_ns):
            self._outbox.append(Offer(client, *self._offer_fields))

    def _handle_query(self, query: Query, now_ns: int) -> None:
        if self._queries.permits(now_ns):
            self._outbox.append(control.Status(query.client, self._session, asdict(self.summary())))
        if query.probe == self._session and self._probings.permits(now_ns):
            terms_size = datagram.TERM_SIZE * self._max_clique
            self._probes = datagram.probes(
                datagram.HEADER_SIZE + terms_size + self._source.packet_size + datagram.SEAL_SIZE
            )

    def _expel(self, member: Member, cause: str, now_ns: int) -> None:
        if member.state is not State.GONE:
            member.is_done, member.is_expelled = False, True
            self._outbox.append(
                control.Refusal(member.client, self._session, f"the station gave this client up: {cause}")
            )
            self._remove(member, cause, now_ns)

    def _handle_announcement(self, member: Member | None, message: Announcement, now_ns: int) -> None:
        if member and message.number <= member.number:
            return
        if max(message.wants.stop, message.asked.stop) > self.post.next_packet or message.wants & message.holds:
            raise MalformedError("an announcement names impossible packets")
        if not len(self._roster):
            self._first_join_ns = now_ns
        previous = self._roster.named(message.name)
        try:
            control.check_name(message.name)
            # Payloads that were given up on cannot be taken up again, but files can.
            if (
                member
                and member.state is State.GONE
                and (member.is_expelled or member.has_had_payloads or len(member.notices))
            ):
                raise RefusedError(f"the station gave this client up: {member.error or 'it was silent'}")
            if member is None and not self._strangers.permits(now_ns):
                return
            member = member or self._roster.admit(message.client, message.name, now_ns)
        except (InputError, RefusedError) as refusal:
            self._outbox.append(control.Refusal(message.client, self._session, str(refusal)))
            return
        if member:
            if (
                previous
                and previous is not member
                and previous.name == member.name
                and previous.state is not State.GONE
            ):
                previous.state = State.GONE
                self.post.handle_gone(previous, control.RESTARTED)
            member.heard_ns = now_ns
            member.gained_ns = member.gained_ns or now_ns
            member.announce(message, self._library)
            member.notices.confirm(message.noticed, now_ns)
            self.post.handle_announced(member, message.noticed)
            self._regroup(now_ns)

    def _handle_report(self, member: Member, message: Report, now_ns: int) -> None:
        transmitter = self._transmitter
        if message.number <= member.number:
            return
        member.heard_ns = now_ns
        if message.number > member.number + 1 or member.state in (State.ABSENT, State.GONE):
            self._offer(member.client, now_ns)  # Something was missed, so ask for everything again.
            return
        if message.seen > transmitter.flight.sequence or message.noticed > member.notices.confirmed + len(
            member.notices
        ):
            raise MalformedError("a report names what was never sent")
        advanced, had_files = message.seen > member.seen, self._lacks_files(member)
        self.post.handle_taken(member, message.taken)
        member.report(message, 1 / (2 * len(transmitter.followed) + 2), now_ns)
        if len(member.holds.edges) + len(member.wants.edges) > 2 * control.EDGES_MAX:
            self._expel(member, "its packets are too scattered", now_ns)
            return
        member.notices.confirm(message.noticed, now_ns)
        if len(member.notices):
            self.post.touched.add(member)
        transmitter.handle_report(member, message, now_ns)
        if member.state is State.STALLED and advanced and member.seen >= transmitter.flight.settled:
            log.info("%s is back", member.name)
            member.revive()
            self._regroup(now_ns)
        elif self._is_straggler(member):
            log.warning(
                "%s loses %.0f%% at this rate; it will be served after the others",
                member.name,
                100 * member.recent_loss,
            )
            member.is_slow = True
            self._regroup(now_ns)
        elif self._benched and had_files and not self._lacks_files(member):
            self._regroup(now_ns)
        self._dismiss(member, now_ns)

    def _lacks_files(self, member: Member) -> bool:
        return bool(member.lacks) and member.lacks.edges[0] < self._source.packet_count

    def _is_straggler(self, member: Member) -> bool:
        if member.is_slow or member.recent_loss < _SLOW_LOSS or not self._lacks_files(member):
            return False
        return any(m.datagrams and 2 * m.recent_loss < member.recent_loss for m in self._present if m.is_listening)

    def _handle_outcome(self, member: Member, error: str | None, now_ns: int) -> None:
        if error is not None or member.is_done:
            self._outbox.append(Farewell(member.client, self._session))
            if error is not None and member.state is not State.GONE:
                member.is_done = False
                self._remove(member, error, now_ns)
            return
        if not member.has_finished:
            member.has_finished, member.sends_to = True, frozenset()
            member.update(member.wants - self._library, member.holds)
            self._regroup(now_ns)
        self._dismiss(member, now_ns)
        if not member.is_done:
            self._outbox.append(Notices(member.client, self._session, 0, self.post.poll_noted(member)[0], []))

    def _dismiss(self, member: Member, now_ns: int) -> None:
        """A client that has its files may go, once nobody is still to send it anything."""
        if not member.has_finished or member.is_done or not self.has_started or self.post.expects(member):
            return
        if not any(member.name in other.sends_to for other in self._present):
            member.succeed()
            self._outbox.append(Farewell(member.client, self._session))

    def _remove(self, member: Member, cause: str, now_ns: int) -> None:
        member.go(cause)
        self.post.handle_gone(member, member.error or cause)
        self._regroup(now_ns)

    def _regroup(self, now_ns: int) -> None:
        """Take note of a client that has come, gone or changed its mind."""
        roster = self._roster
        self.has_started |= sum(member.has_manifest or member.has_ended for member in roster) >= self._wait
        # Clients that start together share one sending of the manifest.
        self._serves_manifest |= len(roster) >= self._wait or now_ns >= self._first_join_ns + _MANIFEST_HOLD_NS
        self._present = [member for member in roster if member.state is not State.GONE]
        served = [
            m
            for m in self._present
            if m.is_listening and (self.has_started if m.has_manifest else self._serves_manifest)
        ]
        has_quick = any(self._lacks_files(m) and not m.is_slow and not m.is_prefetching for m in served)
        self._benched = [m for m in self._present if m.is_slow and has_quick and self._lacks_files(m)]
        self.post.retry_stuck(now_ns, has_started=self.has_started)
        self._transmitter.serve([member for member in served if member not in self._benched], now_ns)
        for member in self._present:
            self._dismiss(member, now_ns)

    def _check_clients(self, now_ns: int) -> None:
        self._check_ns = now_ns + _CHECK_NS
        for member in self._benched:
            member.excused_ns = now_ns  # The others' traffic may be crowding out its connection.
        for member in self._present:
            if not self._is_served(member):
                member.gained_ns = now_ns
            if now_ns - member.gained_ns > _IDLE_NS_MAX:
                self._expel(member, f"it has gained nothing for {_IDLE_NS_MAX // SECOND_NS} s", now_ns)
            elif now_ns - max(member.heard_ns, member.excused_ns) > SILENCE_NS_MAX:
                self._remove(member, f"nothing was heard from it for {SILENCE_NS_MAX // SECOND_NS} s", now_ns)
            elif len(member.notices) > _NOTICES_MAX:
                self._expel(member, "it does not confirm what it is told", now_ns)
            elif len(member.notices):
                self.post.touched.add(member)
        self.post.retry_stuck(now_ns, has_started=self.has_started)
        lags_ns = {member: self._transmitter.lag_ns(member, now_ns) for member in self._transmitter.followed}
        # When most are late, the broker or the station is busy, and no client is to blame.
        usual_ns = sorted(lags_ns.values())[(len(lags_ns) - 1) // 2] if lags_ns else 0
        stalled = [m for m, lag_ns in lags_ns.items() if lag_ns > _STALL_NS + 2 * min(max(usual_ns, 0), _STALL_NS)]
        for member in stalled:
            log.warning("%s reports no progress; going on without it until it does", member.name)
            member.state = State.STALLED
        if stalled or not self._serves_manifest:
            self._regroup(now_ns)

    def _is_served(self, member: Member) -> bool:
        is_waiting = member.is_prefetching or member in self._benched or not self.has_started
        return bool(member.lacks) and not is_waiting and member.state is not State.ABSENT

    def close(self, now_ns: int, *, is_final: bool = True) -> None:
        """Tell the clients, and fail the payloads that are still on their way."""
        for member in self._present:
            self.post.handle_gone(member, "the station has closed")
        self._send_notices(now_ns)
        self._outbox += [control.Closed(member.client, self._session, is_final) for member in self._present]

    def _send_notices(self, now_ns: int) -> None:
        post = self.post
        if not post.touched:
            return
        touched, post.touched = sorted(post.touched, key=lambda member: member.client), set()
        if sum(map(post.apply_wants, touched)):
            self._transmitter.note_wants(now_ns)
        for member in (member for member in touched if member.state not in (State.GONE, State.ABSENT)):
            (noted, is_news), (first, notices) = post.poll_noted(member), member.notices.poll(now_ns)
            member.has_had_payloads |= bool(notices)
            while notices or is_news:
                self._outbox.append(Notices(member.client, self._session, first, noted, notices))
                is_news, (first, notices) = False, member.notices.poll(now_ns)

    def poll_control(self, now_ns: int) -> list[tuple[int, bytes]]:
        """The messages to publish, each with the client that it is for. Call this after every other input."""
        self._send_notices(now_ns)
        outbox, self._outbox = self._outbox, []
        return [
            item
            if isinstance(item, tuple)
            else (item.client, self._seal.seal_downlink(item.client, control.encode(item)))
            for item in outbox
        ]

    def poll_datagrams(self, now_ns: int) -> Slices | None:
        """The next burst, if one is due. Call `handle_sent` once it has left."""
        if self._present and now_ns >= self._check_ns:
            self._check_clients(now_ns)
        self._send_notices(now_ns)
        if self._probes:
            probes, self._probes = self._probes, Slices.of([])
            return probes
        if not self._present or not (datagrams := self._transmitter.poll_datagrams(now_ns)):
            return None
        for member in self._present:
            # One that is not served gets only the lone datagrams, which show that the station is alive.
            if member.needs_unicast and (member in self._transmitter.followed or len(datagrams) == 1):
                copies, size = [datagrams[index] for index in range(len(datagrams))], control.LIST_SIZE_MAX
                for start in range(0, len(copies), size):
                    self._outbox.append(control.Datagrams(member.client, self._session, copies[start : start + size]))
        return datagrams

    def handle_sent(self, now_ns: int) -> None:
        self._transmitter.flight.note_sent(now_ns)

    def poll_deadline_ns(self) -> int | None:
        """When `poll_datagrams` next has something to do, unless another input comes first."""
        return min(self._check_ns, self._transmitter.poll_deadline_ns()) if self._present else None

    def summary(self) -> StationSummary:
        summary = summarise(list(self._roster), self._source, self._transmitter, self._malformed)
        return continued(self._before, summary) if self._before else summary
