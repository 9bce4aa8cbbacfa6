"""A client's random share of a library, kept as one file for each chunk.

The share depends on the client's name alone, so it is the same after a restart, a larger fraction
contains a smaller one, and different clients' shares are independent, as coded caching needs.
"""

import contextlib
import os
import re
import stat
from pathlib import Path

from blake3 import blake3

from ..disk.memo import user_cache_folder
from ..formats.chunks import sizes_of, split_records
from ..formats.entries import Entry
from ..formats.manifest import Manifest
from .choice import Choice

_VERSION = 1


def prefetch_folder(name: str) -> Path:
    return user_cache_folder() / f"prefetch-{_VERSION}" / blake3(name.encode()).hexdigest(16)


def select_share(name: str, fraction: float, manifest: Manifest) -> Choice:
    """Choose the share, and clear the folder of chunks that are no longer in it."""
    key, share = blake3(name.encode()).digest(), {}
    for file in manifest.files:
        for record in split_records(file.content):
            if sizes_of(record)[0] and int.from_bytes(blake3(record, key=key).digest(6)) < fraction * (1 << 48):
                share[record[4:20].hex()] = record
    for entry in os.scandir(prefetch_folder(name)):
        if entry.name not in share and re.fullmatch("[0-9a-f]{32}", entry.name):
            with contextlib.suppress(OSError):
                os.unlink(entry)
    files = [
        *manifest.files,
        *(Entry(path.encode(), stat.S_IFREG | 0o600, 0, record) for path, record in share.items()),
    ]
    return Choice(manifest, files, list(range(len(manifest.files), len(files))))
