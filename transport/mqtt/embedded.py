"""The embedded broker: amqtt in a child process, where it cannot stall the data path."""

import asyncio
import contextlib
import errno
import socket
import subprocess
import sys

from ...base.errors import JobError
from ..network import family_of
from .broker import Broker


class EmbeddedBroker:
    def __init__(self, address: str, port: int, password: str | None) -> None:
        """Start listening on `port`, or on a free one if it is 0. With a `password`, nobody else is admitted."""
        try:
            with socket.create_server((address, port), family=family_of(address)) as probe:
                self.port: int = probe.getsockname()[1]
        except OSError as error:
            cause = "it is in use" if error.errno == errno.EADDRINUSE else "it is not permitted"
            raise JobError(f"cannot listen on {address}:{port}: {cause}; choose another --port") from None
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.embedded_process", str(Broker(address, self.port))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            start_new_session=True,  # Ctrl-C is for the station, which still needs its broker.
        )
        assert self._child.stdin
        print(password or "", file=self._child.stdin, flush=True)  # Not an argument, which others could list.

    async def wait_ready(self) -> None:
        assert self._child.stdout
        line = (await asyncio.to_thread(self._child.stdout.readline)).strip()
        if line != "ready":
            raise JobError(f"the embedded broker did not start: {line or 'it exited'}")

    def close(self) -> None:
        self._child.kill()
        with contextlib.suppress(OSError), self._child:
            pass  # Leaving the block closes the pipes and reaps the child.
