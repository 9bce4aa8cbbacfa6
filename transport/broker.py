"""The embedded broker: amqtt in a child process, where it cannot stall the data path.

The child prints one line, "ready" or why not, and lives until its standard input closes, so it
ends with the station however the station ends.
"""

import asyncio
import contextlib
import errno
import logging
import socket
import subprocess
import sys

from ..codec.errors import JobError

_READY = "ready"


class EmbeddedBroker:
    def __init__(self, address: str, port: int) -> None:
        """Start listening on `port`, or on a free one if it is 0."""
        try:
            with socket.create_server((address, port)) as probe:
                self.port: int = probe.getsockname()[1]
        except OSError as error:
            cause = "it is in use" if error.errno == errno.EADDRINUSE else "it is not permitted"
            raise JobError(f"cannot listen on {address}:{port}: {cause}; choose another --port") from None
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, address, str(self.port)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            start_new_session=True,  # Ctrl-C is for the station, which still needs its broker.
        )

    async def wait_ready(self) -> None:
        assert self._child.stdout
        line = (await asyncio.to_thread(self._child.stdout.readline)).strip()
        if line != _READY:
            raise JobError(f"the embedded broker did not start: {line or 'it exited'}")

    def close(self) -> None:
        self._child.kill()
        with contextlib.suppress(OSError), self._child:
            pass  # Leaving the block closes the pipes and reaps the child.


async def _serve(address: str, port: str) -> None:
    from amqtt.broker import Broker

    logging.disable()
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{address}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        "session_expiry_interval": 0,
    }
    try:
        await Broker(config).start()
    except Exception as error:
        print(error.__cause__ or error, flush=True)
        return
    print(_READY, flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    # Not asyncio.run, which would wait for the open connections.
    asyncio.new_event_loop().run_until_complete(_serve(*sys.argv[1:]))
