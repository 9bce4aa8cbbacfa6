"""Tells by its content that a file is not a raw disk image, and names the command that makes one of it."""

import re
import shlex
from typing import NamedTuple

FOOTER_SIZE = 512

_TO_STATION = " | xorcast station -"
_THEN_SERVE = " && xorcast station raw.img"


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
