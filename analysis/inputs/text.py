"""Names as they are read from a file, and as messages quote them."""

import logging
import unicodedata

from ...base.text import printable

log = logging.getLogger("xorcast")


def clean_name(text: str) -> str:
    """The same name for the same letters, however they were typed or padded."""
    return unicodedata.normalize("NFC", " ".join(text.replace("\u200b", "").split()))


def quoted(text: object) -> str:
    shown = str(text)
    return f"'{printable(shown[:60])}{'...' if len(shown) > 60 else ''}'"
