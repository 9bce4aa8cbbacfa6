"""Lets a client wait for a station without asking again and again.

A station that starts sends a few probes to its group. A waiting client listens on the default one, and connects at once
when they come. Where they do not come, it finds the station at its next try.
"""

import asyncio
import contextlib

from ...base.errors import JobError
from ..net.multicast import Receiver, readable
from ..net.network import DEFAULT_GROUP, DEFAULT_GROUP_6, DEFAULT_PORT, Interface, interface_towards
from ..wire.datagram import PROBE
from .broker import Broker

_BUFFER_SIZE = 16 << 10
# Another station's data may be on the group, and is not worth reading more often than this.
_PAUSE_S = 0.1


class Doorbell:
    def __init__(self, broker: Broker, interface: Interface | None) -> None:
        self._broker, self._interface = broker, interface
        self._receiver: Receiver | None = None

    async def wait(self) -> None:
        """Return when a station may have started. It may never."""
        if not self._receiver:
            with contextlib.suppress(JobError):
                interface = self._interface or await asyncio.to_thread(interface_towards, self._broker.host)
                group = DEFAULT_GROUP_6 if ":" in interface.address else DEFAULT_GROUP
                port = self._broker.port if self._broker.is_embedded else DEFAULT_PORT
                self._receiver = Receiver(interface, group, port, "", _BUFFER_SIZE)
        if not (receiver := self._receiver):
            await asyncio.Event().wait()
            return
        while True:
            await readable(receiver.socket)
            datagrams = receiver.receive()[0]
            if any(datagrams[index].startswith(PROBE) for index in range(len(datagrams))):
                return
            await asyncio.sleep(_PAUSE_S)

    def close(self) -> None:
        if self._receiver:
            self._receiver.close()
            self._receiver = None
