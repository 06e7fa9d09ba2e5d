"""The ESP8266 boards that a model can be exported for, and how large a model ("blob") each holds.
A blob is built into the firmware, or sent later ("pushed") to a slot, which is a run of flash."""

from dataclasses import dataclass

from kriglet.trainer.core.errors import InputError

Area = tuple[int, int]  # flash offsets: the first, and one past the last

_SECTOR, _RECORD = 4096, 256  # bytes: the unit of erasing, and a slot's own record
_WINDOW = 1 << 20  # The processor sees only the first megabyte of flash as memory.
# Set aside for the boot loader, the Arduino core and the node. A node reports its real room.
_FIRMWARE_BYTES = 372 << 10


@dataclass(frozen=True)
class Board:
    """One of PlatformIO's espressif8266 boards."""

    title: str
    flash_bytes: int
    flash_mode: str
    layout: str  # the Arduino core's linker script, eagle.flash.LAYOUT.ld
    sketch_end: int  # in that layout
    file_system: Area  # in that layout; the node uses this space for models
    resets: bool  # whether the USB bridge can reset it into its loader

    def areas(self, builtin_bytes: int) -> tuple[Area, Area]:
        """The memory-mapped and the unmapped flash that is free for slots (KrigletFlash.h)."""
        used, (_, end) = _FIRMWARE_BYTES + builtin_bytes, self.file_system
        return ((used, end), (0, 0)) if end <= _WINDOW else ((used, _WINDOW), self.file_system)

    def room(self, builtin_bytes: int) -> int:
        """The largest blob that can be pushed to firmware with a model of that size built in."""
        areas = self.areas(builtin_bytes)
        sectors = max(end // _SECTOR + -start // _SECTOR for start, end in areas)  # whole ones
        return max(sectors // 2 * _SECTOR - _RECORD, 0)  # An area holds two slots.

    @property
    def model_bytes(self) -> int:
        """The largest blob, in whole KB, that can be built in and replaced by one as large."""
        sizes = range(0, self.sketch_end - _FIRMWARE_BYTES, 1024)
        return max(size for size in sizes if size <= self.room(size))


DEFAULT_BOARD = "nodemcuv2"
BOARDS = {
    "nodemcuv2": Board("NodeMCU", 4 << 20, "dio", "4m1m", 0xFF000, (0x300000, 0x3FA000), True),
    "d1_mini": Board("D1 mini", 4 << 20, "dio", "4m1m", 0xFF000, (0x300000, 0x3FA000), True),
    "esp01_1m": Board("ESP-01", 1 << 20, "dout", "1m256", 0xBB000, (0xBB000, 0xFB000), False),
}


def find_board(name: str) -> Board:
    if name not in BOARDS:
        raise InputError(f'"{name}" is not a board. Name one of: {", ".join(BOARDS)}.')
    return BOARDS[name]
