"""What a command gives the display to show."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    name: str
    state: str
    done: int
    total: int
    """0 if it is not known."""
    loss: float | None = None
    is_work: bool = False
    """Whether its state is local work, which is worth a log line even if it has no size."""


View = Callable[[], tuple[list[Row], str]]
"""Returns the rows to show and a line to put under them."""
