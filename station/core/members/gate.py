"""Whom the station waits for before it sends files, and for how long."""

from collections.abc import Collection, Sequence

from ....base.clock import SECOND_NS

# Once the wait is over, those who are here but still planning get this long to finish.
_PLANNING_NS_MAX = 5 * SECOND_NS


class Gate:
    def __init__(self, count: int = 1, names: Sequence[str] = ()) -> None:
        """It waits for all the `names`, and for `count` clients in all."""
        self.count, self.names = max(count, len(names)), list(names)
        self.due_ns: int | None = None
        """When the station will start without the absent ones, if ever."""
        self._lifted_ns: int | None = None

    @property
    def is_lifted(self) -> bool:
        return self._lifted_ns is not None

    def set_due(self, due_ns: int) -> None:
        self.due_ns = due_ns

    def lift(self, now_ns: int) -> None:
        """Wait for nobody more."""
        if self._lifted_ns is None:
            self._lifted_ns = now_ns

    def awaited(self, joined: Collection[str]) -> tuple[int, list[str]]:
        """How many have yet to come, and the names of those that have one."""
        names = [name for name in self.names if name not in joined]
        return max(self.count - len(joined), len(names)), names

    def near_name(self, name: str) -> str | None:
        """For a client that is not expected: a name that is, and differs only in letter case or by a domain."""
        host = name.partition(".")[0].casefold()
        near = (other for other in self.names if other.partition(".")[0].casefold() == host)
        return None if name in self.names else next(near, None)

    def is_met(self, joined: Collection[str], now_ns: int, *, is_anyone_planning: bool = False) -> bool:
        if self._lifted_ns is not None and (not is_anyone_planning or now_ns >= self._lifted_ns + _PLANNING_NS_MAX):
            return True
        return not self.awaited(joined)[0]

    def left_s(self, now_ns: int) -> float | None:
        return None if self.due_ns is None else max(self.due_ns - now_ns, 0) / SECOND_NS
