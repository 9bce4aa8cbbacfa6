"""How a program on a client's machine reaches a station: its broker, and the key."""

import os
from collections.abc import Callable

from ...base.errors import InputError
from ...transport import keys
from ...transport.mqtt.broker import Broker
from ...transport.mqtt.doorbell import Doorbell
from ...transport.mqtt.link import ControlLink
from ...transport.network import is_group, is_local
from ...transport.sealing import MISSING_KEY, WRONG_KEY, Seal


def check_timeout(seconds: float) -> None:
    if not 0 < seconds < 1e9:
        raise InputError("--timeout must be a positive number of seconds")


class Access:
    def __init__(self, address: str, key_file: str | os.PathLike[str] | None, is_open: bool) -> None:
        broker = Broker.parse(address)
        key = keys.given_key(key_file, is_open=is_open)
        if is_group(broker.host):
            raise InputError(
                f"{broker.host} is a multicast group; give the station's own address, and it names the group"
            )
        if key is None and not is_open and not is_local(broker.host):
            if not keys.stored_key_path().exists():
                raise InputError(
                    f"a station on the network needs a key: give --key-file, or copy its key to "
                    f"{keys.stored_key_path()}. If it runs with --open, give --open"
                )
            key = keys.stored_key()
        self.seal = Seal(key)
        self.broker = broker.with_login(self.seal.broker_password)

    def link(
        self,
        client: int,
        on_message: Callable[[bytes], None],
        on_connect: Callable[[], None],
        will: bytes | None = None,
        doorbell: Doorbell | None = None,
    ) -> ControlLink:
        refusal = (WRONG_KEY if self.seal else MISSING_KEY) if self.broker.is_embedded else ""
        topic = self.broker.downlink_topic(client)
        return ControlLink(self.broker, topic, on_message, on_connect, will, refusal, doorbell)

    def advice(self, link: ControlLink) -> str:
        """What to try when no station answers."""
        if link.connected.is_set():
            return f"the broker at {self.broker} is up, so start the station, on the same channel"
        flag = " with --interface" if self.broker.is_embedded and not is_local(self.broker.host) else ""
        return f"check that it runs{flag}, and that {self.broker} can be reached ({link.failure})"
