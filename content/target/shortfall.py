"""The paths that a delivery has left out, and why."""

import contextlib
import errno
from collections.abc import Iterator

import msgspec

from ...base.errors import JobError
from ..formats.entries import ancestors_of, kind_text, shown


class ObstacleError(OSError):
    """A path cannot be delivered. Its text is the whole reason."""

    def __init__(self, reason: str) -> None:
        super().__init__(errno.EEXIST, reason)


def in_the_way(mode: int) -> ObstacleError:
    return ObstacleError(f"a {kind_text(mode)} is in its place; move that away, or use --delete")


def reason_of(error: OSError, verb: str = "written") -> str:
    return str(error.strerror) if isinstance(error, ObstacleError) else f"it cannot be {verb} ({error.strerror})"


class Shortfall(msgspec.Struct):
    root: bytes = b""
    failed: dict[bytes, str] = {}
    """What was asked for, and is not there as it should be."""
    passed_over: dict[bytes, str] = {}
    """What was left out by design. It is no failure."""

    def add(self, other: "Shortfall") -> None:
        self.failed |= other.failed
        self.passed_over |= other.passed_over

    def covers(self, path: bytes) -> bool:
        return bool(self.failed) and any(other in self.failed for other in (path, *ancestors_of(path)))

    def note(self, path: bytes, error: OSError, verb: str = "written") -> None:
        """A full disk is no fault of one path, and ends the delivery."""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise JobError(f"the disk of '{shown(self.root)}' is full; make room and run again to resume") from None
        self.failed.setdefault(path, reason_of(error, verb))

    @contextlib.contextmanager
    def trying(self, path: bytes, verb: str = "written") -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.note(path, error, verb)
