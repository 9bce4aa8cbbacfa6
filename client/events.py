"""What the client's core tells its owner."""

from dataclasses import dataclass

from ..transport.control import Offer


@dataclass(frozen=True)
class Payload:
    """Bytes that arrived whole and verified, from the client `sender`, or from the station if that is None."""

    sender: str | None
    data: bytes


@dataclass(frozen=True)
class SessionOffered:
    offer: Offer


@dataclass(frozen=True)
class ManifestReceived:
    offer: Offer
    manifest: bytes


@dataclass(frozen=True)
class MulticastStopped:
    """The owner should join the group again, in case a switch has forgotten it."""


@dataclass(frozen=True)
class PayloadArrived:
    payload: Payload
    is_file: bool


@dataclass(frozen=True)
class UploadEnded:
    ticket: int
    error: str | None
    has_restarted: bool = False
    """Whether a recipient has started again, and can be sent the files from their beginning."""


Event = SessionOffered | ManifestReceived | MulticastStopped | PayloadArrived | UploadEnded
