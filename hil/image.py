"""Check all of an ESP8266 firmware image's checksums, and not only the one that the ROM does."""

import struct
import zlib
from functools import reduce
from operator import xor
from pathlib import Path

from kriglet.trainer.core.errors import DeviceError

_MAGIC, _CHECKSUM_SEED = 0xE9, 0xEF  # of the ROM's image format
# An Arduino image is a boot loader in one sector, then the sketch, which holds the length and the
# CRC of both. A bare-metal image is longer code; then the model, code that runs in place, a CRC.
_SKETCH, _LENGTH_AND_CRC, _BARE_METAL_BLOB = 0x1000, 0x1010, 0x10000
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))  # each byte's bits


def check_image(image: Path) -> None:
    """Refuse an image that is cut short or damaged anywhere."""
    try:
        data = image.read_bytes()
        rest, crc = data[_BARE_METAL_BLOB:-4], int.from_bytes(data[-4:], "little")
        if _end_of_rom_part(data) <= _SKETCH:
            _check_sketch(data)
        elif not rest.startswith(b"KRGL") or zlib.crc32(rest) != crc:
            raise ValueError("the part in flash is not whole")
    except (OSError, IndexError, ValueError, struct.error) as error:
        raise DeviceError(
            f"{image} is not a whole image. Delete its folder, and build again."
        ) from error


def _end_of_rom_part(data: bytes) -> int:
    """Check and measure the ROM's part: a header, segments, an XOR that ends a 16-byte row."""
    at, checksum = 8, _CHECKSUM_SEED
    for _ in range(data[1]):
        _, size = struct.unpack_from("<II", data, at)
        checksum = reduce(xor, data[at + 8 : at + 8 + size], checksum)
        at += 8 + size
    if data[0] != _MAGIC or data[at | 15] != checksum:
        raise ValueError("the ROM would not load it")
    return (at | 15) + 1


def _check_sketch(data: bytes) -> None:
    stated = struct.unpack_from("<II", data, _LENGTH_AND_CRC)
    blanked = data[:_LENGTH_AND_CRC] + bytes(8) + data[_LENGTH_AND_CRC + 8 :]
    # The loader's CRC is zlib's with every bit order reversed, and no final inversion.
    mirrored = zlib.crc32(blanked.translate(_REVERSED)) ^ 0xFFFFFFFF
    if stated != (len(data), int(f"{mirrored:032b}"[::-1], 2)):
        raise ValueError("the boot loader would not accept it")
