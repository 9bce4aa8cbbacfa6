"""Restores one file onto a block device, in place. What is already right there is not written again."""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ...base.errors import InputError, JobError
from ...base.text import size_text
from ..disk.holes import clear, write_at
from ..disk.index import Index
from ..disk.meter import Meter
from ..formats.entries import shown
from ..formats.runs import Run
from .choice import Choice, only_file
from .shortfall import Shortfall, reason_of
from .store import Numbering, Store


def is_device(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return stat.S_ISBLK(os.stat(path).st_mode)
    return False


class Device:
    def __init__(self, path: Path, *, is_dry: bool = False, force: bool = False) -> None:
        self._force = force
        """O_EXCL is refused while the device or any part of it is in use, and keeps it from being mounted."""
        self.path = os.fsencode(path)
        try:
            self.descriptor = os.open(path, (os.O_RDONLY if is_dry else os.O_RDWR) | os.O_EXCL)
        except OSError as error:
            is_busy = error.errno == errno.EBUSY
            cause = "it is mounted or otherwise in use; unmount it first" if is_busy else error.strerror
            raise InputError(f"cannot write to the device '{shown(path)}': {cause}") from None
        self._size = os.lseek(self.descriptor, 0, os.SEEK_END)

    def check_size(self, size: int) -> None:
        if size > self._size:
            sizes = f"it has {self._size:,} bytes, and the source has {size:,} ({size_text(size)}) or more"
            raise JobError(f"the device '{shown(self.path)}' is too small: {sizes}")

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise JobError(f"the device '{shown(self.path)}' is not restored: {reason_of(error)}") from None

    def put(self, runs: Sequence[Run], offset: int, meter: Meter) -> None:
        """Write the next piece of a stream."""
        for run in runs:
            stop = offset + (run if isinstance(run, int) else len(run))
            self.check_size(stop)
            with self.explaining():
                if isinstance(run, int):
                    clear(self.descriptor, offset, stop, meter.advance)
                elif os.pread(self.descriptor, len(run), offset) != run:
                    write_at(self.descriptor, run, offset)
            offset = stop

    def finish(self) -> None:
        with self.explaining():
            os.fsync(self.descriptor)

    def close(self) -> None:
        os.close(self.descriptor)


class DeviceStore(Store):
    def __init__(
        self, choice: Choice, numbering: Numbering, device: Device, caches: Sequence[Index], meter: Meter
    ) -> None:
        file = only_file(choice, "a device")
        super().__init__(choice, numbering, meter, Shortfall(device.path))
        self._device = device
        device.check_size(self.total_size)
        openers: dict[int, Callable[[], int]] = {file: functools.partial(os.dup, device.descriptor)}
        self._find_local(caches)
        self._expect([file], openers)
        self._admit(openers)
        self._start()

    def _fail(self, file: int, error: OSError) -> None:
        self.shortfall.failed[self._files[file].path] = reason_of(error)
        with self._device.explaining():
            raise error

    def _deliver(self, files: list[int]) -> None:
        for file in self._assemble(files):
            holes = self._layout.uses.holes_in(file)
            with (
                self._meter.measuring("zeroing", sum(stop - start for start, stop in holes)),
                self._device.explaining(),
            ):
                for start, stop in holes:
                    clear(self._device.descriptor, start, stop, self._meter.advance)
            with self._meter.measuring("flushing", 0):
                self._device.finish()
            self._building.remove(file)
            self.changed += [self._files[file].path] if self.needed_size else []

    def _go_on(self) -> None:
        self.complete = not self._building
