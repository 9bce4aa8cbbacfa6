"""Runs a user's command line in the system's shell."""

import asyncio
import contextlib
import subprocess
from collections.abc import Mapping

from .processes import terminate_group

_STOP_S = 2


async def run_in_shell(command: str, environment: Mapping[str, str], stdout: int | None) -> int:
    """Return the command's exit status, which is negative for a signal. Cancelling ends it, and all that it started."""
    process = await asyncio.create_subprocess_shell(
        command, stdin=subprocess.DEVNULL, stdout=stdout, env=environment, process_group=0
    )
    try:
        return await process.wait()
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError, TimeoutError):
                terminate_group(process.pid)
                await asyncio.wait_for(process.wait(), _STOP_S)
