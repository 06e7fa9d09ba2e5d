"""The file that stands for an emulated node's NOR flash (firmware/ports/emulated/kg_nor.h)."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from kriglet.codegen.boards import Board

_FILE = "kriglet-flash.bin"
AREAS = struct.Struct("<4I")  # where slots may lie: mapped, and not


@dataclass(frozen=True)
class NorFlash:
    path: Path

    @classmethod
    def create(cls, folder: Path, board: Board, builtin_bytes: int) -> Self:
        """Laid out as under the Arduino port. It starts as zeros, so a missed erase shows."""
        mapped, unmapped = board.areas(builtin_bytes)
        with (folder / _FILE).open("wb") as file:
            file.write(AREAS.pack(*mapped, *unmapped))
            file.truncate(board.flash_bytes)
        return cls(folder / _FILE)
