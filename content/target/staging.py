"""The private folders in which entries are built, before a rename gives them their names.

One at the top of `--into` serves most trees. Another is made wherever that one would not do: on another mount,
below a folder that we cannot write to, and in a folder that hands its own group or ACL down to new files.
"""

import contextlib
import os
import re
import stat
from collections.abc import Container, Iterable

from blake3 import blake3

from ...base.platform.attributes import inheritance
from ...base.platform.processes import user_id
from ..formats.entries import STAGING, Entry, joined, parent_of
from .destination import Destination

# The kinds of staged names, which are their suffixes.
PART = b"part"  # An unfinished file, which a later run can resume.
OLD = b"old"  # A name that is needed only during one run.
RELAYED = b"relay"  # An unfinished file that comes in parts.
_OWN_NAME = re.compile(rb"[0-9a-f]{32}\.(part|old|relay)")


class Staging:
    """Hands out *stages*, which are names in staging folders, and clears them away."""

    def __init__(self, destination: Destination) -> None:
        self._destination = destination
        self._homes: dict[bytes, tuple[bytes | None, object]] = {}
        """For each folder, the folder whose staging folder serves it, and what it hands down to new files."""
        self._used: set[bytes] = set()
        self._ready: set[bytes] = set()

    def survey(self, left: Iterable[bytes] = ()) -> None:
        """Forget what is known of the folders, and take over the staging folders that an earlier run `left`."""
        self._homes.clear()
        self._ready.clear()
        self._used.update(left)

    def note_like_parent(self, folder: bytes) -> None:
        """Note that a folder which we have just made is served by its parent's staging folder."""
        if self._home_of(parent_of(folder)) is not None:
            self._homes[folder] = self._homes[parent_of(folder)]

    @property
    def homes(self) -> set[bytes]:
        """The root, and a folder on each other disk that has been staged on."""
        return {b"", *(home for home, _ in self._homes.values() if home)}

    def part_for(self, file: Entry, *, is_at_top: bool = False) -> bytes:
        """A file's stage. Its name depends on the content, so that a later run can resume it."""
        return self._path(b"" if is_at_top else file.path, blake3(file.path + b"\0" + file.content).hexdigest(16), PART)

    def spare_for(self, path: bytes, kind: bytes = OLD) -> bytes:
        """A new name, from which a rename leads to `path`."""
        return self._path(path, os.urandom(16).hex(), kind)

    def spare_in(self, folder: bytes) -> bytes:
        """A new name on the same mount as a folder."""
        return self.spare_for(joined(folder, STAGING))

    def _path(self, path: bytes, name: str, kind: bytes) -> bytes:
        home = self._home_of(parent_of(path))
        staging = joined(b"" if home is None else home, STAGING)
        if staging not in self._ready:
            self._make(staging)
        return b"%s/%s.%s" % (staging, name.encode(), kind)

    def _home_of(self, folder: bytes) -> bytes | None:
        """The highest folder that makes files as this one does, if we can write to any."""
        if folder in self._homes:
            return self._homes[folder][0]
        unknown = [folder]
        while unknown[-1] and unknown[-1] not in self._homes:
            unknown.append(parent_of(unknown[-1]))
        for path in (path for path in reversed(unknown) if path not in self._homes):
            with self._destination.folder(path) as spot:
                traits = self._destination.mount_of(path), inheritance(spot)
                is_writable = spot.is_writable_folder()
            home, parents_traits = self._homes.get(parent_of(path), (None, None))
            if home is None or traits != parents_traits:
                home = path if is_writable else None
            self._homes[path] = home, traits
        return self._homes[folder][0]

    def _make(self, staging: bytes) -> None:
        with self._destination.spot(staging) as spot:
            status = spot.status()
            if status and stat.S_ISLNK(status.st_mode):
                spot.remove_file()
            if not status or not stat.S_ISDIR(status.st_mode):
                spot.make_folder(0o700)
            elif status.st_uid != user_id() or status.st_mode & 0o777 != 0o700:
                with contextlib.suppress(PermissionError):  # Some file systems have one owner and mode for all.
                    spot.set_owner(user_id())
                    spot.set_mode(status.st_mode & stat.S_ISGID | 0o700)
        self._used.add(staging)
        self._ready.add(staging)

    def is_fresh(self) -> bool:
        """Whether we may stage at the top, and no earlier run has left anything unfinished there."""
        try:
            return self._home_of(b"") is not None and not self._own_files(PART)
        except OSError:
            return False

    def left_parts(self) -> dict[bytes, os.stat_result]:
        """The unfinished files of earlier runs. Anything else under such a name could lead outside, and is removed."""
        parts = {}
        for path, status in self._own_files(PART):
            if stat.S_ISREG(status.st_mode) and status.st_nlink == 1:
                parts[path] = status
            else:
                self.discard(path)
        return parts

    def _own_files(self, *kinds: bytes) -> list[tuple[bytes, os.stat_result]]:
        found = []
        for staging in sorted(self._used):
            with contextlib.suppress(OSError):
                for name, status in self._destination.contents(staging).items():
                    match = _OWN_NAME.fullmatch(name)
                    if match and match[1] in kinds:
                        found.append((joined(staging, name), status))
        return found

    def discard(self, path: bytes) -> None:
        with contextlib.suppress(OSError):
            self._destination.remove(path)

    def clear(self, *kinds: bytes, within: bytes = b"", keep: Container[bytes] = ()) -> None:
        """Remove our own files of these kinds, and each staging folder `within` a folder that is then empty."""
        if kinds:
            for path, _ in self._own_files(*kinds):
                if path not in keep:
                    self.discard(path)
        for staging in sorted(path for path in self._used if not within or path.startswith(within + b"/")):
            self._ready.discard(staging)
            with contextlib.suppress(OSError), self._destination.spot(staging) as spot:
                spot.remove_folder()
                self._used.remove(staging)
