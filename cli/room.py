"""A station's summary in an operator's words. The terminal, `status` and the web page all take theirs from here."""

import re
from collections import Counter
from typing import TYPE_CHECKING

from ..base.text import awaited_text, counted, printable, rate_text, size_text
from ..transport.defaults import ACCESS_POINT_ADVICE, ACCESS_POINT_RATE_MAX
from .display import Row
from .text import skipped_lines

if TYPE_CHECKING:
    from ..station import ClientSummary, StationSummary

OUTCOMES = ("failed", "stalled", "absent", "outdated", "slow", "joining", "waiting", "receiving", "done")
"""All that a client can be, in the order of the table: trouble first."""
# A saving is mentioned if the other way takes more than this many times the bytes.
_SAVING_MIN = 1.02


def state_of(client: "ClientSummary") -> str:
    return "out of date" if client.outcome == "outdated" else printable(client.outcome)


def in_order(clients: "list[ClientSummary]") -> "list[ClientSummary]":
    """Sort clients with trouble first, and then by name, with pc2 before pc10."""

    def place(client: "ClientSummary") -> tuple[int, str]:
        rank = OUTCOMES.index(client.outcome) if client.outcome in OUTCOMES else 0
        return rank, re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), client.name.casefold())

    return sorted(clients, key=place)


def totals_of(summary: "StationSummary") -> str:
    counts = Counter(map(state_of, in_order(summary.clients)))
    return f"{counted(len(summary.clients), 'client')}: {', '.join(f'{n:,} {state}' for state, n in counts.items())}"


def progress_of(summary: "StationSummary") -> str:
    if summary.awaited_count:
        if summary.awaited_count == 1 and not summary.clients:
            return "Waiting for a client"
        return printable(f"Waiting for {awaited_text(summary.awaited_count, summary.awaited, summary.starts_in_s)}")
    return f"Sent {size_text(summary.bytes_sent)}{_comparison_of(summary)}, at up to {rate_text(summary.rate)}"


def _comparison_of(summary: "StationSummary") -> str:
    """What a copy for each client would have taken, or else plain multicast. Nothing, if that is hardly more."""
    copies_size = sum(client.bytes_needed - client.bytes_missing for client in summary.clients)
    plain_size = summary.uncoded_bytes + summary.bytes_saved_by_compression
    other_size = max(copies_size, plain_size)
    if other_size <= _SAVING_MIN * summary.bytes_sent or size_text(other_size) == size_text(summary.bytes_sent):
        return ""
    is_by_multicast = copies_size > plain_size and summary.bytes_by_unicast < summary.bytes_sent
    return f" in place of {size_text(other_size)}" + (" for a copy each" if is_by_multicast else "")


def table_of(summary: "StationSummary") -> tuple[list[Row], str]:
    rows = [
        Row(printable(c.name), state_of(c), c.bytes_needed - c.bytes_missing, c.bytes_needed, c.loss)
        for c in in_order(summary.clients)
    ]
    totals = f"{totals_of(summary)}\n" if len(rows) > 1 else ""
    return rows, totals + progress_of(summary)


def seen_text(client: "ClientSummary") -> str:
    if client.is_online:
        return "online"
    if client.last_seen_s is None:
        return "never"
    for unit, unit_s in (("d", 86_400), ("h", 3600), ("min", 60)):
        if client.last_seen_s >= unit_s:
            return f"{client.last_seen_s / unit_s:.0f} {unit} ago"
    return f"{client.last_seen_s:.0f} s ago"


def savings_of(summary: "StationSummary") -> list[tuple[str, int, str]]:
    """The label, size and explanation of each saving, in the order in which they apply."""
    return [
        ("Already held", summary.bytes_already_held, "the clients had it, so it was not sent"),
        ("Saved by compression", summary.bytes_saved_by_compression, "deltas included"),
        ("Saved by coding", summary.uncoded_bytes - summary.bytes_sent, "one datagram served clients' different needs"),
    ]


def ways_of(summary: "StationSummary") -> list[str]:
    """Whether multicast or unicast was used, and why; and what to change if the access point was the limit."""
    if not summary.slots:
        return []
    share = summary.bytes_by_unicast / summary.bytes_sent
    way = "It went by multicast"
    if share >= 0.005:
        way = "It went by unicast" if share >= 0.995 else f"{share:.0%} of it went by unicast"
    if summary.send_by != "auto":
        lines = [f"{way}, with --send-by {printable(summary.send_by)}."]
    elif summary.air_multicast_rate:
        lines = [f"{way}, which took the least airtime."]
    else:
        lines = [f"{way}, as no quicker way was seen."]
    if summary.bytes_copied:
        lines.append(
            f"Multicast did not reach every client, so {size_text(summary.bytes_copied)} went again by unicast."
        )
    if summary.air_multicast_rate:
        unicast = f", and unicast at {rate_text(summary.air_unicast_rate)}" if summary.air_unicast_rate else ""
        lines.append(f"Wi-Fi carried multicast at {rate_text(summary.air_multicast_rate)}{unicast}.")
        is_needed = len(summary.clients) > 1 or share < 0.5
        if is_needed and summary.air_multicast_rate <= ACCESS_POINT_RATE_MAX:
            lines.append(f"The access point's multicast is the limit. {ACCESS_POINT_ADVICE}")
    return lines


def describe(summary: "StationSummary", *, is_verbose: bool = False) -> str:
    done = sum(client.outcome == "done" for client in summary.clients)
    unfinished = [client for client in in_order(summary.clients) if client.outcome != "done"]
    figures = [
        ("Sent", summary.bytes_sent, f"of release {summary.release}" if summary.release else ""),
        *savings_of(summary),
    ]
    lines = [
        f"Delivered to {done} of {counted(len(summary.clients), 'client')}.",
        *(f"  {c.name}: {c.error or (state_of(c) if c.outcome == 'outdated' else 'unfinished')}" for c in unfinished),
        *skipped_lines(summary.skipped),
        *(f"  {label:20} {size_text(size):>9}  {remark}".rstrip() for label, size, remark in figures),
    ]
    lines += ways_of(summary)
    if is_verbose:
        uncoded = f"{size_text(summary.uncoded_bytes)} in {counted(summary.uncoded_slots, 'slot')}"
        lines.append(f"  It took {counted(summary.slots, 'slot')}. Uncoded multicast would take {uncoded}.")
        lines.append(f"  Frames: {', '.join(f'{count:,} {kind}' for kind, count in summary.frames.items())}")
    return "\n".join(lines)
