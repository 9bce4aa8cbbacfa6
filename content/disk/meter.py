"""Lets other threads watch slow work on the disk, and stop it."""

import contextlib
import threading
import time
from collections.abc import Iterator

from ...base.errors import JobError


class Meter:
    """What a thread is doing and how far it has come. Once `stop` is set, its next `advance` raises JobError."""

    def __init__(self) -> None:
        self.activity = ""
        """A word such as `indexing`, or nothing between activities."""
        self.done_size = self.total_size = 0
        self.started_s = 0.0
        """When the latest activity began, on the monotonic clock."""
        self.stop = threading.Event()

    @contextlib.contextmanager
    def measuring(self, activity: str, total_size: int) -> Iterator[None]:
        """Show an activity for the length of this block. One that it interrupts is shown again afterwards."""
        outer = self.activity, self.done_size, self.total_size
        self.activity, self.done_size, self.total_size = activity, 0, total_size
        self.started_s = time.monotonic()
        try:
            yield
        finally:
            self.activity = ""
            if outer[0]:
                self.activity, self.done_size, self.total_size = outer

    def advance(self, size: int = 0) -> None:
        if self.stop.is_set():
            raise JobError("it was stopped")
        self.done_size += size
