"""Remembers what a client has delivered into a folder, so that it can tell its own mirror from a wrong `--into`."""

import contextlib
from pathlib import Path

import msgspec
from blake3 import blake3

_VERSION = 1
# Releases 0.1 and 0.2 kept no history. Their only trace of a folder is its memo, under one of these suffixes.
_OLD_MEMO_SUFFIXES = ("", ".2")


class Limits(msgspec.Struct, frozen=True):
    """What a file system can keep. By default, everything."""

    has_modes: bool = True
    has_owners: bool = True
    has_xattrs: bool = True
    has_symbolic_links: bool = True
    has_hard_links: bool = True
    has_times: bool = True
    time_error_ns: int = 0
    """The most by which the file system rounds a time."""
    earliest_ns: int = -(1 << 63)
    latest_ns: int = (1 << 63) - 1


class Past(msgspec.Struct, frozen=True):
    """What a client knows of a folder from earlier runs."""

    is_mirror: bool = False
    """Whether the folder has held little but what a station served."""
    names: frozenset[bytes] = frozenset()
    """The names that have been delivered at the folder's top level."""
    limits: dict[int, Limits] = {}
    """What each disk can keep, by its device number. A dry run uses this, as it may not try the disk out."""


class History:
    """A folder's `Past`, kept beside its memo. If it cannot be kept there, it lasts for one run."""

    def __init__(self, memo_folder: Path | None = None, root: bytes = b"") -> None:
        self._path = memo_folder and memo_folder / f"{blake3(root).hexdigest(16)}.history"
        self._is_saved = False
        self.past = Past()
        if not self._path:
            return
        try:
            data = self._path.read_bytes()
            if data[:1] == bytes([_VERSION]):
                self.past = msgspec.msgpack.decode(data[1:], type=Past)
                self._is_saved = True
        except FileNotFoundError:
            self.past = Past(is_mirror=any(self._path.with_suffix(suffix).exists() for suffix in _OLD_MEMO_SUFFIXES))
        except (OSError, msgspec.DecodeError):
            pass

    def update(self, **changes: object) -> None:
        """Change these fields of `past`, and save it."""
        past = msgspec.structs.replace(self.past, **changes)
        if self._path and not (self._is_saved and past == self.past):
            with contextlib.suppress(OSError):
                self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
                self._path.write_bytes(bytes([_VERSION]) + msgspec.msgpack.encode(past))
                self._is_saved = True
        self.past = past
