"""The names of the paper's policies."""

from enum import StrEnum

from ...base.errors import InputError
from ...base.text import printable


class Policy(StrEnum):
    RATIO = "ratio"
    """Algorithm 2: the most backlog cleared for each slot."""
    KNOWN_RATES = "known-rates"
    """Algorithm 1: the most backlog cleared, less what arrives meanwhile."""
    RANDOMIZED = "randomized"
    """Theorem 2's probabilities, whatever the backlog."""
    UNCODED = "uncoded"
    """The longest queue, direct."""

    @staticmethod
    def parse(text: str) -> "Policy":
        if text not in list(Policy):
            raise InputError(f"there is no policy '{printable(text)}'; choose one of {', '.join(Policy)}")
        return Policy(text)
