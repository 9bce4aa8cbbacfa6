"""Passes the parts of a station's pipe on to the target, and knows whether the last has come."""

from ...base.errors import MalformedError
from ..disk.meter import Meter
from ..formats.parts import Part, inflated
from .device import Device, DevicePipe
from .inbox import Inbox
from .output import Output


class Stream:
    def __init__(self, target: Inbox | Device | Output, meter: Meter) -> None:
        if isinstance(target, Output):
            target.check_unused()
        self._target = DevicePipe(target, meter) if isinstance(target, Device) else target
        self._meter = meter
        self.path, self.size, self.has_ended = b"", 0, False

    def write(self, data: bytes) -> None:
        data = inflated(data)
        part, target = Part.parse(data), self._target
        if part.offset != self.size or self.has_ended:
            raise MalformedError("the parts of the station's pipe do not fit together")
        if isinstance(target, Inbox):
            target.write([(None, data)])
        else:
            target.put(part.runs, part.offset, self._meter)
            if part.is_last:
                target.finish()
        self.path, self.size, self.has_ended = part.entry.path, self.size + part.size, part.is_last
