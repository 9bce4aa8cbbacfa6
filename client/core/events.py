"""What the client's core tells its owner."""

from dataclasses import dataclass

import msgspec

from ...content.formats import legacy
from ...content.formats.layout import Numbering
from ...content.formats.manifest import Manifest
from ...transport.wire.control import Offer


@dataclass(frozen=True)
class Payload:
    """Bytes that arrived whole and verified, from the client `sender`, or from the station if that is None."""

    sender: str | None
    data: bytes


def release_of(offer: Offer) -> str:
    """The name of the offered release. A station of version 1 gives none, so its manifest's hash stands in."""
    return offer.release or offer.manifest_digest[:6].hex()


class SessionOffered(msgspec.Struct, frozen=True):
    """The client has taken an offer. The owner should join its group, and call `handle_joined`."""

    offer: Offer


class ManifestReceived(msgspec.Struct, frozen=True):
    """The manifest is here and verified. The owner should plan a store from it, and call `handle_store`."""

    offer: Offer
    data: bytes

    @property
    def is_legacy(self) -> bool:
        """Whether the station speaks only version 1."""
        return self.offer.second_manifest is None

    @property
    def numbering(self) -> Numbering:
        return Numbering(self.offer.packet_size, self.offer.packet_count)

    def parse(self) -> Manifest:
        return legacy.parse_manifest(self.data, self.offer.packet_size) if self.is_legacy else Manifest.parse(self.data)


class MulticastStopped(msgspec.Struct, frozen=True):
    """The owner should join the group again, in case a switch has forgotten it."""


class PayloadArrived(msgspec.Struct, frozen=True):
    """A payload has arrived, or a bundle of several. For `ClientCore.take`, a bundle counts as one."""

    payloads: list[Payload]
    is_file: bool


class UploadEnded(msgspec.Struct, frozen=True):
    """An upload has been delivered, or has failed with `error`."""

    ticket: int
    error: str | None
    has_restarted: bool = False
    """Whether a recipient has started again, and can be sent the files from their beginning."""
    needs_version_1: bool = False


Event = SessionOffered | ManifestReceived | MulticastStopped | PayloadArrived | UploadEnded
