"""Looks for evidence that `--delete` has been given the wrong folder.

A folder that this client has filled is never in doubt, and nor is what it has delivered elsewhere. Any other folder is
judged by the files that would be removed from it.
"""

import os
from collections import Counter
from collections.abc import Iterable

from ...base.errors import JobError
from ...base.text import counted, listed
from ..disk.history import History, Past
from ..disk.index import Index
from ..formats.entries import ancestors_of, parent_of, shown
from ..formats.manifest import Manifest, Shape
from .choice import Choice
from .destination import Destination

# Fewer files than this are "a few stale ones".
_MANY_FILES = 10
# A folder has next to nothing in common with the source if it has this many other files for each shared one.
_OTHERS_PER_SHARED = 5
# Fewer equal names than this can be chance.
_TELLING_NAMES = 3
_TELLING_HOME_NAMES = 2
_HOME_NAMES = frozenset(
    [b".ssh", b".gnupg", b".bashrc", b".bash_history", b".bash_logout", b".profile", b".zshrc", b".mozilla", b".config"]
)
# A delivery ends by setting the times of all its folders, within this long.
_SETTLING_NS = 60_000_000_000


class WrongFolderError(JobError):
    """The delivery is refused, and should leave nothing behind."""


def check_removals(manifest: Manifest, doomed: list[bytes], destination: Destination, index: Index, past: Past) -> None:
    """Raise WrongFolderError on evidence that these paths are not the leftovers of earlier releases."""
    if _is_mirror(past, index):
        return
    files = [path for path in doomed if path in index.records and _top_of(path) not in past.names]
    if not files:
        return
    looks_delivered = _looks_delivered(files, destination, index)
    evidence = _home_evidence(files) or _subfolder_evidence(manifest, files, index, looks_delivered=looks_delivered)
    if not evidence and not looks_delivered:
        evidence = _unrelated_evidence(manifest, files, index)
    if evidence:
        raise WrongFolderError(
            f"--delete would remove {counted(len(files), 'file')} from '{shown(destination.root)}' "
            f"({listed(sorted({shown(_top_of(path)) for path in files}), 3)}), but {evidence}. "
            "Nothing was changed; check --into, or add --force"
        )


def note_delivery(history: History, choice: Choice, index: Index, *, deletes: bool) -> None:
    """Remember what is about to be delivered, and whether the folder will then be a mirror."""
    names = {_top_of(entry.path) for entry in [*choice.folders, *choice.others]}
    names.update(_top_of(choice.files[file].path) for file in choice.wanted)
    names.update(history.past.names.intersection(map(_top_of, index.records)))
    others = index.records.keys() - {file.path for file in choice.files}
    is_clean = (deletes and not choice.wants) or (len(others) < _MANY_FILES and not _home_evidence(others))
    is_mirror = _is_mirror(history.past, index) or (is_clean and choice.manifest.shape is Shape.FOLDER)
    if names:
        history.update(is_mirror=is_mirror, names=frozenset(names))


def _top_of(path: bytes) -> bytes:
    return path.partition(b"/")[0]


def _is_mirror(past: Past, index: Index) -> bool:
    """Once all that was delivered has gone, the path may have another use, or lead to another disk."""
    return past.is_mirror and (not past.names or not past.names.isdisjoint(map(_top_of, index.records)))


def _home_evidence(files: Iterable[bytes]) -> str | None:
    signs = sorted(_HOME_NAMES.intersection(map(_top_of, files)))
    if len(signs) < _TELLING_HOME_NAMES:
        return None
    return f"it looks like a home folder, with {listed([shown(sign) for sign in signs], 3)}"


def _subfolder_evidence(manifest: Manifest, files: list[bytes], index: Index, *, looks_delivered: bool) -> str | None:
    served = {file.path: file.content for file in manifest.files}
    alike, equal = Counter[bytes](), Counter[bytes]()
    for path in files:
        for folder in ancestors_of(path):
            if (content := served.get(path[len(folder) + 1 :])) is not None:
                alike[folder] += 1
                equal[folder] += bool(content) and content == index.records[path]
    if not alike:
        return None
    folder, count = alike.most_common(1)[0]
    is_copy = 2 * count >= len(served) and (count >= _TELLING_NAMES or equal[folder] > 0)
    # A mirror may hold a stale copy of itself, but then it has the tree at its top too, and little else.
    is_better = count > len(served.keys() & index.records.keys())
    beside_count = sum(not path.startswith(folder + b"/") for path in files)
    if is_copy and ((is_better and not looks_delivered) or beside_count >= _MANY_FILES):
        return f"the served tree seems to lie in its subfolder '{shown(folder)}'"
    return None


def _unrelated_evidence(manifest: Manifest, files: list[bytes], index: Index) -> str | None:
    contents = {file.content for file in manifest.files if file.content}
    moved_count = sum(index.records[path] in contents for path in files)
    shared_count = moved_count + sum(file.path in index.records for file in manifest.files)
    if len(files) - moved_count < max(_MANY_FILES, _OTHERS_PER_SHARED * shared_count):
        return None
    shared = f"only {counted(shared_count, 'file')}" if shared_count else "nothing"
    return f"this client has not filled that folder, and it has {shared} in common with the source"


def _looks_delivered(files: list[bytes], destination: Destination, index: Index) -> bool:
    """Whether the times are as a delivery leaves them. Release 0.2 left no other trace in a folder that it filled once.

    What is written in the usual way has equal times of modification and of change. A delivery sets the former: for each
    file, and in the end for all folders at once, the root among them.
    """
    root = destination.first_status
    if not root or not _is_dated(root):
        return False
    stamps = [index.stamps[path] for path in files]
    last_ns = max(ctime_ns for _, _, ctime_ns, *_ in stamps)
    for folder in [root, *map(destination.status, set(map(parent_of, files)) - {b""})]:
        if not folder or not _is_dated(folder) or folder.st_ctime_ns < last_ns:
            return False
        if abs(folder.st_ctime_ns - root.st_ctime_ns) > _SETTLING_NS:
            return False
    return all(mtime_ns != ctime_ns for _, mtime_ns, ctime_ns, *_ in stamps)


def _is_dated(status: os.stat_result) -> bool:
    return status.st_mtime_ns != status.st_ctime_ns
