"""The real station and clients on virtual time, over any channel. One seed replays everything."""

from ..transport.channel.channel import Channel
from .experiments import emulate, emulate_capture, sweep
from .results import CaptureEmulation, Emulation, UserFigures
from .world import Receipt, World, WorldClient

__all__ = [
    "CaptureEmulation",
    "Channel",
    "Emulation",
    "Receipt",
    "UserFigures",
    "World",
    "WorldClient",
    "emulate",
    "emulate_capture",
    "sweep",
]
