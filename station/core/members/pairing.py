"""The station's side of pairing. One code serves a whole room, so the time and the wrong tries are limited."""

from collections import Counter
from typing import NamedTuple

from ....base.clock import SECOND_NS
from ....base.errors import MalformedError
from ....base.text import counted
from ....transport.crypto import pairing
from ....transport.crypto.keys import Key
from ....transport.crypto.pairing import Denial, Exchange, Grant, Proof, Reply, Start
from ....transport.pacing import Allowance
from ..log import log

# With 10^8 codes, a guesser's chance is then 3 in 10 million.
WRONG_TRIES_MAX = 30
OPEN_MINUTES = 30
_EXCHANGES_MAX = 4096
_EXCHANGE_NS = 60 * SECOND_NS
_FEW_TRIES = 3


class _Try(NamedTuple):
    """One client's attempt to pair."""

    state: Exchange | Grant | Denial
    """An exchange that awaits its proof, or how it has ended."""
    address: str
    started_ns: int


class PairingDesk:
    """Gives the key to the clients that know the code, and counts the wrong tries."""

    def __init__(self, code: str | None, key: Key | None, channel: str, now_ns: int) -> None:
        """Without a `code`, the desk turns everyone away."""
        self._code, self._key, self._channel = code, key, channel
        self.closes_ns = now_ns + OPEN_MINUTES * 60 * SECOND_NS
        self._denial = None if code else Denial(pairing.NOT_PAIRING, is_closed=True)
        self._tries: dict[int, _Try] = {}
        """By client, oldest first."""
        self._tries_by_address: Counter[str] = Counter()
        self._wrong_count = 0
        # A start costs some 15 ms, so a flood of them may take only a part of the station's time.
        self._starts = Allowance(rate=15, burst=50)
        self._answers = Allowance(rate=500, burst=1000)
        # These are kept for addresses with few tries, so that one machine's flood does not hold up the others.
        self._reserved_starts = Allowance(rate=5, burst=10)

    @property
    def is_open(self) -> bool:
        return self._denial is None

    def handle_timer(self, now_ns: int) -> None:
        if now_ns >= self.closes_ns:
            self._close(counted(OPEN_MINUTES, "minute"))
        while self._tries and now_ns >= next(iter(self._tries.values())).started_ns + _EXCHANGE_NS:
            self._forget_oldest()

    def _forget_oldest(self) -> None:
        address = self._tries.pop(next(iter(self._tries))).address
        self._tries_by_address[address] -= 1
        if not self._tries_by_address[address]:
            del self._tries_by_address[address]

    def _close(self, cause: str) -> None:
        if self.is_open:
            self._denial = Denial(f"pairing has closed after {cause}; restart the station for a new code", True)
            log.warning("Pairing has closed after %s. Paired clients go on; a restart gives a new code", cause)

    def handle(self, data: bytes, now_ns: int, address: str = "") -> tuple[int, bytes] | None:
        """Return the client and its answer, if one is due. A client repeats its message until it has that.

        Only the embedded broker knows the sender's `address`. It also limits each guest's messages.
        """
        self.handle_timer(now_ns)
        if not address and not self._answers.permits(now_ns):
            return None
        try:
            client, message = pairing.parse(data)
            answer = self._answer(client, message, address, now_ns)
        except MalformedError:
            return None
        return (client, pairing.encode(client, answer)) if answer else None

    def _answer(self, client: int, message: pairing.Message, address: str, now_ns: int) -> pairing.Message | None:
        state = self._tries[client].state if client in self._tries else None
        if isinstance(state, Grant | Denial):
            return state
        if self._denial or not self._code or not self._key:
            return self._denial
        if isinstance(message, Start):
            state = state or self._begin(client, self._code, message, address, now_ns)
            return Reply(state.element) if state else None
        if not isinstance(message, Proof):
            return None
        if not state:
            return Denial("the station has restarted, or the try took too long; try again with the code that it shows")
        if state.accepts(message):
            ended: Grant | Denial = state.grant(self._key)
        else:
            ended = Denial(pairing.WRONG_CODE)
            self._wrong_count += 1
            log.warning("A client has tried a wrong code (%d of at most %d)", self._wrong_count, WRONG_TRIES_MAX)
            if self._wrong_count >= WRONG_TRIES_MAX:
                self._close(f"{WRONG_TRIES_MAX} wrong tries")
        self._tries[client] = self._tries[client]._replace(state=ended)
        return ended

    def _begin(self, client: int, code: str, message: Start, address: str, now_ns: int) -> Exchange | None:
        has_few = self._tries_by_address[address] < _FEW_TRIES
        if not (self._starts.permits(now_ns) or (has_few and self._reserved_starts.permits(now_ns))):
            return None
        if len(self._tries) >= _EXCHANGES_MAX:
            self._forget_oldest()
        # This stands if the element is malformed, so that repeating it costs no more arithmetic.
        self._tries[client] = _Try(Denial("the pairing message was malformed"), address, now_ns)
        self._tries_by_address[address] += 1
        exchange = Exchange(code, self._channel, is_station=True)
        exchange.finish(message.element)
        self._tries[client] = _Try(exchange, address, now_ns)
        return exchange
