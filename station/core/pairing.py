"""The station's side of pairing. One code serves a whole room, so the time and the wrong tries are limited."""

from ...base.errors import MalformedError
from ...base.text import counted
from ...transport import pairing
from ...transport.keys import Key
from ...transport.pacing import SECOND_NS, Allowance
from ...transport.pairing import Denial, Exchange, Grant, Proof, Reply, Start
from .log import log

# With 10^8 codes, a guesser's chance is then 3 in 10 million.
OPEN_MINUTES, WRONG_TRIES_MAX = 30, 30
_EXCHANGES_MAX = 4096


class PairingDesk:
    def __init__(self, code: str | None, key: Key | None, channel: str, now_ns: int) -> None:
        """Without a `code` it turns everyone away."""
        self._code, self._key, self._channel = code, key, channel
        self.closes_ns = now_ns + OPEN_MINUTES * 60 * SECOND_NS
        self._denial = None if code else Denial(pairing.NOT_PAIRING, is_closed=True)
        self._exchanges: dict[int, Exchange | Grant | Denial] = {}
        """By client: one that awaits its proof, or how it has ended."""
        self._wrong_count = 0
        # A start costs some 15 ms, so a flood of them may take only a part of the station's time.
        self._starts, self._answers = Allowance(rate=15, burst=50), Allowance(rate=500, burst=1000)

    @property
    def is_open(self) -> bool:
        return self._denial is None

    def handle_timer(self, now_ns: int) -> None:
        if now_ns >= self.closes_ns:
            self._close(counted(OPEN_MINUTES, "minute"))

    def _close(self, cause: str) -> None:
        if self.is_open:
            self._denial = Denial(f"pairing has closed after {cause}; restart the station for a new code", True)
            log.warning("Pairing has closed after %s. Paired clients go on; a restart gives a new code", cause)

    def handle(self, data: bytes, now_ns: int) -> tuple[int, bytes] | None:
        """Return the client and its answer, if one is due. A client repeats its message until it has that."""
        self.handle_timer(now_ns)
        try:
            client, message = pairing.parse(data)
            answer = self._answer(client, message, now_ns) if self._answers.permits(now_ns) else None
        except MalformedError:
            return None
        return (client, pairing.encode(client, answer)) if answer else None

    def _answer(self, client: int, message: pairing.Message, now_ns: int) -> pairing.Message | None:
        state = self._exchanges.get(client)
        if isinstance(state, Grant | Denial):
            return state
        if self._denial or not self._code or not self._key:
            return self._denial
        if isinstance(message, Start):
            state = state or self._begin(client, self._code, message, now_ns)
            return Reply(state.element) if state else None
        if not isinstance(message, Proof):
            return None
        if not state:
            return Denial("the station has restarted, and has a new code")
        if state.accepts(message):
            ended: Grant | Denial = state.grant(self._key)
        else:
            ended, self._wrong_count = Denial(pairing.WRONG_CODE), self._wrong_count + 1
            log.warning("A client has tried a wrong code (%d of at most %d)", self._wrong_count, WRONG_TRIES_MAX)
            if self._wrong_count >= WRONG_TRIES_MAX:
                self._close(f"{WRONG_TRIES_MAX} wrong tries")
        self._exchanges[client] = ended
        return ended

    def _begin(self, client: int, code: str, message: Start, now_ns: int) -> Exchange | None:
        if not self._starts.permits(now_ns):
            return None
        exchange = Exchange(code, self._channel, is_station=True)
        exchange.finish(message.element)
        if len(self._exchanges) >= _EXCHANGES_MAX:
            del self._exchanges[next(iter(self._exchanges))]
        self._exchanges[client] = exchange
        return exchange
