"""The payloads that a program has yet to read. While they fill their room, the station is not told of more."""

from collections import deque

from ..core.events import Payload

_SIZE_MAX, _COUNT_MAX = 64 << 20, 1 << 16


class Unread:
    def __init__(self) -> None:
        self._payloads: deque[Payload] = deque()
        self._size = 0

    def __len__(self) -> int:
        return len(self._payloads)

    @property
    def has_room(self) -> bool:
        return self._size < _SIZE_MAX and len(self) < _COUNT_MAX

    def extend(self, payloads: list[Payload]) -> None:
        self._payloads += payloads
        self._size += sum(len(payload.data) for payload in payloads)

    def pop(self) -> Payload:
        payload = self._payloads.popleft()
        self._size -= len(payload.data)
        return payload
