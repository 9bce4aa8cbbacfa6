"""The control messages that wait for the shell to publish them."""

from ...codec.batch import Slices
from ...transport import control
from ...transport.sealing import Seal


class ControlQueue:
    def __init__(self, session: int, seal: Seal) -> None:
        self.session, self._seal = session, seal
        self._messages: list[tuple[int, bytes]] = []

    def send(self, *messages: control.Downlink) -> None:
        for message in messages:
            self.send_encoded(message.client, self._seal.seal_downlink(message.client, control.encode(message)))

    def send_encoded(self, client: int, data: bytes) -> None:
        self._messages.append((client, data))

    def send_datagrams(self, client: int, datagrams: Slices) -> None:
        """Send a copy of these through the broker, to a client that multicast does not reach."""
        copies = [datagrams[index] for index in range(len(datagrams))]
        for start in range(0, len(copies), control.LIST_SIZE_MAX):
            self.send(control.Datagrams(client, self.session, copies[start : start + control.LIST_SIZE_MAX]))

    def poll(self) -> list[tuple[int, bytes]]:
        messages, self._messages = self._messages, []
        return messages
