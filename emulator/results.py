"""What an emulation has measured, and the means of several seeds."""

import dataclasses
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..analysis.sweeping import interval
from .ledger import Columns

_Run = TypeVar("_Run", "Emulation", "CaptureEmulation")


@dataclass(frozen=True, kw_only=True)
class UserFigures:
    """One user's part of an emulation."""

    name: str
    delivered: int
    """The packets that the user wanted and got."""
    sent: int
    """The datagrams that were put on its channel, whoever they were for, and beacons too."""
    lost: int
    mean_delay: float | None
    """The mean delay of the user's packets, in the unit of the run's. None if the user got nothing."""
    done_s: float | None
    """When the user got its last packet."""
    used_unicast: bool
    """Whether its multicast stopped for so long that it got copies by TCP, which its channel does not lose."""
    error: str | None
    """Why its client failed, if it did."""


@dataclass(frozen=True, kw_only=True)
class _Figures:
    """The figures that every kind of emulation has."""

    policy: str
    seeds: int = 1
    """The number of runs that these figures are the means of. With several, counts may be fractions."""
    verified: bool
    """Whether every packet that was delivered had its source's very bits, and no client failed."""
    delivered: int
    """The packets that all who want them have got."""
    slots: int
    """The datagrams that carried packets."""
    uncoded_slots: int
    frames: dict[str, int]
    duration_s: float
    """Virtual time from the first packet's arrival to the last delivery."""
    duration_interval: tuple[float, float] | None = None
    """Like `delay_interval`, a 95% confidence interval over the seeds, if there are several."""
    delay_interval: tuple[float, float] | None = None
    air_s: float | None
    """For how long a cell's air was busy. None without a cell."""
    backlogs: list[tuple[float, float]] = field(repr=False)
    """Samples of the backlog, by seconds from the start. Of several seeds, those of the first."""
    packets: Columns = field(repr=False, compare=False)
    """The log: `packet`, `user`, `arrived_s`, `delivered_s`, `via` and `sends`. It is empty if none was kept."""


@dataclass(frozen=True, kw_only=True)
class Emulation(_Figures):
    """The figures of one emulation, or their means over several seeds. Delays are in slots of `slot_s` seconds.

    `uncoded_slots` is what the same packets, repairs included, would take one by one.
    """

    rate: float | None
    """The rate of arrivals, or None for a batch."""
    slot_s: float
    throughput: float
    """Packets delivered in each slot of time, idle or not."""
    idle_share: float | None
    """The part of the time in which the air carried nothing. None where channels with their own rates share no air."""
    bytes_sent: int
    """The bytes of the station's datagrams, with their Ethernet, IP and UDP headers."""
    mean_delay: float
    delay_percentiles: dict[int, int | None]
    """The 50th, 90th and 99th percentile of the delay, to the nearest slot."""
    mean_backlog: float
    """The packets that had arrived and were not yet delivered, averaged over time."""
    backlog_interval: tuple[float, float] | None
    """A 95% confidence interval: over the seeds, or else from 20 parts of the run. None if there is no steady state."""
    final_backlog: int
    beyond_capacity: bool
    """Whether the backlog grew throughout a run with arrivals."""
    searches_cut: int
    users: tuple[UserFigures, ...]


@dataclass(frozen=True, kw_only=True)
class CaptureEmulation(_Figures):
    """What relaying a capture's packets took. Delays are in milliseconds, and bytes are those of the IP packets.

    `uncoded_slots` and `uncoded_bytes` are what the same packets, repairs included, would take one by one.
    """

    bytes: int
    uncoded_bytes: int
    mean_delay: float
    max_delay: float
    delay_percentiles: dict[int, float | None]
    optimal: bool | None
    """For a batch: whether no code is shorter."""
    users: int
    hosts: tuple[UserFigures, ...]
    skipped: dict[str, int]
    """The records that were not relayed, by cause."""


def record_of(run: Emulation | CaptureEmulation) -> dict[str, Any]:
    """The figures as JSON has them."""
    record = dataclasses.asdict(dataclasses.replace(run, backlogs=[], packets={}))
    del record["backlogs"], record["packets"]
    return record


def mean_of(runs: Sequence[_Run]) -> _Run:
    """The means of runs that differ in their seeds alone, with intervals."""
    if len(runs) == 1:
        return runs[0]
    changes: dict[str, Any] = {
        "seeds": len(runs),
        "verified": all(run.verified for run in runs),
        "duration_interval": interval([run.duration_s for run in runs]),
        "delay_interval": interval([run.mean_delay for run in runs]),
        "backlogs": runs[0].backlogs,
        "packets": {},
    }
    if isinstance(runs[0], Emulation):
        # One run in forty seems to grow by chance, so most of them must.
        changes["beyond_capacity"] = is_growing = 2 * sum(run.beyond_capacity for run in runs) > len(runs)
        changes["backlog_interval"] = None if is_growing else interval([run.mean_backlog for run in runs])
    means = {name: _mean([getattr(run, name) for run in runs]) for name in vars(runs[0]) if name not in changes}
    return type(runs[0])(**means, **changes)


def _mean(values: Sequence[Any]) -> Any:
    """The mean of numbers, or of each part of alike structures. A value that some runs lack is taken from the rest."""
    values = [value for value in values if value is not None]
    first = values[0] if values else None
    if isinstance(first, str) or all(value == first for value in values):
        return first
    if isinstance(first, bool):
        return all(values)
    if isinstance(first, dict):
        return {key: _mean([value[key] for value in values]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(_mean, zip(*values, strict=True)))
    if isinstance(first, UserFigures):
        means = _mean([vars(value) for value in values])
        return UserFigures(**means | {"used_unicast": any(value.used_unicast for value in values)})
    return statistics.fmean(values)
