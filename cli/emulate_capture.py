"""`xorcast emulate CAPTURE`."""

import dataclasses
import io
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, cast

from ..base.errors import JobError
from ..base.text import counted, size_text
from .running import writing
from .text import paragraph, table

if TYPE_CHECKING:
    from ..captures.what_if import Savings


def is_capture(file: str) -> bool:
    from ..captures.files import looks_like_capture

    if file == "-":
        return looks_like_capture(cast(io.BufferedReader, sys.stdin.buffer).peek(4))
    if not Path(file).is_file():
        return Path(file).is_fifo()  # Looking would take bytes out of a pipe.
    try:
        with open(file, "rb") as opened:
            return looks_like_capture(opened.read(4))
    except OSError:
        return False


def run(
    file: str, *, batch: bool, hold_ms: float, policy: str, max_cycle: int | None, plot: Path | None, as_json: bool
) -> None:
    from ..captures.container import Capture
    from ..captures.what_if import WhatIf
    from ..station.core.settings import Settings
    from ..station.selector.policies import Policy

    is_coded = Policy.parse(policy) is not Policy.UNCODED
    schedule, _ = Settings(policy="ratio" if is_coded else policy, max_cycle=max_cycle, hold_ms=hold_ms).resolve(1500)
    relay = WhatIf(None if batch else schedule.hold_ns, schedule.max_cycle)
    savings = relay.run(Capture(file))
    print(json.dumps(dataclasses.asdict(savings)) if as_json else "\n".join(_describe(savings, batch, hold_ms)))
    if plot:
        from ..analysis.plots import plot_series

        with writing(plot):
            plot_series({"backlog": relay.backlogs or [(0, 0)]}, ("Seconds", "Packets waiting"), "Backlog", plot)
    if not savings.verified:
        raise JobError("a packet did not decode; please report this bug")


def _describe(savings: "Savings", batch: bool, hold_ms: float) -> Iterator[str]:
    yield (
        f"Relayed {counted(savings.delivered, 'IP packet')} among {counted(savings.users, 'host')}, through the codec."
    )
    saved = [
        f"{1 - coded / plain:.1%}" if plain else "-"
        for coded, plain in ((savings.slots, savings.uncoded_slots), (savings.bytes, savings.uncoded_bytes))
    ]
    rows = [
        ["", "Coded", "Uncoded", "Saved"],
        ["Slots", f"{savings.slots:,}", f"{savings.uncoded_slots:,}", saved[0]],
        ["Bytes", size_text(savings.bytes), size_text(savings.uncoded_bytes), saved[1]],
    ]
    yield table(rows, "<>>>")
    if batch:
        yield "As one batch" + (", and no code is shorter." if savings.optimal else ".")
    elif hold_ms:
        yield f"Holding adds {savings.mean_delay:.3g} ms on average, and {savings.max_delay:.3g} ms at most."
    else:
        yield "Packets meet only if they wait: try --hold 20, or --batch."
    if savings.skipped:
        yield paragraph(
            "Skipped: " + "; ".join(f"{count:,} {reason}" for reason, count in savings.skipped.items()) + "."
        )
