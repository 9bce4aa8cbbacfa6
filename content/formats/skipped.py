"""The paths that a job left out, as reports and errors name them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...base.text import printable

WRONG_CHECKSUM = "it keeps failing its checksum, so it has changed on the station or cannot be read there"


@dataclass(frozen=True, kw_only=True)
class Skipped:
    """A path that was not delivered as the source has it, and why."""

    path: str
    reason: str


def skipped_of(reasons: Mapping[bytes, str]) -> list[Skipped]:
    return [
        Skipped(path=path.rstrip(b"/").decode(errors="backslashreplace") or ".", reason=printable(reason))
        for path, reason in sorted(reasons.items())
    ]


def headline(skipped: Sequence[Skipped], count: int | None = None) -> str:
    """One line about paths that failed, of which there may be `count` in all."""
    first = f"'{printable(skipped[0].path[:300])}'"
    count = count or len(skipped)
    subject = f"{count:,} paths were not delivered, among them {first}" if count > 1 else f"{first} was not delivered"
    return f"{subject}: {skipped[0].reason[:500]}"
