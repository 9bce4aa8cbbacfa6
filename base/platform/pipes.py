"""Writes to a pipe without blocking, so that a reader which has stopped cannot keep this process from ending."""

import contextlib
import os
import select


class PipeWriter:
    """Writes to a descriptor that stays its caller's. A socket or a plain file will do too."""

    def __init__(self, descriptor: int) -> None:
        """Raises OSError if the descriptor is closed."""
        self._descriptor = descriptor
        self._was_blocking = os.get_blocking(descriptor)
        os.set_blocking(descriptor, False)

    def write(self, data: memoryview, timeout_s: float) -> int:
        """Write what fits now, and return its size. If nothing fits, wait up to this long for room, and return 0."""
        try:
            return os.write(self._descriptor, data)
        except BlockingIOError:
            poll = select.poll()
            poll.register(self._descriptor, select.POLLOUT)
            poll.poll(timeout_s * 1000)
            return 0

    def restore(self) -> None:
        """Let the descriptor block again if it did before, since other programs may share it."""
        with contextlib.suppress(OSError):
            os.set_blocking(self._descriptor, self._was_blocking)
