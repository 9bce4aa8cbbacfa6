"""Tells the clients that have come who is still awaited."""

from ....base.clock import MILLISECOND_NS
from ....transport.wire.control import AWAITED_MAX, Waiting
from ..control_queue import ControlQueue
from .member import Member
from .scheduling import Scheduler

# Each newcomer changes the news for all the others, so a large room hears it more rarely.
_GAP_NS_MIN, _GAP_NS_EACH = 500 * MILLISECOND_NS, 20 * MILLISECOND_NS


class WaitingNews:
    def __init__(self, scheduler: Scheduler, control_queue: ControlQueue) -> None:
        self._scheduler, self._control = scheduler, control_queue
        self._told: dict[Member, tuple[int, list[str]]] = {}
        self._due_ns = 0

    def handle_timer(self, now_ns: int) -> None:
        scheduler = self._scheduler
        if (scheduler.has_started and not self._told) or (not scheduler.has_started and now_ns < self._due_ns):
            return
        self._due_ns = now_ns + max(_GAP_NS_MIN, _GAP_NS_EACH * len(scheduler.present))
        news, left_s = scheduler.awaited, scheduler.gate.left_s(now_ns)
        members = [m for m in scheduler.present if m.profile.can.takes_progress and m.profile.has_manifest]
        for member in members:
            if self._told.get(member, (0, [])) != news:
                self._control.send(
                    Waiting(member.client, self._control.session, news[0], news[1][:AWAITED_MAX], left_s)
                )
        self._told = {} if scheduler.has_started else dict.fromkeys(members, news)
