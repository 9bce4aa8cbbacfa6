"""Runs the user's command after a delivery. What came from the station reaches it only as data."""

import asyncio
import contextlib
import os
import signal
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from ...base.errors import InputError
from ..core.log import log
from .journal import Journal, journal_path
from .target import Kind, Target

_STOP_S = 2


def journal_for(target: Target, *, has_command: bool) -> Journal | None:
    """A run without a command keeps a journal only if an earlier run has begun one."""
    if target.kind is Kind.OUTPUT:
        return Journal(None) if has_command else None
    path = journal_path(target.path)
    return Journal(path) if has_command or (os.path.exists(path) and not target.is_dry) else None


class Hook:
    def __init__(self, command: str, target: Target, journal: Journal) -> None:
        if not command.strip() or "\0" in command:
            raise InputError("--exec needs a command")
        self._command, self._target, self._journal = command, target, journal
        self._release: str | None = None
        self._lock = asyncio.Lock()

    async def run(self, release: str, lending: Callable[[], AbstractAsyncContextManager[None]]) -> str | None:
        """Return why it has failed, if so. It does not run twice for what it has already acted on.

        The command runs inside `lending()`, which leaves the target to it.
        """
        async with self._lock:
            changed = await asyncio.to_thread(self._journal.begin_command)
            if release == self._release and not changed:
                return None
            log.info("Running the --exec command")
            try:
                async with lending():
                    status = await self._status(release, changed)
            except OSError as error:
                return f"the --exec command cannot be run: {error.strerror}"
            if status:
                return f"the --exec command failed with {f'status {status}' if status > 0 else f'signal {-status}'}"
            self._release = release
            await asyncio.to_thread(self._journal.note_success)
            return None

    async def _status(self, release: str, changed: list[bytes]) -> int:
        is_output = self._target.kind is Kind.OUTPUT
        with tempfile.NamedTemporaryFile(prefix="xorcast-changed-") as listing:
            listing.write(b"".join(path + b"\0" for path in changed))
            listing.flush()
            facts = {
                "XORCAST_INTO": "-" if is_output else os.path.abspath(self._target.path),
                "XORCAST_RELEASE": release,
                "XORCAST_CHANGED": listing.name,
            }
            process = await asyncio.create_subprocess_shell(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=2 if is_output else None,
                env=os.environ | facts,
                process_group=0,
            )
            try:
                return await process.wait()
            finally:
                if process.returncode is None:
                    with contextlib.suppress(ProcessLookupError, TimeoutError):
                        os.killpg(process.pid, signal.SIGTERM)
                        await asyncio.wait_for(process.wait(), _STOP_S)
