"""What `xorcast emulate` prints."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, cast

from ..base.text import counted, listed, size_text
from .sweeping import with_margin
from .text import number, number_or_none, paragraph, table

if TYPE_CHECKING:
    from ..emulator import CaptureEmulation, Emulation, UserFigures

_USERS_SHOWN = 10


def describe(
    runs: "Sequence[Emulation] | Sequence[CaptureEmulation]", *, is_source: bool, is_held: bool
) -> Iterator[str]:
    is_sweep = len(runs) > 1 or runs[0].seeds > 1
    if isinstance(runs[0].users, int):
        captures = cast("Sequence[CaptureEmulation]", runs)
        return _capture_sweep_lines(captures) if is_sweep else _capture_lines(captures[0], is_held=is_held)
    traffics = cast("Sequence[Emulation]", runs)
    return _sweep_lines(traffics) if is_sweep else _run_lines(traffics[0], is_source=is_source)


def _verdict_text(is_verified: bool) -> str:
    return "each checked against its source" if is_verified else "but a client FAILED"


def _run_lines(run: "Emulation", *, is_source: bool) -> Iterator[str]:
    packets, users = counted(run.delivered, "packet"), counted(len(run.users), "user")
    yield f"Delivered {packets} to {users}, {_verdict_text(run.verified)}."
    idle = "" if run.idle_share is None else f"; the air was idle for {run.idle_share:.1%}"
    rows = [["Time", number(run.duration_s), f"s{idle}"]]
    if run.air_s is not None:
        rows.append(["Airtime", number(run.air_s), "s, with control"])
    if is_source:
        rows.append(["Sent", *size_text(run.bytes_sent).split()])
    for label, slots in (("Slots", run.slots), ("Uncoded", run.uncoded_slots)):
        rows.append([label, f"{slots:,}", f"{run.delivered / max(slots, 1):.3f} packets a slot"])
    if not is_source:
        percentiles = ", ".join(
            f"p{percent} {number_or_none(delay)}" for percent, delay in run.delay_percentiles.items()
        )
        rows.append(["Mean delay", number(run.mean_delay), f"slots of {1000 * run.slot_s:.3g} ms; {percentiles}"])
        backlog = with_margin(run.mean_backlog, run.backlog_interval)
        rows.append(["Mean backlog", backlog, f"packets; {run.final_backlog:,} at the end"])
    yield table(rows, "<><")
    yield "  Frames: " + ", ".join(f"{count:,} {kind}" for kind, count in run.frames.items())
    if run.beyond_capacity:
        yield "  The backlog grew throughout the run, so this rate is beyond capacity."
    if run.searches_cut:
        yield f"  {run.searches_cut:,} searches were cut short, and took the best action found so far."
    yield from _user_lines(run.users, "User", None if is_source else "Mean delay")


def _user_lines(users: "Sequence[UserFigures]", noun: str, delay_label: str | None) -> Iterator[str]:
    latest = sorted(range(len(users)), key=lambda user: -(users[user].done_s or 0))[:_USERS_SHOWN]
    rows = [[noun, "Delivered", "Lost", "Done (s)", delay_label or ""]]
    for user in (users[place] for place in sorted(latest)):
        lost = f"{user.lost / max(user.sent, 1):.1%}"
        delay = number_or_none(user.mean_delay) if delay_label else ""
        rows.append([user.name[:32], f"{user.delivered:,}", lost, number_or_none(user.done_s), delay])
    yield "\n" + table(rows, "<>>>>")
    if len(latest) < len(users):
        yield f"  These were the last of {len(users):,} to finish; --json has all."
    yield from _unicast_lines(users)


def _unicast_lines(users: "Iterable[UserFigures]") -> Iterator[str]:
    if names := list(dict.fromkeys(user.name for user in users if user.used_unicast)):
        yield paragraph(
            f"Multicast stopped reaching {listed(names, 5)}, so the station sent copies by TCP, which lose nothing.",
            "  ",
        )


def _sweep_head(runs: "Sequence[Emulation] | Sequence[CaptureEmulation]") -> str:
    means = f"Means of {runs[0].seeds:,} seeds, with 95% intervals" if runs[0].seeds > 1 else "One seed"
    return f"{means}. " + ("Each packet was checked." if all(run.verified for run in runs) else "A client FAILED.")


def _sweep_lines(runs: "Sequence[Emulation]") -> Iterator[str]:
    yield _sweep_head(runs)
    yield from _unicast_lines(user for run in runs for user in run.users)
    if runs[0].rate is None:
        rows = [["Policy", "Time (s)", "Slots", "Packets a slot", "Sent"]]
        for run in runs:
            time = with_margin(run.duration_s, run.duration_interval)
            gain = f"{run.delivered / max(run.slots, 1):.3f}"
            rows.append([run.policy, time, f"{run.slots:,.0f}", gain, size_text(run.bytes_sent)])
        yield table(rows, "<>>>>")
        return
    for policy in dict.fromkeys(run.policy for run in runs):
        own = [run for run in runs if run.policy == policy]
        yield f"\n{policy}"
        yield table([["Rate", "Backlog", "Delay", "p50", "p99", "Delivered", "Idle"], *map(_rate_row, own)], ">>>>>>>")
        if beyond := [f"{run.rate:g}" for run in own if run.beyond_capacity]:
            yield paragraph(f"Beyond capacity: {', '.join(beyond)}. The backlog grew throughout there.", "  ")
    yield "\nBacklog is in packets, delay in slots, and delivered in packets a slot."


def _rate_row(run: "Emulation") -> list[str]:
    return [
        f"{run.rate:g}",
        with_margin(run.mean_backlog, run.backlog_interval),
        with_margin(run.mean_delay, run.delay_interval),
        number_or_none(run.delay_percentiles[50]),
        number_or_none(run.delay_percentiles[99]),
        f"{run.throughput:.3f}",
        "-" if run.idle_share is None else f"{run.idle_share:.0%}",
    ]


def _saving_text(coded: float, plain: float) -> str:
    return f"{1 - coded / plain:.1%}" if plain else "-"


def _capture_lines(run: "CaptureEmulation", *, is_held: bool) -> Iterator[str]:
    packets, hosts = counted(run.delivered, "IP packet"), counted(run.users, "host")
    yield f"Relayed {packets} among {hosts}, {_verdict_text(run.verified)}."
    rows = [
        ["", "Coded", "Uncoded", "Saved"],
        ["Slots", f"{run.slots:,}", f"{run.uncoded_slots:,}", _saving_text(run.slots, run.uncoded_slots)],
        ["Bytes", size_text(run.bytes), size_text(run.uncoded_bytes), _saving_text(run.bytes, run.uncoded_bytes)],
    ]
    yield table(rows, "<>>>")
    if run.optimal is not None:
        yield "As one batch" + (", and no code is shorter." if run.optimal else ".")
    else:
        yield f"A packet waits {run.mean_delay:.3g} ms on average, and {run.max_delay:.3g} ms at most."
        if not is_held:
            yield "Packets meet only if they wait: try --hold 20, or --batch."
    if run.air_s is not None:
        yield f"The air was busy for {number(run.air_s)} s, with control."
    if run.skipped:
        yield paragraph("Skipped: " + "; ".join(f"{count:,} {cause}" for cause, count in run.skipped.items()) + ".")
    if any(host.lost for host in run.hosts):
        yield from _user_lines(run.hosts, "Host", "Wait (ms)")


def _capture_sweep_lines(runs: "Sequence[CaptureEmulation]") -> Iterator[str]:
    yield _sweep_head(runs)
    rows = [["Policy", "Slots", "Saved", "Bytes", "Saved", "Wait (ms)"]]
    for run in runs:
        slots = [f"{run.slots:,.0f}", _saving_text(run.slots, run.uncoded_slots)]
        sizes = [size_text(run.bytes), _saving_text(run.bytes, run.uncoded_bytes)]
        rows.append([run.policy, *slots, *sizes, with_margin(run.mean_delay, run.delay_interval)])
    yield table(rows, "<>>>>>")
