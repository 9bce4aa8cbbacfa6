"""Chooses the part of a manifest that a client is to receive."""

from collections.abc import Sequence

import msgspec

from ...base.errors import InputError, JobError
from ...base.text import listed, printable
from ..formats.entries import Entry, ancestors_of, shown
from ..formats.manifest import Manifest, Shape
from ..formats.patterns import Wants


class Choice(msgspec.Struct, frozen=True):
    manifest: Manifest
    files: list[Entry]
    """The manifest's files, perhaps followed by more that are made of the same chunks."""
    wanted: list[int] = []
    folders: list[Entry] = []
    others: list[Entry] = []
    unserved: dict[bytes, str] = {}
    wants: Wants | None = None
    """What of the served tree is chosen, if any of it is."""

    @property
    def failures(self) -> dict[bytes, str]:
        """The unserved paths, with their reasons as a client gives them."""
        return {path: f"on the station, {reason}" for path, reason in self.unserved.items()}


def select(patterns: Sequence[str] | None, manifest: Manifest) -> Choice:
    """Choose all that matches, with the folders above it: everything for no patterns, and nothing for None."""
    if patterns is None:
        return Choice(manifest, manifest.files)
    wants, paths = Wants(patterns), [entry.path for entry in manifest.entries]
    unserved = {
        path.rstrip(b"/"): reason
        for path, reason in manifest.unserved.items()
        if path == b"/" or (wants.may_match_below(path) if path.endswith(b"/") else wants.matches(path))
    }
    if not unserved and (unmatched := wants.unmatched(paths)):
        offered = listed(sorted(shown(path) for path in paths if b"/" not in path), 5)
        raise InputError(f"--want '{printable(unmatched[0])}' matches nothing; the station has {offered or 'no files'}")
    chosen = set(filter(wants.matches, paths))
    if wants:
        chosen.update([parent for path in chosen for parent in ancestors_of(path)])
    return Choice(
        manifest,
        manifest.files,
        [index for index, file in enumerate(manifest.files) if file.path in chosen],
        sorted((folder for folder in manifest.folders if folder.path in chosen), key=lambda folder: folder.path),
        [other for other in manifest.others if other.path in chosen],
        unserved,
        wants,
    )


def only_file(choice: Choice, target: str) -> int:
    """The one file for a target that can take no more."""
    for path, reason in choice.failures.items():
        raise JobError(f"'{shown(path)}' was not delivered: {reason}")
    if len(choice.wanted) != 1 or choice.others or not (choice.wants or choice.manifest.shape is not Shape.FOLDER):
        raise InputError(f"the station serves a folder, and {target} takes one file; choose it with --want")
    return choice.wanted[0]
