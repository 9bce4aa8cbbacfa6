"""The parts of the station's core that outlive a session."""

import msgspec

from ....transport.crypto.signing import Signer
from ....transport.mqtt.broker import Broker
from .admission import Admission
from .gate import Gate
from .register import Register


class Room(msgspec.Struct, frozen=True):
    gate: Gate
    register: Register = msgspec.field(default_factory=Register)
    admission: Admission = msgspec.field(default_factory=Admission)
    channel: str = Broker.channel
    signer: Signer | None = None
