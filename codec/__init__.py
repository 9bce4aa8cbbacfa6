"""Index codes: plan an action, XOR its messages, decode them. No I/O."""

from .actions import Action, Kind
from .bits import Decoder, encode
from .errors import InputError, JobError, XorcastError

__all__ = ["Action", "Decoder", "InputError", "JobError", "Kind", "XorcastError", "encode"]
