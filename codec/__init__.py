"""Index codes: plan an action, XOR its messages, decode them. No I/O."""

from ..base.errors import InputError, JobError, XorcastError
from .actions import Action, Kind
from .bits import Decoder, encode

__all__ = ["Action", "Decoder", "InputError", "JobError", "Kind", "XorcastError", "encode"]
