"""Turns a file's bytes into clean text, whatever saved it."""

import codecs
import logging
import re

from .errors import InputError
from .text import printable

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "cp949",
    "gb18030",
    "big5",
    "mac_roman",
]
_PCAP_MAGICS = (0xA1B2C3D4, 0xA1B23C4D, 0xA1B2CD34)
_PCAP_STARTS = tuple(magic.to_bytes(4, order) for magic in _PCAP_MAGICS for order in ("little", "big"))
_PCAPNG_START = re.compile(rb"\n\r\r\n.{4}(\x4d\x3c\x2b\x1a|\x1a\x2b\x3c\x4d)", re.DOTALL)
_COMPRESSED_STARTS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
    "bzip2": rb"BZh[1-9]1AY&SY",
}
_CAPTURE_COMPRESSIONS = ("gzip", "zstd", "lz4")
_CAPTURE_COMMANDS = "`xorcast emulate` or `xorcast inspect`"

log = logging.getLogger("xorcast")


def refuse_other_kinds(data: bytes) -> None:
    """If a file's first bytes show that it is not text, raise InputError with what it is and what reads it."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive; save the sheet as CSV")
    if data.startswith(_PCAP_STARTS) or _PCAPNG_START.match(data):
        kind = "pcap" if data.startswith(_PCAP_STARTS) else "pcapng"
        raise InputError(f"this is a packet capture ({kind}), not text; give it to {_CAPTURE_COMMANDS}")
    for name, start in _COMPRESSED_STARTS.items():
        if re.match(start, data):
            if name in _CAPTURE_COMPRESSIONS:
                advice = f"if it is a packet capture, give it to {_CAPTURE_COMMANDS}, and otherwise unpack it"
            else:
                advice = f"unpack it, and if it is a packet capture, give that to {_CAPTURE_COMMANDS}"
            raise InputError(f"this is compressed with {name}; {advice}")


def decode(data: bytes, encoding: str | None, remedy: str = "give --encoding") -> str:
    """The text, with plain line endings. A byte order mark overrides `encoding`; with neither, it is guessed.

    `remedy` is the advice to give if the encoding turns out wrong.
    """
    refuse_other_kinds(data)
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), encoding) or _guess_encoding(
        data, remedy
    )
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"there is no encoding '{printable(encoding)}'") from None
    except UnicodeError as error:
        raise InputError(f"byte {getattr(error, 'start', 0):,} is not {encoding} text; {remedy}") from None
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError("this is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _guess_encoding(data: bytes, remedy: str) -> str:
    """UTF-16 shows by its zero bytes, and UTF-8 by being valid. Anything else is some code page."""
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if 8 * max(even, odd) > len(data[:4096]):
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.decode(errors="ignore").encode() == data or b"\0" in data:
        return "utf-8"
    # Only names can differ between code pages, so a guess is safe as long as it is announced.
    guess = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81-\x84\x86-\x89\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        words = b" ".join(dict.fromkeys(re.findall(rb"[^\s,;\"]*[\x80-\xff][^\s,;\"]*", data[: 1 << 14])))
        if match := from_bytes(words, cp_isolation=_CODE_PAGES).best():
            guess = match.encoding
    log.warning("The file is not Unicode, and was read as %s. If names look wrong, %s.", guess, remedy)
    return guess
