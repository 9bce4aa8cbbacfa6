"""Finds the largest datagram that reaches every client, where a path silently drops those of the station's size.

When a client gets little or nothing by multicast, the station sends probes of the sizes that networks commonly allow.
Each client reports the largest datagram that it has seen. If that is one of the smaller probes, a session with
smaller packets can keep the client on multicast.
"""

from ....base.arrays import Slices
from ....base.clock import MILLISECOND_NS, SECOND_NS
from ....transport.wire import datagram
from ....transport.wire.control import Report
from ..members.member import Member

# Jumbo frames, Ethernet, PPPoE, GRE, VXLAN, WireGuard and other tunnels, and the least of IPv6 and of IPv4.
_MTUS = (8192, 4000, 2000, 1500, 1492, 1476, 1450, 1420, 1400, 1360, 1280, 1024, 576)
# Enough rounds that random loss cannot hide a size.
_ROUNDS = 5
_ROUND_NS = 30 * MILLISECOND_NS
_ANSWER_NS = 200 * MILLISECOND_NS
_REST_NS = 10 * SECOND_NS
# A link that is merely narrow or noisy still passes some full datagrams.
_LOSS_MIN = 0.9


class Sizer:
    """Sends the probes, and concludes from the reports how large a datagram may be."""

    def __init__(self, full_size: int, *, is_ipv6: bool) -> None:
        self._full_size = full_size
        overhead = datagram.IP_OVERHEAD + (datagram.IPV6_EXTRA if is_ipv6 else 0)
        sizes = [mtu - overhead for mtu in _MTUS]
        self._sizes = [full_size, *(size for size in sizes if size < full_size)]
        self._rounds_left = self._due_ns = 0
        self._probed_ns: dict[Member, int] = {}
        self._reached: set[Member] = set()
        """Those that have gained packets since they were probed. A full queue also lets only small probes in."""
        self.smaller_size: int | None = None
        """What datagrams should be cut to, once that is known."""

    def handle_report(self, member: Member, report: Report, now_ns: int) -> None:
        if report.gained and not member.profile.needs_unicast:
            self._reached.add(member)
        is_cut_off = member.profile.needs_unicast or member.feedback.recent_loss > _LOSS_MIN
        if not (is_cut_off and member.profile.can.reports_datagram_size):
            return
        if now_ns - self._probed_ns.get(member, -_REST_NS) >= _REST_NS:
            self._probed_ns = {other: at_ns for other, at_ns in self._probed_ns.items() if now_ns - at_ns < _REST_NS}
            self._probed_ns[member] = now_ns
            self._reached = self._reached.intersection(self._probed_ns) - {member}
            self._rounds_left = _ROUNDS
            return
        is_answered = not self._rounds_left and now_ns >= self._due_ns + _ANSWER_NS
        if is_answered and report.largest_size in self._sizes[1:] and member not in self._reached:
            self.smaller_size = min(report.largest_size, self.smaller_size or report.largest_size)
            member.mark_narrow()

    def poll_probes(self, now_ns: int) -> Slices | None:
        if not self._rounds_left or now_ns < self._due_ns:
            return None
        self._rounds_left -= 1
        self._due_ns = now_ns + _ROUND_NS
        # The smallest first: the kernel batches a datagram only with larger ones before it, and refuses a batch whole.
        return Slices.of([datagram.PROBE.ljust(size, b"\0") for size in reversed(self._sizes)])

    def poll_deadlines_ns(self) -> list[int]:
        return [self._due_ns] if self._rounds_left else []
