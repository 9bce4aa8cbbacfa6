"""The embedded broker's process.

It reads a password, prints one line, "ready" or why not, and lives until its standard input closes,
so it ends with the station however the station ends.
"""

import asyncio
import hmac
import logging
import sys
from dataclasses import dataclass
from typing import Any

from amqtt.broker import Broker
from amqtt.plugins.base import BaseAuthPlugin


class Login(BaseAuthPlugin):  # type: ignore[misc]
    @dataclass
    class Config:
        password: str = ""

    async def authenticate(self, *, session: Any) -> bool:
        password = self.config.password
        return not password or hmac.compare_digest((session.password or "").encode(), password.encode())


class _Broker(Broker):  # type: ignore[misc]
    @classmethod
    def _split_bindaddr_port(cls, port_str: str, default_port: int) -> tuple[str, int]:
        """amqtt would pass an IPv6 address on with its brackets."""
        address, _, port = port_str.rpartition(":")
        return address.strip("[]"), int(port)


async def _serve(address: str) -> None:
    logging.disable()
    config = {
        "listeners": {"default": {"type": "tcp", "bind": address}},
        "plugins": {"__main__.Login": {"password": sys.stdin.readline().strip()}},
        "session_expiry_interval": 0,
    }
    try:
        await _Broker(config).start()
    except Exception as error:
        print(error.__cause__ or error, flush=True)
        return
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    # Not asyncio.run, which would wait for the open connections.
    asyncio.new_event_loop().run_until_complete(_serve(sys.argv[1]))
