"""Lets a delivery go on when its terminal, or the reader of its messages, has gone."""

import contextlib
import io
import os
import signal
import sys
from typing import Any


class _Forgiving(io.RawIOBase):
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        try:
            return os.write(self._descriptor, data)
        except OSError:
            return len(data)


def outlive_terminal(*, ends_by_itself: bool, is_output_data: bool = False) -> None:
    """From now on, messages that cannot be written are dropped. Only a job that ends by itself ignores a hangup."""
    for name, descriptor in (("stderr", 2), *([] if is_output_data else [("stdout", 1)])):
        if (stream := getattr(sys, name)) is None:  # A socket or a delivered file must not get its number.
            null = os.open(os.devnull, os.O_WRONLY)
            if null != descriptor:
                os.dup2(null, descriptor)
                os.close(null)
            os.set_inheritable(descriptor, True)
        writer = io.BufferedWriter(_Forgiving(descriptor))
        encoding = stream.encoding if stream else None
        setattr(sys, name, io.TextIOWrapper(writer, encoding, errors="backslashreplace", line_buffering=True))
    if ends_by_itself:
        with contextlib.suppress(ValueError):  # Not in the main thread.
            signal.signal(signal.SIGHUP, lambda *_: None)
