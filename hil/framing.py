"""The serial protocol's frames (COBS and a CRC-32) and numbers (zigzag varints), as kg_frame.c."""

import zlib
from collections.abc import Iterable, Iterator

from kriglet.trainer.core.errors import DeviceError

_LONGEST_RUN = 254  # of non-zero bytes after one code byte, in consistent overhead byte stuffing


def frame(message: bytes) -> bytes:
    """A message on the wire: its CRC appended, COBS-encoded, between zero bytes."""
    wire = bytearray(b"\0")
    for run in (message + zlib.crc32(message).to_bytes(4, "little")).split(b"\0"):
        for start in range(0, len(run) + 1, _LONGEST_RUN):
            piece = run[start : start + _LONGEST_RUN]
            wire += bytes([len(piece) + 1]) + piece
    return bytes(wire + b"\0")


def unframe(stuffed: bytes) -> bytes | None:
    """The message in the bytes between two zeros, or None if they are not a whole one."""
    data, at = bytearray(), 0
    while at < len(stuffed):
        code = stuffed[at]
        if at + code > len(stuffed):
            return None
        data += stuffed[at + 1 : at + code]
        at += code
        if code <= _LONGEST_RUN and at < len(stuffed):
            data.append(0)
    is_intact = len(data) > 4 and zlib.crc32(data[:-4]) == int.from_bytes(data[-4:], "little")
    return bytes(data[:-4]) if is_intact else None


def pack_numbers(numbers: Iterable[int]) -> bytes:
    """Signed 64-bit numbers, zigzag-coded and sent seven bits at a time, the highest first."""
    packed = bytearray()
    for number in numbers:
        zigzag = number << 1 ^ number >> 63
        top = (zigzag.bit_length() - 1) // 7 * 7
        packed += bytes([zigzag >> shift & 0x7F | 0x80 for shift in range(top, 0, -7)])
        packed.append(zigzag & 0x7F)
    return bytes(packed)


def pieces(data: bytes, most: int) -> Iterator[tuple[bytes, int]]:
    """Cut `data` into (payload, bytes of data). A payload is an offset and data, within `most`."""
    at = 0
    while at < len(data):
        offset = pack_numbers([at])
        piece = data[at : at + most - len(offset)]
        yield offset + piece, len(piece)
        at += len(piece)


class Payload:
    """Takes bytes and numbers from the front of a message."""

    def __init__(self, data: bytes, sender: str = "the node") -> None:
        self._data, self._at, self._sender = data, 0, sender

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def byte(self) -> int:
        if not self:
            raise DeviceError(f"{self._sender} sent a reply that is cut short.")
        self._at += 1
        return self._data[self._at - 1]

    def number(self) -> int:
        zigzag = 0
        while (byte := self.byte()) >= 0x80:
            zigzag = zigzag << 7 | byte & 0x7F
        zigzag = zigzag << 7 | byte
        return zigzag >> 1 ^ -(zigzag & 1)
