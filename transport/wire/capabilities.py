"""What a peer can do. Peers tell each other only a version, and this is the one place that says what it stands for."""

from typing import NamedTuple


class Capabilities(NamedTuple):
    joins_fragments: bool
    """It takes a long control message in fragments."""
    reads_second_manifest: bool
    """It reads the second format of manifests and of relayed parts, which has links, owners and hard links."""
    decodes_mds: bool
    """It knows the datagrams of the MDS code. To other clients they look damaged, even if they are not for them."""
    reports_datagram_size: bool
    """Its reports give the size of the largest datagram that has reached it."""
    takes_progress: bool
    """It can be told that the station is preparing, or is waiting for other clients."""
    takes_bundles: bool
    """It takes several small payloads as one."""
    takes_pieces: bool
    """It takes an upload in pieces."""
    withdraws_payloads: bool
    """It can be told to drop a payload that has not been taken yet."""
    allows_early_datagrams: bool
    """A client keeps the coded datagrams that overtake their payloads' notices, and a station counts on that."""

    @staticmethod
    def of(version: int) -> "Capabilities":
        """Version 1 has none of these, and later versions have them all."""
        return _ALL if version > 1 else _NONE


_NONE = Capabilities._make(False for _ in Capabilities._fields)
_ALL = Capabilities._make(True for _ in Capabilities._fields)
