"""Replays a capture over a real network: one process sends its datagrams again, and another listens to them."""

import contextlib
import queue
import select
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator

from ..base.arrays import Slices
from ..base.errors import InputError, JobError
from ..base.platform.interfaces import Interface
from ..transport.defaults import DEFAULT_GROUP
from ..transport.net.multicast import Receiver, Sender
from ..transport.net.network import is_group
from .connections import Control
from .files import Capture, log
from .layers import address_text
from .sifting import Datagram, Sifter, own_traffic

_GAP_S_MAX = 1.0
_BATCH = 64
# How far the listener reads ahead in the capture: in items, and in bytes of control messages.
_AHEAD_MAX = 1 << 15
_AHEAD_SIZE_MAX = 64 << 20
_QUEUED_MAX = 1 << 17
_NAME = slice(4, 14)  # A datagram's session and sequence number.
_POLL_S = 0.1


def _group_for(recorded: str, port: int, interface: Interface) -> tuple[str, int]:
    """The recorded group, if it can be used on this interface."""
    is_usable = is_group(recorded) and not (":" in recorded and interface.is_loopback)
    return recorded if is_usable else DEFAULT_GROUP, port


def emit(capture: Capture, interface: Interface, group: tuple[str, int] | None, speed: float) -> tuple[int, str, int]:
    """Send a capture's xorcast datagrams again, at their recorded pace times `speed`.

    Return how many were sent, and to which group and port: by default, those of the first.
    """
    if not 0 < speed <= 1e9:
        raise InputError(f"--speed must be a factor above 0, not {speed:g}")
    batch: list[bytes] = []
    sifter = Sifter()
    sender: Sender | None = None
    count = last_ns = 0
    due_s = 0.0

    def flush() -> None:
        datagrams = Slices.of(batch)
        while sender and (datagrams := datagrams.take(slice(sender.send(datagrams), None))):
            select.select([], [sender.socket], [])
        if sender and sender.failure:
            raise JobError(sender.failure)
        batch.clear()

    with contextlib.ExitStack() as stack:
        for time_ns, item in own_traffic(capture, sifter):
            if not isinstance(item, Datagram) or not item.is_whole:
                continue
            if sender is None:
                group = group or _group_for(address_text(item.packet.destination), item.port, interface)
                sender = stack.enter_context(
                    contextlib.closing(Sender(interface, *group, int(not interface.is_loopback)))
                )
                log.info("Sending to %s port %d on %s", *group, interface.name)
                due_s = time.monotonic()
            due_s += min(max(time_ns - (last_ns or time_ns), 0) / 1e9, _GAP_S_MAX) / speed
            if batch and (len(batch) >= _BATCH or due_s > time.monotonic() + 0.001):
                flush()
                time.sleep(max(due_s - time.monotonic(), 0))
            batch.append(item.data)
            count += 1
            last_ns = time_ns
        if sifter.is_snapped:
            capture.warn("datagrams that the capture's snap length cuts short are not sent")
        if not count or not group:
            raise JobError(f"{capture.name} has no whole xorcast datagram")
        flush()
    return count, *group


class Listener:
    """Takes datagrams from a group in place of a capture's own, and keeps the capture's control messages in step.

    A message must not come long before its datagrams: a client has room for only so many packs and payloads at once,
    and follows one session at a time. So the capture is read a little ahead, and each datagram that arrives releases
    the messages that were recorded before it.
    """

    def __init__(self, interface: Interface, group: tuple[str, int] | None, timeout_s: float) -> None:
        self._interface, self._group, self._timeout_s = interface, group, timeout_s
        self._ahead: deque[Control | bytes] = deque()
        self._names: set[bytes] = set()
        self._size = 0
        self._queue: queue.Queue[bytes] = queue.Queue(_QUEUED_MAX)

    def mix(
        self, recorded: Iterator[Datagram | Control], awaited: Callable[[], tuple[str, int] | None]
    ) -> Generator[bytes | Control, None, None]:
        """Yield the datagrams that arrive, and the recorded messages between them, until all is there or a silence.

        `awaited` gives the offered group as long as the replay lacks anything.
        """
        self._recorded = recorded
        yield from self._release(None)
        offered = None if self._names else awaited()
        if not (self._names or offered):
            return
        group = self._group or offered
        assert group
        receiver = Receiver(self._interface, *group, self._interface.address)
        has_ended = threading.Event()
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
                self._group = self._group or _group_for(
                    address_text(item.packet.destination), item.port, self._interface
                )
                self._ahead.append(item.data[_NAME])
                self._names.add(item.data[_NAME])
        return bool(self._ahead)
