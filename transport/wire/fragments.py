"""Cuts a long control message into fragments, and joins them again. Brokers limit a packet to as little as 1 MB."""

from ...base.errors import MalformedError
from . import control
from .control import Fragment

SIZE_MAX = 256 << 10
# For all senders together. The oldest unfinished message is dropped, as any message may be.
_UNFINISHED_SIZE_MAX = 64 << 20
_UNFINISHED_MAX = 4096


def split(client: int, encoded: bytes) -> list[bytes]:
    """The encoded message itself if it is short, and otherwise its encoded fragments."""
    if len(encoded) <= SIZE_MAX:
        return [encoded]
    digest = control.digest_of(encoded)
    return [
        control.encode(Fragment(client, digest, len(encoded), offset, encoded[offset : offset + SIZE_MAX]))
        for offset in range(0, len(encoded), SIZE_MAX)
    ]


class Joiner:
    """Joins the fragments that travel in one direction. Each client has one unfinished message at most."""

    def __init__(self) -> None:
        self._unfinished: dict[int, tuple[bytes, bytearray]] = {}
        self._size = 0

    def add(self, fragment: Fragment) -> bytes | None:
        """Return the encoded message that this completes. One with a fragment missing is lost."""
        digest, data = self._remove(fragment.client)
        if not fragment.offset:
            data = bytearray()
        elif (digest, len(data)) != (fragment.digest, fragment.offset):
            return None
        data += fragment.data
        if len(data) >= fragment.size:
            if control.digest_of(whole := bytes(data)) != fragment.digest:
                raise MalformedError("a control message's fragments do not match its digest")
            return whole
        self._unfinished[fragment.client] = fragment.digest, data
        self._size += len(data)
        while self._size > _UNFINISHED_SIZE_MAX or len(self._unfinished) > _UNFINISHED_MAX:
            self._remove(next(iter(self._unfinished)))
        return None

    def _remove(self, client: int) -> tuple[bytes, bytearray]:
        digest, data = self._unfinished.pop(client, (b"", bytearray()))
        self._size -= len(data)
        return digest, data
