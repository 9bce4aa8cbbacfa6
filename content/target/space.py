"""Decides which files the disks have room to build at one time."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ...base.text import size_text
from ..formats.entries import parent_of
from .destination import Destination


class Need(NamedTuple):
    stage: bytes
    size: int
    """What its stage has yet to take."""
    freed_size: int
    """What the file that it replaces gives back."""


class Space:
    def __init__(self, destination: Destination, needs: dict[int, Need]) -> None:
        self._destination, self._needs = destination, needs
        self._stagings = {file: parent_of(need.stage) for file, need in needs.items()}
        self._disks = {staging: destination.mount_of(staging)[0] for staging in set(self._stagings.values())}

    def _free_sizes(self) -> dict[int, float]:
        sizes = {disk: self._destination.free_size(parent_of(staging)) for staging, disk in self._disks.items()}
        return {disk: float("inf") if size is None else size for disk, size in sizes.items()}

    def _disk_of(self, file: int) -> int:
        return self._disks[self._stagings[file]]

    def fitting(self, files: Iterable[int]) -> list[int]:
        """As many of these as can be staged together, earlier ones first."""
        free, chosen = self._free_sizes(), []
        for file in files:
            if (size := self._needs[file].size) <= free[self._disk_of(file)]:
                free[self._disk_of(file)] -= size
                chosen.append(file)
        return chosen

    def hopeless(self) -> dict[int, str]:
        """The files that will not fit even if each is replaced in its turn, with the reason."""
        free, freed, growth, refused = self._free_sizes(), Counter[int](), Counter[int](), {}
        for file, need in self._needs.items():
            freed[self._disk_of(file)] += need.freed_size
        for file, need in self._needs.items():
            disk = self._disk_of(file)
            if need.size > free[disk] + freed[disk] - need.freed_size:
                refused[file] = self.complaint(file, free[disk])
            else:
                growth[disk] += need.size - need.freed_size
        for file, need in self._needs.items():
            if file not in refused and growth[disk := self._disk_of(file)] > free[disk] and need.size > need.freed_size:
                refused[file] = _too_full(growth[disk], free[disk])
        return refused

    def complaint(self, file: int, free_size: float | None = None) -> str:
        return _too_full(
            self._needs[file].size, self._free_sizes()[self._disk_of(file)] if free_size is None else free_size
        )


def _too_full(size: float, free_size: float) -> str:
    return f"its disk is too full: {size_text(size)} are needed and {size_text(free_size)} are free"
