"""What a client asks of any station."""

from collections.abc import Sequence

import msgspec

from ...base.clock import SECOND_NS

OVERHEAR_SIZE = 32_000_000


class Request(msgspec.Struct, frozen=True):
    """The user's options, as the core needs them."""

    name: str
    timeout_ns: int = 60 * SECOND_NS
    stay: bool = False
    patterns: Sequence[bytes] | None = ()
    """The `--want` globs: none for everything, and None for no files."""
    sends_to: Sequence[str] = ()
    overhear_size: int = OVERHEAR_SIZE
    overhears_all: bool = False
    """Whether to keep others' files even where no loss is seen."""
    is_visitor: bool = False
    """Whether the client only reads the manifest, as a dry run does."""
    has_lane: bool = True
    """Whether the station may choose unicast for this client. An emulated channel would not see that."""
    can_resume: bool = True
    """Whether a new session costs this client none of its work. A stream would be cut, and a device read again."""
    search_ns: int = 0
    """How long to wait for a station's first answer, if that is longer than the timeout."""
