"""The file that stands for an emulated node's NOR flash (firmware/ports/emulated/kg_nor.h)."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Self

from kriglet.codegen.boards import Board

_FILE = "kriglet-flash.bin"
_AREAS, _POWER = struct.Struct("<4I"), struct.Struct("<3I")  # operations, cut at, extent
_READS, _UNSTABLE = struct.Struct("<2I"), struct.Struct("<3I")


class Extent(IntEnum):
    """How much of an interrupted erase or program takes effect."""

    NOTHING, FIRST_WORDS, SOME_BITS, EVERYTHING = range(4)


@dataclass(frozen=True)
class NorFlash:
    """Faults of reading may be set at any time; change the rest only while the node is off."""

    path: Path

    @classmethod
    def create(cls, folder: Path, board: Board, builtin_bytes: int) -> Self:
        """Laid out as under the Arduino port. It starts as zeros, so a missed erase shows."""
        mapped, unmapped = board.areas(builtin_bytes)
        with (folder / _FILE).open("wb") as file:
            file.write(_AREAS.pack(*mapped, *unmapped))
            file.truncate(board.flash_bytes)
        return cls(folder / _FILE)

    @property
    def operations(self) -> int:
        """Erases and programs since the last `cut_power`."""
        with self.path.open("rb") as file:
            file.seek(_AREAS.size)
            return int(_POWER.unpack(file.read(_POWER.size))[0])

    def cut_power(self, operation: int, extent: Extent = Extent.SOME_BITS) -> None:
        """Have the power fail during this operation from now, counted from 1. 0 is never."""
        self._write(_AREAS.size, _POWER.pack(0, operation, extent))

    def fail_reads(self, count: int = 2**32 - 1, after: int = 0) -> None:
        """Have `count` reads fail, once `after` more have succeeded."""
        self._write(_AREAS.size + _POWER.size, _READS.pack(after, count))

    def unsettle(self, start: int, end: int, bits: int) -> None:
        """Have these bits of each word between two offsets read differently each time."""
        self._write(_AREAS.size + _POWER.size + _READS.size, _UNSTABLE.pack(start, end, bits))

    def _write(self, offset: int, data: bytes) -> None:
        with self.path.open("r+b") as file:
            file.seek(offset)
            file.write(data)
