"""Finds, reads and makes the key that a station and its clients share. No error repeats a key's text."""

import logging
import os
import re
from pathlib import Path

from ..base.errors import InputError, JobError
from ..base.text import printable

VARIABLE = "XORCAST_KEY"
_PREFIX = "xorcast-key-1:"
_FILE_SIZE_MAX = 4096

log = logging.getLogger("xorcast.transport")


def stored_key_path() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")) / "xorcast" / "key"


def given_key(path: str | os.PathLike[str] | None, *, is_open: bool = False) -> bytes | None:
    """The key in `path`, or else in the environment, if any."""
    if path is not None and is_open:
        raise InputError("give either --key-file or --open, not both")
    if path is not None:
        return read_key(Path(path))
    return _parse(os.environ[VARIABLE], VARIABLE) if os.environ.get(VARIABLE) and not is_open else None


def read_key(path: Path) -> bytes:
    place = f"the key file '{printable(str(path))}'"
    try:
        with open(path, "rb") as file:
            data, status = file.read(_FILE_SIZE_MAX), os.fstat(file.fileno())
    except OSError as error:
        raise InputError(f"cannot read {place}: {error.strerror}") from None
    if status.st_mode & 0o004:
        log.warning("Other users can read %s; chmod 600 it", place)
    # A key is ASCII, so dropping all else reads it in any encoding, with any mark.
    return _parse(data.replace(b"\0", b"").decode("ascii", "ignore"), place)


def _parse(text: str, place: str) -> bytes:
    plain = re.sub(r"#.*|\s|[\"']", "", text.replace("\r", "\n"))
    if re.match(r"xorcast-key-(?!1:)\d+:", plain):
        raise InputError(f"{place} is for a later xorcast; upgrade this one")
    if not (match := re.fullmatch(rf"(?:{_PREFIX})?([0-9a-fA-F]{{64}})", plain)):
        raise InputError(
            f"{place} does not hold a key, which is 64 hexadecimal digits; `openssl rand -hex 32` makes one"
        )
    return bytes.fromhex(match[1])


def stored_key() -> bytes:
    """The user's own key, made on first use."""
    path = stored_key_path()
    if not path.exists():
        draft = path.with_name(f"key.{os.getpid()}")
        try:
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                print(_PREFIX + os.urandom(32).hex(), file=file, flush=True)
                os.fsync(file.fileno())
            try:
                os.link(draft, path)  # Unlike a rename, this never replaces another station's new key.
            except FileExistsError:
                pass
            finally:
                draft.unlink()
        except OSError as error:
            raise JobError(f"cannot store a key in '{path}': {error.strerror}; give --key-file or --open") from None
    return read_key(path)
