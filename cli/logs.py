"""Log lines and errors on standard error: for a terminal, for a file, or as JSON."""

import contextlib
import json
import logging
import os
import shutil
import sys
import textwrap
from datetime import UTC, datetime

log = logging.getLogger("xorcast")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # While the table is live, sys.stderr is a stand-in that prints above it.
        with contextlib.suppress(OSError):
            print(_wrapped(self.format(record)), file=sys.stderr, flush=True)


def _wrapped(text: str) -> str:
    """Break the first line between words, to a terminal's width. Later ones are commands, to be copied whole."""
    if not is_live():
        return text
    first, newline, rest = text.partition("\n")
    width = shutil.get_terminal_size().columns
    lines = textwrap.fill(first, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return lines + newline + rest


def is_live() -> bool:
    """Whether standard error is a terminal on which a table can be redrawn."""
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb" and not _is_json()


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        return json.dumps({"time": moment, "level": record.levelname.lower(), "message": record.getMessage()})


def _is_json() -> bool:
    return any(isinstance(handler.formatter, _JsonFormatter) for handler in log.handlers)


def show_error(text: str) -> None:
    if _is_json():
        log.error("%s", text)
    elif sys.stderr:
        print(_wrapped(f"xorcast: {text}"), file=sys.stderr)


def show_log(*, as_json: bool = False) -> None:
    """Send xorcast's log to standard error."""
    log.handlers.clear()
    handler = _Handler()
    plain = logging.Formatter("%(message)s" if is_live() else "%(asctime)s %(message)s", "%H:%M:%S")
    handler.setFormatter(_JsonFormatter() if as_json else plain)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
