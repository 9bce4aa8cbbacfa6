"""Notices a key press on the terminal."""

import asyncio
import contextlib
import os
import termios
import tty
from collections.abc import Callable, Iterator


def has_keyboard() -> bool:
    """A job in the background must not touch its terminal, or it would be stopped."""
    if not os.isatty(0):
        return False
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:  # It is not the controlling terminal, and so has no background.
        return True


@contextlib.contextmanager
def on_key_press(react: Callable[[], None]) -> Iterator[None]:
    loop, settings = asyncio.get_running_loop(), termios.tcgetattr(0)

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
