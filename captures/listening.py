"""Takes datagrams from a group in place of a capture's own, and keeps the capture's control messages in step with them.

A message must not come long before its datagrams: a client has room for only so many packs and payloads at once, and
follows one session at a time. So the capture is read a little ahead, and each datagram that arrives releases the
messages that were recorded before it.
"""

import queue
import select
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator

from ..transport.net.multicast import Receiver
from ..transport.net.network import Interface
from .connections import Control
from .container import log
from .emit import group_for
from .layers import address_text
from .sifting import Datagram

_AHEAD_MAX, _AHEAD_SIZE_MAX = 1 << 15, 64 << 20
_QUEUED_MAX = 1 << 17
_NAME = slice(4, 14)  # A datagram's session and sequence number.
_POLL_S = 0.1


class Listener:
    def __init__(self, interface: Interface, group: tuple[str, int] | None, timeout_s: float) -> None:
        self._interface, self._group, self._timeout_s = interface, group, timeout_s
        self._ahead: deque[Control | bytes] = deque()
        self._names: set[bytes] = set()
        self._size = 0
        self._queue: queue.Queue[bytes] = queue.Queue(_QUEUED_MAX)

    def mix(
        self, recorded: Iterator[Datagram | Control], awaited: Callable[[], tuple[str, int] | None]
    ) -> Generator[bytes | Control, None, None]:
        """`awaited` gives the offered group, as long as the replay lacks anything. It all ends after a silence."""
        self._recorded = recorded
        yield from self._release(None)
        offered = None if self._names else awaited()
        if not (self._names or offered):
            return
        group = self._group or offered
        assert group
        receiver, has_ended = Receiver(self._interface, *group, self._interface.address), threading.Event()
        thread = threading.Thread(target=self._receive, args=(receiver, has_ended), name="xorcast listener")
        thread.start()
        try:
            log.info("Listening to %s port %d on %s", *group, self._interface.name)
            while self._names or not self._queue.empty() or awaited():
                data = self._queue.get(timeout=self._timeout_s)
                yield from self._release(data[_NAME])
                yield data
        except queue.Empty:
            while self._names:
                yield from self._release(next(item for item in self._ahead if isinstance(item, bytes)))
        finally:
            has_ended.set()
            thread.join()
            receiver.close()

    def _receive(self, receiver: Receiver, has_ended: threading.Event) -> None:
        """Empty the socket while the replay waits for its disk. What does not fit is lost."""
        while not has_ended.is_set():
            if select.select([receiver.socket], [], [], _POLL_S)[0]:
                datagrams = receiver.receive()[0]
                for index in range(min(len(datagrams), _QUEUED_MAX - self._queue.qsize())):
                    self._queue.put(datagrams[index])

    def _release(self, name: bytes | None) -> Iterator[Control]:
        """The messages up to the recorded datagram that follows this one."""
        while self._read_ahead() and (name in self._names or isinstance(self._ahead[0], Control)):
            if isinstance(item := self._ahead.popleft(), Control):
                self._size -= len(item.data)
                yield item
            else:
                self._names.remove(item)

    def _read_ahead(self) -> bool:
        while len(self._ahead) < _AHEAD_MAX and self._size < _AHEAD_SIZE_MAX and (item := next(self._recorded, None)):
            if isinstance(item, Control):
                self._ahead.append(item)
                self._size += len(item.data)
            elif item.data[15] and item.data[_NAME] not in self._names:  # Beacons are not worth waiting for.
                self._group = self._group or group_for(
                    address_text(item.packet.destination), item.port, self._interface
                )
                self._ahead.append(item.data[_NAME])
                self._names.add(item.data[_NAME])
        return bool(self._ahead)
