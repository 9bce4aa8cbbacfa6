"""Judges an image that goes onto a device: whether it is raw, whether it is whole, and whether it suits that disk."""

import logging
import os
import shlex

from ...base.errors import JobError
from ...base.platform.blocks import disk_of, sector_size
from ...base.platform.files import read_at
from ...base.text import size_text
from ..formats.entries import shown
from ..formats.images import Outline, outline_of, wrapping_by_footer, wrapping_by_head

log = logging.getLogger("xorcast.client")


def check_start(path: bytes, name: str, head: bytes, footer: bytes, size: int | None) -> None:
    """Refuse an image before any of it is written. A pipe that goes on has no footer or size yet."""
    untouched = f"the device '{shown(path)}' is left untouched"
    outline = outline_of(lambda length, offset: head[offset : offset + length], size)
    # A raw image may have anything in its first bytes, which its table or superblock leaves to the boot loader.
    wrapping = None if outline else wrapping_by_head(head)
    if wrapping := wrapping or wrapping_by_footer(footer, size or 0):
        raise JobError(
            f"{untouched}: the image is {wrapping.description}. Unpack it with: {wrapping.command_for(name)}"
            " (--force writes it as it is)"
        )
    if size == 0:
        raise JobError(f"{untouched}: the image is empty. Check what made it (--force accepts it)")
    if size and outline and (shortage := outline.shortage(size)):
        raise JobError(f"{untouched}: the image is cut short, as {shortage}. Check what made it (--force accepts it)")


def check_end(path: bytes, descriptor: int, size: int, *, force: bool) -> None:
    """Check an image that now lies on the device. Raise if it is cut short, and warn if it does not suit the disk."""

    def read(length: int, offset: int) -> bytes:
        return read_at(descriptor, min(length, size - offset), offset) if offset < size else b""

    outline = outline_of(read, size)
    if outline is None:
        return
    if shortage := outline.shortage(size):
        if not force:
            raise JobError(
                f"the device '{shown(path)}' is not restored: the image is cut short, as {shortage}."
                " Check what made it (--force accepts it)"
            )
        log.warning("The image is cut short, as %s", shortage)
    elif outline.is_table:
        warning = _why_unsuited(shown(path), descriptor, outline, size)
        if warning:
            log.warning("%s", warning)


def _why_unsuited(path: str, descriptor: int, table: Outline, size: int) -> str | None:
    word, disk_size = shlex.quote(path), os.lseek(descriptor, 0, os.SEEK_END)
    if disk := disk_of(descriptor):
        return (
            f"The image is of a whole disk, with its own {table.name}, but '{path}' is a partition, so it will not"
            f" boot or mount from there. To write the whole disk, use: --into {disk}"
        )
    own_sector_size = sector_size(descriptor)
    if table.sector_size and table.sector_size != own_sector_size:
        return (
            f"The image's {table.name} counts in sectors of {table.sector_size} bytes, but those of '{path}' have"
            f" {own_sector_size}, so its partitions will not be found. Rewrite the table with:"
            f" loop=$(losetup -f --show -b {table.sector_size} {word}) && sfdisk -d $loop | grep -v lba: >table"
            f" && losetup -d $loop && sfdisk --no-reread --wipe always {word} <table"
        )
    if table.backup_end is None or disk_size == table.backup_end <= size:
        return None
    if table.backup_end == disk_size:
        cause = "the image ends before it"
    else:
        cause = f"the image was made for {size_text(table.backup_end)}, and the disk has {size_text(disk_size)}"
    return f"The GPT's backup is not at the end of '{path}': {cause}. Mend it with: sgdisk -e {word}"
