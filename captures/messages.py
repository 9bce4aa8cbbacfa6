"""Opens captured control messages: their envelopes, fragments and signatures."""

from collections.abc import Iterator

import msgspec

from ..base.errors import MalformedError
from ..base.text import counted
from ..transport.crypto.sealing import ENVELOPE, PAIRING, Seal, WrongKeyError
from ..transport.crypto.signing import read_downlink
from ..transport.wire import control
from ..transport.wire.fragments import Joiner
from .connections import Control

Message = control.Uplink | control.Downlink


class MessageReader:
    def __init__(self, seal: Seal) -> None:
        self._seal, self._joiner = seal, Joiner()
        self.read_count = self.locked_count = self._opened_count = self._malformed_count = 0

    @property
    def has_wrong_key(self) -> bool:
        return bool(self._seal and self.locked_count and not self._opened_count)

    def read(self, item: Control) -> Message | None:
        """Return None unless it completes a message that can be read."""
        if len(item.data) == ENVELOPE.size or item.data[1:2] == bytes([PAIRING]):
            return None
        seal = self._seal if item.is_sealed else Seal()
        parse = control.parse_uplink if item.is_uplink else read_downlink
        try:
            message = parse(seal.open_uplink(item.data) if item.is_uplink else seal.open_downlink(item.data))
            self._opened_count += item.is_sealed
            self.read_count += 1
            if isinstance(message, control.Fragment):
                # A capture may show a message twice, on its ways to the broker and from it.
                sender = hash((item.stream, item.is_uplink, message.client))
                whole = self._joiner.add(msgspec.structs.replace(message, client=sender))
                return parse(whole) if whole else None
            return message
        except WrongKeyError:
            self.locked_count += 1
        except MalformedError:
            self._malformed_count += 1
        return None

    def warnings(self) -> Iterator[str]:
        if self._malformed_count:
            yield f"cannot read {counted(self._malformed_count, 'control message')}: damaged, or of a later version"
        if self.locked_count and self._opened_count:
            yield f"cannot open {counted(self.locked_count, 'control message')}: damaged, or under another key"
