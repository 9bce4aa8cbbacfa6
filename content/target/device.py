"""Restores one file onto a block device, in place. What is already right there is not written again."""

import contextlib
import errno
import functools
import os
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ...base.errors import InputError, JobError
from ...base.text import size_text
from ..disk.blocks import drop_cache, reread_partitions
from ..disk.holes import clear, write_at
from ..disk.index import Index
from ..disk.meter import Meter
from ..formats.entries import shown
from ..formats.runs import Run
from .choice import Choice, only_file
from .shortfall import Shortfall, reason_of
from .store import Numbering, Store

_RELEASE_CHECK_S = 0.05


def is_device(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return stat.S_ISBLK(os.stat(path).st_mode)
    return False


class Device:
    """A block device that is held with O_EXCL, which is refused while any part of it is in use, and bars mounts."""

    def __init__(self, path: Path, *, is_dry: bool = False, force: bool = False) -> None:
        self.path, self.force = os.fsencode(path), force
        self._flags = (os.O_RDONLY if is_dry else os.O_RDWR) | os.O_EXCL
        self._lock = threading.RLock()
        self._is_released = False
        self.on_release: Callable[[], None] | None = None
        """Closes the descriptors that `duplicate` has given out."""
        self._descriptor: int | None = None
        self._open()

    def _open(self) -> None:
        try:
            self._descriptor = os.open(self.path, self._flags)
        except OSError as error:
            is_busy = error.errno == errno.EBUSY
            cause = "it is mounted or otherwise in use; unmount it first" if is_busy else error.strerror
            raise InputError(f"cannot write to the device '{shown(self.path)}': {cause}") from None
        if not stat.S_ISBLK(os.fstat(self._descriptor).st_mode):
            self.close()
            raise InputError(f"'{shown(self.path)}' is no longer a block device")
        self.size = os.lseek(self._descriptor, 0, os.SEEK_END)

    @property
    def descriptor(self) -> int:
        if self._descriptor is None:
            raise OSError(errno.EBUSY, "it has been released for the --exec command")
        return self._descriptor

    def take(self, meter: Meter) -> None:
        """Begin a delivery: wait until the device is no longer released, hold it, and forget what is cached of it."""
        while True:
            with self._lock:
                if not self._is_released:
                    if self._descriptor is None:
                        self._open()
                    break
            meter.advance()
            meter.stop.wait(_RELEASE_CHECK_S)
        with self.explaining():
            drop_cache(self.descriptor)

    def duplicate(self) -> int:
        """A descriptor for a store. Between a release and the next delivery it only reads, and holds nothing."""
        with self._lock:
            if self._descriptor is None and not self._is_released:
                return os.open(self.path, os.O_RDONLY)
            return os.dup(self.descriptor)

    @contextlib.contextmanager
    def released(self) -> Iterator[None]:
        """Leave the device to other programs, after a delivery. The next delivery waits for this block to end."""
        with self._lock:
            self._is_released = True
            self.close()
        try:
            if on_release := self.on_release:
                on_release()
            yield
        finally:
            self._is_released = False

    def check_size(self, size: int) -> None:
        if size > self.size:
            sizes = f"it has {self.size:,} bytes, and the source has {size:,} ({size_text(size)}) or more"
            raise JobError(f"the device '{shown(self.path)}' is too small: {sizes}")

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise JobError(f"the device '{shown(self.path)}' is not restored: {reason_of(error)}") from None

    def put(self, runs: Sequence[Run], offset: int, meter: Meter) -> None:
        """Write the next piece of a stream."""
        if not offset:
            self.take(meter)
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
        with contextlib.suppress(OSError):
            reread_partitions(self.descriptor)

    def close(self) -> None:
        with self._lock:
            if self._descriptor is not None:
                os.close(self._descriptor)
                self._descriptor = None


class DeviceStore(Store):
    def __init__(
        self, choice: Choice, numbering: Numbering, device: Device, caches: Sequence[Index], meter: Meter
    ) -> None:
        file = only_file(choice, "a device")
        super().__init__(choice, numbering, meter, Shortfall(device.path))
        self._device = device
        device.take(meter)
        device.on_release = functools.partial(self._let_go, file)
        device.check_size(self.total_size)
        openers: dict[int, Callable[[], int]] = {file: device.duplicate}
        self._find_local(caches)
        self._expect([file], openers)
        self._admit(openers)
        self._start()

    def _let_go(self, file: int) -> None:
        with self._places.lock:
            self._network_disk.release(file)
            self._work_disk.release(file)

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
