"""A command's terminal: key presses, the signals that ask it to end, and going on when the terminal has gone."""

import asyncio
import contextlib
import io
import os
import signal
import sys
import termios
import tty
from collections.abc import Callable, Iterator
from typing import Any


def on_end_request(react: Callable[[], object]) -> None:
    """Have the running event loop call `react` on Ctrl-C, or when the system asks the process to end."""
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, react)


def has_keyboard() -> bool:
    """Whether keys can be read from standard input. A background job that tried would be stopped."""
    if not os.isatty(0):
        return False
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:  # It is not the controlling terminal, and so has no background.
        return True


@contextlib.contextmanager
def on_key_press(react: Callable[[], None]) -> Iterator[None]:
    """Within this block, the running event loop calls `react` at the first key press."""
    loop = asyncio.get_running_loop()
    settings = termios.tcgetattr(0)

    def read() -> None:
        loop.remove_reader(0)
        with contextlib.suppress(OSError):
            if has_keyboard() and os.read(0, 1024):
                react()

    tty.setcbreak(0)
    loop.add_reader(0, read)
    try:
        yield
    finally:
        loop.remove_reader(0)
        with contextlib.suppress(termios.error):
            if has_keyboard():
                termios.tcsetattr(0, termios.TCSANOW, settings)


class _LossyOutput(io.RawIOBase):
    """Writes to a descriptor, and drops whatever it will not take."""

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
    streams = {"stderr": 2} if is_output_data else {"stderr": 2, "stdout": 1}
    for name, descriptor in streams.items():
        if (stream := getattr(sys, name)) is None:  # A socket or a delivered file must not get its number.
            null = os.open(os.devnull, os.O_WRONLY)
            if null != descriptor:
                os.dup2(null, descriptor)
                os.close(null)
            os.set_inheritable(descriptor, True)
        writer = io.BufferedWriter(_LossyOutput(descriptor))
        encoding = stream.encoding if stream else None
        setattr(sys, name, io.TextIOWrapper(writer, encoding, errors="backslashreplace", line_buffering=True))
    if ends_by_itself:
        with contextlib.suppress(ValueError):  # Not in the main thread.
            signal.signal(signal.SIGHUP, lambda *_: None)
