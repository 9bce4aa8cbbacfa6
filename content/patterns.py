"""Chooses the part of a manifest that `--want` patterns name."""

import fnmatch
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..codec.errors import InputError
from ..codec.text import listed, printable
from .manifest import File, Folder, Manifest, shown


class Choice(NamedTuple):
    files: list[File]
    """The manifest's files, perhaps followed by more that are made of the same chunks."""
    folders: list[Folder]
    wanted: list[int]


def select(patterns: Sequence[str] | None, manifest: Manifest) -> Choice:
    """Choose all that matches, with the folders above it: everything for no patterns, and nothing for None."""
    if patterns is None:
        return Choice(manifest.files, [], [])
    if not patterns:
        return Choice(manifest.files, manifest.folders, list(range(len(manifest.files))))
    paths = [folder.path for folder in manifest.folders] + [file.path for file in manifest.files]
    names = [os.fsdecode(path) for path in paths]
    chosen: set[bytes] = set()
    for pattern in patterns:
        matches = _matcher(pattern).match
        matched = [path for path, name in zip(paths, names, strict=True) if matches(name)]
        if not matched:
            offered = listed(sorted(shown(path) for path in paths if b"/" not in path), 5)
            raise InputError(f"--want '{printable(pattern)}' matches nothing; the station has {offered or 'no files'}")
        chosen.update(matched)
    for path in list(chosen):
        while (path := path.rpartition(b"/")[0]) and path not in chosen:
            chosen.add(path)
    return Choice(
        manifest.files,
        [folder for folder in manifest.folders if folder.path in chosen],
        [index for index, file in enumerate(manifest.files) if file.path in chosen],
    )


def _matcher(pattern: str) -> re.Pattern[str]:
    """Match the pattern as a glob or as a plain name, and all that lies below what it matches."""
    plain = "/".join(part for part in pattern.split("/") if part not in ("", ".")) or ("*" if pattern else "")
    return re.compile(rf"{fnmatch.translate(plain)}|{fnmatch.translate(plain + '/*')}|{re.escape(plain)}(/|\Z)")
