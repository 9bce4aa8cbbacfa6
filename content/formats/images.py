"""Tells from its content whether a file is a whole, raw disk image.

A file that only holds an image, such as gzip or qcow2, has a `Wrapping`, which names the command that unpacks it. A raw
image has an `Outline`: what its partition table, or its file system's superblock, says of its size.

Nothing here trusts an image. What is not plainly a table or a superblock gives no outline, and so no complaint.

The parser asks for bytes through a function, which returns less where the image has ended or is not at hand. So the
same code serves for the head of an image, for a disk, and for a pipe, where an `ImageWatcher` keeps those bytes.
"""

import re
import shlex
import struct
import zlib
from collections.abc import Callable
from typing import NamedTuple

FOOTER_SIZE = 512

_TO_STATION = " | xorcast station -"
_THEN_SERVE = " && xorcast station raw.img"
HEAD_SIZE = (1 << 20) + (128 << 10)
"""This takes in the superblock of a first partition, which usually begins at 1 MiB."""

Read = Callable[[int, int], bytes]
"""Takes a size and an offset."""

_SMALL_SECTOR = 512
_LARGE_SECTOR = 4096
_SUPERBLOCKS_SIZE = 68 << 10
_BOOT_MARK = b"\x55\xaa"
_PROTECTIVE = 0xEE
_EXTENDED = (0x05, 0x0F, 0x85)
_LOGICAL_MAX = 128
_VOLUME_MARKS = {b"LUKS\xba\xbe": 0, b"LABELONE": 512, b"SWAPSPACE2": 4086}
_MBR_ENTRY = struct.Struct("<B3xB3xII")
_GPT_HEADER = struct.Struct("<8s4xII4x8xQ32xQIII")
_GPT_ENTRY = struct.Struct("<16s24xQ")


class Wrapping(NamedTuple):
    """A format that holds a disk image but is not one, such as gzip or qcow2."""

    description: str
    command: str
    """Unpacks the file, whose name goes in the place of the braces, and serves the result."""

    def command_for(self, name: str) -> str:
        return self.command.format(shlex.quote(f"./{name}" if name.startswith("-") else name))


def _compressed(name: str, program: str) -> Wrapping:
    return Wrapping(f"compressed with {name}", f"{program} -dc {{}}{_TO_STATION}")


def _archive(name: str, command: str) -> Wrapping:
    return Wrapping(f"an archive ({name})", command + _TO_STATION)


def _virtual(name: str, flags: str = "") -> Wrapping:
    return Wrapping(f"a virtual machine's disk ({name})", f"qemu-img convert {flags}-O raw {{}} raw.img{_THEN_SERVE}")


def _saved(name: str, command: str) -> Wrapping:
    return Wrapping(f"an image in the format of {name}", command + _THEN_SERVE)


_VHD = _virtual("vhd", "-f vpc ")
_DMG = _saved("macOS (dmg)", "dmg2img {} raw.img")
# Each pattern is matched at the start of the file.
_SIGNATURES = {
    rb"\xfd7zXZ\0": _compressed("xz", "xz"),
    rb"\x1f\x8b\x08[\0-\x1f]": _compressed("gzip", "gzip"),
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _compressed("zstd", "zstd"),
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": _compressed("bzip2", "bzip2"),
    rb"\x04\x22\x4d\x18|\x02\x21\x4c\x18": _compressed("lz4", "lz4"),
    rb"LZIP[\0\1]": _compressed("lzip", "lzip"),
    rb"\x89LZO\0\r\n\x1a\n": _compressed("lzop", "lzop"),
    rb"\x5d\0\0..(\xff{8}|.{5}\0{3})\0": _compressed("lzma", "xz"),
    rb"\x1f\x9d[\x8c-\x90]": _compressed("compress", "gzip"),
    rb"(PK\x07\x08|PK00)?PK\x03\x04": _archive("zip", "unzip -p {} '*.img'"),
    rb"7z\xbc\xaf\x27\x1c": _archive("7z", "7z e -so {} '*.img'"),
    rb"Rar!\x1a\x07": _archive("rar", "unrar p -inul {} '*.img'"),
    rb".{257}ustar(\0|  \0)": _archive("tar", "tar -xOf {} --wildcards '*.img'"),
    rb"07070[127][0-9A-Fa-f]{70}": _archive("cpio", "cpio -i --to-stdout -F {} '*.img'"),
    rb"QFI\xfb\0\0\0": _virtual("qcow2"),
    rb"QED\0": _virtual("qed"),
    rb"KDMV|COWD|# Disk DescriptorFile": _virtual("vmdk"),
    rb".{64}\x7f\x10\xda\xbe": _virtual("vdi"),
    rb"conectix": _VHD,
    rb"vhdxfile": _virtual("vhdx"),
    rb"WithoutFreeSpace|WithouFreSpacExt": _virtual("Parallels"),
    rb"\x3a\xff\x26\xed": _saved("Android (sparse)", "simg2img {} raw.img"),
    rb"partclone-image": _saved("partclone", "partclone.restore --restore_raw_file -C -s {} -O raw.img"),
    rb"\0ntfsclone-image": _saved("ntfsclone", "ntfsclone --restore-image -o raw.img {}"),
    rb"EVF\t\r\n\xff\0": _saved("EnCase (ewf)", "ewfexport -u -f raw -t - {} >raw.img"),
    rb"MSWIM\0\0\0": Wrapping("an archive of files (wim)", "wimapply {} 1 PARTITION"),
    rb"FsA0": Wrapping("an archive of files (fsarchiver)", "fsarchiver restfs {} id=0,dest=PARTITION"),
    rb"PaRtImAgE-VoLuMe": Wrapping("an image in the format of partimage", "partimage restore PARTITION {}"),
}


def wrapping_by_head(head: bytes) -> Wrapping | None:
    return next((found for pattern, found in _SIGNATURES.items() if re.match(pattern, head, re.DOTALL)), None)


def wrapping_by_footer(footer: bytes, size: int) -> Wrapping | None:
    """A footer counts only if it describes a file of this size. A raw disk may end with a stale one."""
    if footer.startswith(b"conectix") and int.from_bytes(footer[48:56]) == size - FOOTER_SIZE:
        return _VHD
    if footer.startswith(b"koly\0\0\0\4\0\0\2\0") and 0 < int.from_bytes(footer[32:40]) < size:
        return _DMG
    return None


class Outline(NamedTuple):
    """What an image's partition table or file system says of its size."""

    name: str
    """Such as `GPT partition table`."""
    size_min: int
    """Where its last partition, or its file system, ends."""
    is_table: bool = False
    sector_size: int | None = None
    """The unit of a table, if there is evidence of it."""
    backup_end: int | None = None
    """Where a GPT expects the disk to end."""
    unread: int | None = None
    """The offset of a further piece of the table, which could not be read."""

    def shortage(self, size: int) -> str | None:
        """How an image of this size falls short, if it does."""
        if size >= self.size_min:
            return None
        return f"it is shorter than its own {self.name} says: it has {size:,} bytes, and needs {self.size_min:,}"


class _Partition(NamedTuple):
    flag: int
    kind: int
    start: int
    length: int


def outline_of(read: Read, size: int | None) -> Outline | None:
    """Read an image's outline, if it has one. `size` is the image's own, if that is known."""
    start = read(_SUPERBLOCKS_SIZE, 0)
    partitions = _partitions_in(read(_SMALL_SECTOR, 0))
    if any(partition.kind == _PROTECTIVE for partition in partitions):
        table = _gpt(read, _SMALL_SECTOR) or _gpt(read, _LARGE_SECTOR)
    else:
        table = _mbr(read, partitions, size)
    if iso := _iso(start):  # Its table is only there to boot from, and tools that repair tables would spoil it.
        return Outline(table.name, table.size_min) if table and table.size_min > iso.size_min else iso
    return table or _file_system(start)


def _partitions_in(sector: bytes) -> list[_Partition]:
    """The partitions in an MBR. A file system's boot sector has the same mark, but code or text in their place."""
    if sector[510:] != _BOOT_MARK:
        return []
    entries = [_Partition(*fields) for fields in _MBR_ENTRY.iter_unpack(sector[446:510])]
    if any(entry.flag not in (0, 0x80) for entry in entries):
        return []
    return [entry for entry in entries if entry.kind and entry.length]


def _gpt(read: Read, sector_size: int) -> Outline | None:
    header = read(_SMALL_SECTOR, sector_size)
    if len(header) < _GPT_HEADER.size:
        return None
    mark, header_size, checksum, backup, first, count, entry_size, entries_checksum = _GPT_HEADER.unpack_from(header)
    if mark != b"EFI PART" or zlib.crc32(header[:16] + bytes(4) + header[20:header_size]) != checksum:
        return None
    if entry_size < _GPT_ENTRY.size or count * entry_size > HEAD_SIZE:
        return None
    size_min = first * sector_size + count * entry_size
    entries = read(count * entry_size, first * sector_size)
    if len(entries) == count * entry_size and zlib.crc32(entries) == entries_checksum:
        for offset in range(0, len(entries), entry_size):
            kind, last = _GPT_ENTRY.unpack_from(entries, offset)
            if any(kind):
                size_min = max(size_min, (last + 1) * sector_size)
    return Outline("GPT partition table", size_min, True, sector_size, (backup + 1) * sector_size)


def _mbr(read: Read, partitions: list[_Partition], size: int | None) -> Outline | None:
    # Some tools give a bare FAT file system one entry, which begins at its own boot sector.
    if not partitions or not all(partition.start for partition in partitions):
        return None
    known_size = _mbr_sector_size(read, partitions, size)
    sector_size = known_size or _SMALL_SECTOR
    end = 0
    unread = None
    for partition in partitions:
        if partition.kind in _EXTENDED:
            partition_end, unread = _end_of_logical(read, partition.start, sector_size)
        else:
            partition_end = partition.start + partition.length
        end = max(end, partition_end)
    return Outline("MBR partition table", end * sector_size, True, known_size, None, unread)


def _end_of_logical(read: Read, first: int, sector_size: int) -> tuple[int, int | None]:
    """Follow an extended partition's chain of tables. Return its last partition's end, and `Outline.unread`."""
    table, end = first, 0
    for _ in range(_LOGICAL_MAX):
        sector = read(_SMALL_SECTOR, table * sector_size)
        if len(sector) < _SMALL_SECTOR:
            return max(end, table + 1), table * sector_size
        entries = _partitions_in(sector)
        end = max([end, *(table + entry.start + entry.length for entry in entries if entry.kind not in _EXTENDED)])
        links = [first + entry.start for entry in entries if entry.kind in _EXTENDED]
        if not links:
            break
        table = links[0]
    return end, None


def _mbr_sector_size(read: Read, partitions: list[_Partition], size: int | None) -> int | None:
    """An MBR does not state its unit. It shows in where the file systems begin, or in where the image ends."""
    for sector_size in (_SMALL_SECTOR, _LARGE_SECTOR):
        for partition in partitions:
            if _begins_volume(read(_SUPERBLOCKS_SIZE, partition.start * sector_size)):
                return sector_size
    end = max(partition.start + partition.length for partition in partitions)
    if size is None or size < end * _SMALL_SECTOR:
        return None
    if size < end * _LARGE_SECTOR:
        return _SMALL_SECTOR
    return _LARGE_SECTOR if size == end * _LARGE_SECTOR else None


def _begins_volume(start: bytes) -> bool:
    is_of_windows = start[510:512] == _BOOT_MARK and start.startswith((b"\xeb", b"\xe9"))
    has_mark = any(start.startswith(mark, offset) for mark, offset in _VOLUME_MARKS.items())
    return is_of_windows or has_mark or _file_system(start) is not None


def _number(data: bytes, offset: int, size: int) -> int:
    return int.from_bytes(data[offset : offset + size], "little")


def _iso(start: bytes) -> Outline | None:
    if not start.startswith(b"\1CD001\1", 0x8000):
        return None
    return Outline("ISO 9660 file system", _number(start, 0x8050, 4) * _number(start, 0x8080, 2))


def _file_system(start: bytes) -> Outline | None:
    if start.startswith(b"XFSB"):
        return Outline("XFS file system", int.from_bytes(start[4:8]) * int.from_bytes(start[8:16]))
    if start.startswith(b"hsqs") and _number(start, 28, 2) == 4:
        return Outline("SquashFS file system", _number(start, 40, 8))
    if start.startswith(b"_BHRfS_M", 0x10040):
        return Outline("Btrfs file system", _number(start, 0x100D1, 8))
    ext = start[1024:2048]
    block_shift, revision = _number(ext, 0x18, 4), _number(ext, 0x4C, 4)
    if ext.startswith(b"\x53\xef", 0x38) and block_shift <= 6 and revision <= 1:
        is_64_bit = _number(ext, 0x60, 4) & 0x80
        block_count = _number(ext, 4, 4) + (_number(ext, 0x150, 4) << 32 if is_64_bit else 0)
        return Outline("ext2, ext3 or ext4 file system", block_count * (1024 << block_shift))
    return None


class ImageWatcher:
    """Watches an image go by, and keeps only what its outline is read from."""

    def __init__(self) -> None:
        self.head = self.footer = b""
        self.size = 0
        self._tables: dict[int, bytes] = {}
        self._awaited: int | None = None

    def add(self, data: bytes) -> None:
        earlier, offset = self.footer, self.size
        self.size += len(data)
        self.footer = (earlier + data[-FOOTER_SIZE:])[-FOOTER_SIZE:]
        if len(self.head) < HEAD_SIZE:
            self.head += data[: HEAD_SIZE - len(self.head)]
            if len(self.head) == HEAD_SIZE:
                self._look_ahead()
        while self._awaited is not None and offset - len(earlier) <= self._awaited <= self.size - _SMALL_SECTOR:
            start = self._awaited - offset + len(earlier)
            self._tables[self._awaited] = (earlier + data)[start : start + _SMALL_SECTOR]
            self._look_ahead()

    def _look_ahead(self) -> None:
        outline = outline_of(self._read, None)
        self._awaited = outline.unread if outline else None

    def _read(self, size: int, offset: int) -> bytes:
        return self._tables.get(offset, self.head[offset : offset + size])[:size]

    @property
    def outline(self) -> Outline | None:
        """The outline, supposing that the image ends with what has been added."""
        return outline_of(self._read, self.size)
