"""Reads a channel's description, in the words and units of `tc netem`."""

import difflib
import re
import shlex
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...base.errors import InputError
from ...base.text import printable
from .models import DISTRIBUTIONS, LossChain
from .traces import CapacityTrace, LossTrace, read_capacity_trace, read_loss_trace

_TIME_MAX_S = 86_400
_RATE_MAX = 1e15
_COUNT_MAX = (1 << 32) - 1
_WORDS_LENGTH_MAX = 10_000

_TIME_PREFIXES = {"": 1, "m": 1e3, "u": 1e6, "\N{GREEK SMALL LETTER MU}": 1e6, "n": 1e9}
_UNITS_IN_SECOND = {"": 1e6} | {
    prefix + unit: count for prefix, count in _TIME_PREFIXES.items() for unit in ("s", "sec", "secs")
}
_RATE_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_RATE_UNITS = {"": 1.0} | {
    prefix + unit: scale * bits
    for prefix, scale in _RATE_PREFIXES.items()
    for unit, bits in (("bit", 1), ("bit/s", 1), ("bps", 8))
}
_QUANTITY = re.compile(r"\+?((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?)(.*)")
_COMMAND_STARTS = ("sudo", "tc", "qdisc", "netem")
_SYNONYMS = {"latency": "delay", "drop": "loss"}
_NOT_MODELLED = {
    "ecn": "xorcast's datagrams do not use ECN",
    "slot": "for a link that sends in bursts, use `trace FILE`",
    "seed": "give the seed as --seed or seed=",
}


@dataclass(frozen=True)
class Conditions:
    """What a channel does, with its traces loaded. The default is a perfect link."""

    words: str = ""
    given: tuple[str, ...] = ()
    """The words that were used, without their numbers: "delay", "loss gemodel" and so on."""
    loss: LossChain | LossTrace | None = None
    mean_loss: float = 0.0
    """The share that the loss model loses in the long run. Outages and a full queue come on top."""
    delay_s: float = 0.0
    jitter_s: float = 0.0
    jitter_correlation: float = 0.0
    distribution: str = "uniform"
    corrupt: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    gap: int = 1
    rate: float | None = None
    """In bits a second."""
    trace: CapacityTrace | None = None
    limit: int = 1000
    away_s: float = 0.0
    every_s: float = 0.0

    @staticmethod
    def parse(words: str, folder: Path | None = None) -> "Conditions":
        """Read the words, and the traces that they name. A relative path starts at `folder`."""
        if not isinstance(words, str):
            raise InputError(f"a channel is a string of words such as 'loss 5%', not {printable(repr(words)[:40])}")
        return _Parser(words, folder or Path()).parse()

    @property
    def has_delay(self) -> bool:
        return "delay" in self.given

    @property
    def has_loss(self) -> bool:
        return self.loss is not None

    @property
    def limits_rate(self) -> bool:
        return self.rate is not None or self.trace is not None

    @property
    def corrupts(self) -> bool:
        return self.corrupt > 0

    def independent_loss(self) -> float:
        """The probability of a loss, for models that know nothing else of a channel. Other words are refused."""
        for word in self.given:
            if word != "loss":
                raise InputError(
                    f"'{word}' needs `xorcast emulate`; only independent loss, such as 'loss 10%', is modelled here"
                )
        return self.mean_loss


def parse_time(text: str, what: str) -> float:
    """Return seconds. As in tc, a bare number is microseconds."""
    number, units_in_second = _quantity(text, _UNITS_IN_SECOND, what, "a time such as 20ms, 500us or 1.5s")
    if number / units_in_second > _TIME_MAX_S:
        raise InputError(f"{what} can be at most {_TIME_MAX_S}s, not {_quoted(text)}")
    return number / units_in_second


def parse_rate(text: str, what: str) -> float:
    """Return bits a second. As in tc, a bare number is bits a second, and `bps` is bytes a second."""
    number, scale = _quantity(text, _RATE_UNITS, what, "a rate such as 10mbit or 500kbit")
    if not 1 <= number * scale <= _RATE_MAX:
        raise InputError(f"{what} must be from 1bit to 1000tbit, not {_quoted(text)}")
    return number * scale


def loss_words(loss: float, burst: float) -> str:
    """The words for losing this share, in runs of this mean length. At a length of 1, losses are independent."""
    if not loss:
        return ""
    if burst <= 1 or loss >= 1:
        return f"loss {_percent_text(loss)}"
    ending = 1 / max(burst, loss / (1 - loss))
    starting = ending * loss / (1 - loss)
    return f"loss gemodel {_percent_text(starting)} {_percent_text(ending)}"


def is_first_word(word: str) -> bool:
    """Whether a channel's description can begin with this word."""
    return word.lower() in (*_READERS, *_SYNONYMS, *_COMMAND_STARTS) or word.endswith("/tc")


def _percent_text(share: float) -> str:
    return f"{share * 100:.12g}%"


def _quoted(text: str) -> str:
    return f"'{printable(text[:60])}'"


def _quantity(text: str, units: Mapping[str, float], what: str, wanted: str) -> tuple[float, float]:
    match = _QUANTITY.fullmatch(text.strip().casefold())
    if not match or match[2] not in units:
        raise InputError(f"{what} needs {wanted}, not {_quoted(text)}")
    return float(match[1]), units[match[2]]


def _split(words: str) -> list[str]:
    """Split as a shell does, but keep backslashes for Windows's paths. A pasted tc command loses its start."""
    if len(words) > _WORDS_LENGTH_MAX:
        raise InputError(f"a channel's words can have at most {_WORDS_LENGTH_MAX:,} characters")
    lexer = shlex.shlex(words.replace("\\\n", " "), posix=True)
    lexer.whitespace_split = True
    lexer.whitespace += "\N{NO-BREAK SPACE}"
    lexer.escape = ""
    lexer.commenters = ""
    try:
        tokens = list(lexer)
    except ValueError:
        raise InputError(f"a quote is not closed in {_quoted(words)}") from None
    if tokens and (tokens[0] in _COMMAND_STARTS or tokens[0].endswith("/tc")):
        if "netem" not in tokens:
            raise InputError(f"only netem's words are understood, and {_quoted(words)} has no 'netem'")
        return tokens[tokens.index("netem") + 1 :]
    return tokens


class _Parser:
    """Each `read_` method takes what follows one word, and sets the fields of `Conditions` that it stands for."""

    def __init__(self, words: str, folder: Path) -> None:
        self._tokens = deque(_split(words))
        self._folder = folder
        self._fields: dict[str, Any] = {"words": words}
        self._given: dict[str, str] = {}

    def parse(self) -> Conditions:
        while self._tokens:
            token = self._tokens.popleft()
            word = _SYNONYMS.get(token.lower(), token.lower())
            if word not in _READERS:
                raise self._unknown(token)
            if word in self._given:
                raise InputError(f"'{word}' is given twice")
            self._given[word] = word
            _READERS[word](self, word)
        conditions = Conditions(given=tuple(self._given.values()), **self._fields)
        if conditions.reorder and not (conditions.delay_s or conditions.jitter_s):
            raise InputError("'reorder' lets datagrams skip the delay, so it needs one: add 'delay 10ms'")
        if "gap" in self._given and "reorder" not in self._given:
            raise InputError("'gap' needs 'reorder', as in 'delay 10ms reorder 25% gap 5'")
        if "distribution" in self._given and not conditions.jitter_s:
            raise InputError("'distribution' needs a jitter, as in 'delay 20ms 5ms distribution normal'")
        return conditions

    def read_loss(self, word: str) -> None:
        kind = self._take_if("random", "gemodel", "state", "trace")
        if kind not in (None, "random"):
            self._given[word] = word = f"loss {kind}"
        if kind == "trace":
            trace = read_loss_trace(self._path(word))
            self._fields.update(loss=trace, mean_loss=float(trace.is_lost.mean()))
            return
        first = self._share(word)
        if kind == "gemodel":
            chain = LossChain.gilbert_elliott(first, *self._optional_shares(word, 1 - first, 1.0, 0.0))
        elif kind == "state":
            p31, p32, p23, p14 = self._optional_shares(word, 1 - first, 0.0, 1.0, 0.0)
            if max(first + p14, p31 + p32) > 1 + 1e-9:
                raise InputError("in 'loss state', neither P13 + P14 nor P31 + P32 can be over 100%")
            chain = LossChain.four_states(first, p31, p32, p23, p14)
        else:
            chain = LossChain.independent(first)
            if correlation := self._optional_shares(word, 0.0)[0]:
                # In this chain, one datagram's fate has that correlation with the next one's.
                changing = max(1 - correlation, 0.01)
                raise InputError(
                    "netem has deprecated the correlation after 'loss', which does not keep the mean; for bursts with "
                    f"that mean, write 'loss gemodel {_percent_text(first * changing)} "
                    f"{_percent_text((1 - first) * changing)}'"
                )
        self._fields.update(loss=chain, mean_loss=chain.mean())

    def read_delay(self, word: str) -> None:
        self._fields["delay_s"] = parse_time(self._take(word, "a time such as 20ms"), "'delay'")
        if self._is_number_next():
            self._fields["jitter_s"] = parse_time(self._tokens.popleft(), "the jitter of 'delay'")
            self._fields["jitter_correlation"] = self._optional_shares(word, 0.0)[0]

    def read_distribution(self, word: str) -> None:
        choices = f"one of {', '.join(DISTRIBUTIONS)}"
        name = self._take(word, choices)
        if name.lower() not in DISTRIBUTIONS:
            raise InputError(f"'distribution' needs {choices}, not {_quoted(name)}")
        self._fields[word] = name.lower()

    def read_share(self, word: str) -> None:
        self._fields[word] = self._share(word)
        if self._optional_shares(word, 0.0)[0]:
            raise InputError(
                f"'{word}' takes no correlation, since netem's does not keep the mean; "
                f"write '{word} {_percent_text(self._fields[word])}'"
            )

    def read_count(self, word: str) -> None:
        wanted = f"a whole number from 1 to {_COUNT_MAX}"
        text = self._take(word, wanted)
        if not re.fullmatch("[0-9]{1,10}", text) or not 1 <= int(text) <= _COUNT_MAX:
            raise InputError(f"'{word}' needs {wanted}, not {_quoted(text)}")
        self._fields[word] = int(text)

    def read_rate(self, word: str) -> None:
        self._fields[word] = parse_rate(self._take(word, "a rate such as 10mbit"), "'rate'")

    def read_trace(self, word: str) -> None:
        self._fields[word] = read_capacity_trace(self._path(word))

    def read_away(self, word: str) -> None:
        form = "two times, as in 'away 50ms every 1s'"
        away_s = parse_time(self._take(word, form), "'away'")
        if not self._take_if("every"):
            raise InputError(f"'away' needs {form}")
        every_s = parse_time(self._take(word, form), "'every'")
        if away_s >= every_s or every_s < 1e-6:
            raise InputError("the time after 'every' must be longer than that after 'away', and at least 1us")
        self._fields.update(away_s=away_s, every_s=every_s)

    def _take(self, word: str, wanted: str) -> str:
        if not self._tokens:
            raise InputError(f"'{word}' needs {wanted}")
        return self._tokens.popleft()

    def _take_if(self, *choices: str) -> str | None:
        return self._tokens.popleft().lower() if self._tokens and self._tokens[0].lower() in choices else None

    def _is_number_next(self) -> bool:
        return bool(self._tokens and re.match(r"[-+.\d]", self._tokens[0]))

    def _path(self, word: str) -> Path:
        name = self._take(word, "a file's name")
        return Path.home() / name[2:] if name.startswith("~/") else self._folder / name

    def _share(self, word: str) -> float:
        """As in tc, a bare number is a percentage too."""
        wanted = "a percentage from 0% to 100%"
        text = self._take(word, wanted)
        percent, _ = _quantity(text, {"": 1, "%": 1}, f"'{word}'", wanted)
        if percent > 100:
            raise InputError(f"'{word}' needs {wanted}, not {_quoted(text)}")
        return percent / 100

    def _optional_shares(self, word: str, *defaults: float) -> list[float]:
        return [self._share(word) if self._is_number_next() else default for default in defaults]

    def _unknown(self, token: str) -> InputError:
        word = token.lower()
        if word in _NOT_MODELLED:
            return InputError(f"netem's '{word}' is not supported: {_NOT_MODELLED[word]}")
        if self._given and (word == "%" or word in _UNITS_IN_SECOND or word in _RATE_UNITS) and word:
            return InputError(f"{_quoted(token)} must follow its number with no space")
        if self._given and _QUANTITY.match(word):
            return InputError(f"{_quoted(token)} is one number too many for '{list(self._given.values())[-1]}'")
        near = difflib.get_close_matches(word, _READERS, 1)
        advice = f"did you mean '{near[0]}'?" if near else f"the words are {', '.join(_READERS)}"
        return InputError(f"{_quoted(token)} is not a channel's word; {advice}")


_READERS: dict[str, Callable[[_Parser, str], None]] = {
    "loss": _Parser.read_loss,
    "delay": _Parser.read_delay,
    "distribution": _Parser.read_distribution,
    "corrupt": _Parser.read_share,
    "duplicate": _Parser.read_share,
    "reorder": _Parser.read_share,
    "gap": _Parser.read_count,
    "rate": _Parser.read_rate,
    "limit": _Parser.read_count,
    "trace": _Parser.read_trace,
    "away": _Parser.read_away,
}
