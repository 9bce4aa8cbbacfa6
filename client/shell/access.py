"""How a program on a client's machine reaches one station: its broker, and the key."""

from collections.abc import Callable

from ...base.errors import InputError
from ...transport.crypto.keys import Key
from ...transport.crypto.sealing import MISSING_KEY, WRONG_KEY, Seal
from ...transport.mqtt.broker import Broker
from ...transport.mqtt.doorbell import Doorbell
from ...transport.mqtt.link import ControlLink
from ...transport.net.network import is_local


def check_timeout(seconds: float) -> None:
    if not 0 < seconds < 1e9:
        raise InputError("--timeout must be a positive number of seconds")


class Access:
    def __init__(self, broker: Broker, key: Key | None, advice: str = "") -> None:
        """`advice` is what to say if another station answers."""
        self.seal, self.station_key = Seal(key.secret if key else None, advice), key.station if key else None
        self.key, self.broker = key, broker.with_login(self.seal.broker_password)

    def link(
        self,
        client: int,
        on_message: Callable[[bytes], None],
        on_connect: Callable[[], None],
        will: bytes | None = None,
        doorbell: Doorbell | None = None,
    ) -> ControlLink:
        refusal = self.seal.refusal(WRONG_KEY if self.seal else MISSING_KEY) if self.broker.is_embedded else ""
        topic = self.broker.downlink_topic(client)
        return ControlLink(self.broker, topic, on_message, on_connect, will, refusal, doorbell)


def advice_for(link: ControlLink) -> str:
    """What to try when no station answers."""
    broker = link.broker
    if link.connected.is_set():
        return f"the broker at {broker} is up, so start the station, with the same URL"
    flag = " with --interface" if broker.is_embedded and not is_local(broker.host) else ""
    return f"check that it runs{flag}, and that {broker} can be reached ({link.failure})"
