"""What stays the same in all runs of an emulation: the users, their channels, and the station's limits."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..base.errors import InputError, check_range
from ..transport.channel.assignment import OTHERS, Channels, as_table, assign
from ..transport.channel.words import Conditions, loss_words
from .cell import Radio

DELAY_MS = 0.2
"""The delay of a channel or uplink that names none."""


@dataclass(frozen=True)
class Ways:
    """One user's channel, and its way back."""

    down: Conditions
    up: Conditions


@dataclass(frozen=True, kw_only=True)
class Setting:
    """The users, their channels and the station's limits, for every run of one emulation."""

    users: Sequence[str]
    ways: Sequence[Ways]
    radio: Radio | None
    hold_ms: float
    max_cycle: int | None
    max_clique: int | None
    has_log: bool
    record: str | os.PathLike[str] | None

    @property
    def limits_rate(self) -> bool:
        """Whether the station must find its own rate."""
        return self.radio is not None or any(ways.down.limits_rate for ways in self.ways)

    @property
    def key(self) -> bytes | None:
        """The session's key. There is one only where bits may flip, so that clients can tell a damaged datagram."""
        return bytes(32) if any(ways.down.corrupts for ways in self.ways) else None


def with_delay(conditions: Conditions | None, delay_ms: float) -> Conditions:
    """These conditions, with this delay unless they have one."""
    conditions = conditions or Conditions()
    return conditions if conditions.has_delay else dataclasses.replace(conditions, delay_s=delay_ms / 1000)


def ways_of(
    users: Sequence[str],
    *,
    channel: Channels,
    uplink: Channels,
    base: Mapping[str, Conditions],
    loss: float | None,
    loss_burst: float,
    delay_ms: float | None,
    default_delay_ms: float = DELAY_MS,
) -> list[Ways]:
    """Join the channels, a traffic file's `base`, and the short forms.

    `loss` is for the users that `channel` does not name, and `delay_ms` for all ways that have no delay.
    """
    check_range("--loss", loss, 0, 0.95)
    check_range("--loss-burst", loss_burst, 1, 1000)
    check_range("--delay", delay_ms, 0, 400)
    if loss is None and loss_burst != 1:
        raise InputError("--loss-burst says how the losses of --loss cluster, so give that too")
    if loss is not None:
        channel = _with_loss(users, as_table(channel, "--channel"), loss_words(loss, loss_burst))
    downs = assign(users, channel, "--channel", base=base)
    ups = assign(users, uplink, "--uplink")
    if delay_ms is not None and users and all(way and way.has_delay for way in (*downs, *ups)):
        raise InputError("--delay applies to nobody, as every channel and uplink has a delay of its own")
    delay_ms = default_delay_ms if delay_ms is None else delay_ms
    return [Ways(with_delay(down, delay_ms), with_delay(up, delay_ms)) for down, up in zip(downs, ups, strict=True)]


def _with_loss(users: Sequence[str], table: dict[str, Any], words: str) -> dict[str, Any]:
    """Add the words of a loss to the channel of all the others."""
    others = table.get(OTHERS, "")
    named = assign(users, {name: channel for name, channel in table.items() if name != OTHERS}, "--channel")
    if users and all(named):
        raise InputError("--loss applies to nobody, as --channel names every user")
    conditions = assign([""], {OTHERS: others}, "--channel")[0]
    if conditions and conditions.has_loss:
        raise InputError("give the loss either as --loss or in --channel, not both")
    return table | {OTHERS: f"{conditions.words if conditions else ''} {words}"}
