"""Faults of an emulated node's NOR flash, which it reads from the first words of that file."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from kriglet.hil.emulators import AREAS

_POWER = struct.Struct("<3I")  # operations, cut at, extent
_READS, _UNSTABLE = struct.Struct("<2I"), struct.Struct("<3I")


class Extent(IntEnum):
    """How much of an interrupted erase or program takes effect."""

    NOTHING, FIRST_WORDS, SOME_BITS, EVERYTHING = range(4)


@dataclass(frozen=True)
class FaultyFlash:
    """Faults of reading may be set at any time; cut the power only while the node is off."""

    path: Path

    @property
    def operations(self) -> int:
        """Erases and programs since the last `cut_power`."""
        with self.path.open("rb") as file:
            file.seek(AREAS.size)
            return int(_POWER.unpack(file.read(_POWER.size))[0])

    def cut_power(self, operation: int, extent: Extent = Extent.SOME_BITS) -> None:
        """Have the power fail during this operation from now, counted from 1. 0 is never."""
        self._write(AREAS.size, _POWER.pack(0, operation, extent))

    def fail_reads(self, count: int = 2**32 - 1, after: int = 0) -> None:
        """Have `count` reads fail, once `after` more have succeeded."""
        self._write(AREAS.size + _POWER.size, _READS.pack(after, count))

    def unsettle(self, start: int, end: int, bits: int) -> None:
        """Have these bits of each word between two offsets read differently each time."""
        self._write(AREAS.size + _POWER.size + _READS.size, _UNSTABLE.pack(start, end, bits))

    def _write(self, offset: int, data: bytes) -> None:
        with self.path.open("r+b") as file:
            file.seek(offset)
            file.write(data)
