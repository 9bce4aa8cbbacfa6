"""A numbered stream of items over control messages, which may be lost while a broker is away."""

from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import Generic, TypeVar

from .control import LIST_SIZE_MAX
from .pacing import SECOND_NS

_T = TypeVar("_T")

# Reports share the connection, and must not wait behind more than this.
_UNCONFIRMED_SIZE_MAX = 1 << 20
_ITEM_SIZE = 32
_RETRY_NS_MIN, _RETRY_NS_MAX = SECOND_NS, 16 * SECOND_NS


class Outgoing(Generic[_T]):
    """Items are sent in order, and again from the first unconfirmed one if that takes too long."""

    def __init__(self) -> None:
        self._items: deque[tuple[_T, int]] = deque()
        self.confirmed = self._sent = self._sent_size = self._since_ns = 0
        self._retry_ns = _RETRY_NS_MIN

    def __len__(self) -> int:
        return len(self._items)

    @property
    def count(self) -> int:
        """All the items so far, confirmed or not."""
        return self.confirmed + len(self._items)

    def append(self, item: _T, size: int = 0) -> int:
        """Return the item's number."""
        self._items.append((item, size + _ITEM_SIZE))
        return self.count - 1

    def confirm(self, count: int, now_ns: int) -> None:
        for _ in range(min(count - self.confirmed, len(self._items))):
            _, size = self._items.popleft()
            self.confirmed += 1
            if self._sent:
                self._sent, self._sent_size = self._sent - 1, self._sent_size - size
            self._since_ns, self._retry_ns = now_ns, _RETRY_NS_MIN

    def rewind(self) -> None:
        self._sent = self._sent_size = 0

    def poll(self, now_ns: int) -> tuple[int, list[_T]]:
        """The items to send now, if any, and the number of the first."""
        if self._sent and now_ns - self._since_ns >= self._retry_ns + self._sent_size * 1000:
            self._retry_ns = min(2 * self._retry_ns, _RETRY_NS_MAX)
            self.rewind()
        if not self._sent:
            self._since_ns = now_ns
        first, items = self.confirmed + self._sent, []
        if self._sent < len(self._items):
            for item, size in islice(self._items, self._sent, self._sent + LIST_SIZE_MAX):
                if self._sent_size >= _UNCONFIRMED_SIZE_MAX:
                    break
                items.append(item)
                self._sent_size += size
        self._sent += len(items)
        return first, items


def fresh(read: int, first: int, items: Sequence[_T]) -> Sequence[_T]:
    """Those of the items numbered from `first` that follow the `read` ones directly."""
    return items[read - first :] if first <= read else []
