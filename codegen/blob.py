"""Pack and parse a blob, the binary form in which a device stores a model.

It is a header, the 32-bit words of an engine (the C for one kind of model), and a CRC-32.
docs/internals/blob.md gives each byte.
"""

import hashlib
import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from kriglet.trainer.core.errors import InputError

BLOB_VERSION = 3  # the newest that this kriglet reads
_MAGIC = b"KRGL"
_HEADER = struct.Struct("<4sHHIQ")  # magic, version, engine, words, id
CONTAINER_BYTES = _HEADER.size + 4  # with the CRC
MAX_BLOB_BYTES = 16 << 20  # the most that kg_blob.c opens


@dataclass(frozen=True)
class Blob:
    """An engine's number and its words (`body`). `id` is the first 64 bits of their SHA-256."""

    engine: int
    id: int
    body: tuple[int, ...]
    version: int = 1

    @classmethod
    def pack(cls, engine: int, words: Iterable[int], version: int = 1) -> Self:
        """Wrap an engine's words, signed or unsigned, and name them by their hash.

        `version` is the oldest that can hold them, so that nodes in the field still take the blob.
        """
        body = tuple(int(word) & 0xFFFFFFFF for word in words)
        digest = hashlib.sha256(struct.pack(f"<{len(body) + 1}I", engine, *body)).digest()
        return cls(engine, int.from_bytes(digest[:8], "big"), body, version)

    @classmethod
    def parse(cls, data: bytes, name: str = "the blob") -> Self:
        """Check the container and unwrap it."""
        if len(data) < CONTAINER_BYTES or not data.startswith(_MAGIC):
            raise InputError(f"{name} is not a kriglet blob. Export the model again.")
        _, version, engine, words, model_id = _HEADER.unpack_from(data)
        if version > BLOB_VERSION:
            raise InputError(f"{name} has blob version {version}. Upgrade kriglet to read it.")
        if 4 * words != len(data) or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
            raise InputError(f"{name} is truncated or damaged. Export the model again.")
        body = data[_HEADER.size : -4]
        return cls(engine, model_id, struct.unpack(f"<{len(body) // 4}I", body), version)

    @cached_property
    def data(self) -> bytes:
        """The bytes, checksum included."""
        words = len(self.body) + CONTAINER_BYTES // 4
        header = _HEADER.pack(_MAGIC, self.version, self.engine, words, self.id)
        data = header + struct.pack(f"<{len(self.body)}I", *self.body)
        return data + zlib.crc32(data).to_bytes(4, "little")

    @property
    def label(self) -> str:
        """The id in hexadecimal."""
        return f"{self.id:016x}"
