"""The container of every stored model: a zip of one JSON document and NumPy arrays.

It never holds pickle, and equal content gives equal bytes. docs/internals/formats.md describes it.
"""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike, replacing

Stored = TypeVar("Stored")

FORMAT_VERSION = 3  # the newest that this kriglet reads
# Limits on what a damaged file can make the reader allocate.
MAX_UNPACKED_BYTES = 4 << 30
MAX_DOCUMENT_BYTES = 64 << 20
MAX_ARRAYS = 10_000
_FOR_A_PICKLE = (
    "If it holds a model that was fitted elsewhere, load that in Python, and save it with "
    'kriglet.convert(model).save("model.kriglet").'
)
_DOCUMENT = "kriglet.json"


@dataclass
class Record:
    """JSON values and arrays to store. version: the oldest format version that can hold them."""

    values: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    version: int = 1

    def put(self, name: str, part: "Record") -> None:
        """Nest another object's record under `name`."""
        self.values[name] = part.values
        self.version = max(self.version, part.version)
        self.arrays.update({f"{name}/{key}": array for key, array in part.arrays.items()})

    def part(self, name: str) -> "Record":
        """The record nested under `name`."""
        prefix = f"{name}/"
        arrays = {k.removeprefix(prefix): a for k, a in self.arrays.items() if k.startswith(prefix)}
        return Record(self.values[name], arrays, self.version)

    def nest(self, **objects: Any) -> "Record":
        """This record, with the `to_record()` of each object under its name. None is skipped."""
        for name, each in objects.items():
            if each is not None:
                self.put(name, each.to_record())
        return self

    def optional(self, name: str, read: Callable[..., Stored], *arguments: Any) -> Stored | None:
        """read(the record nested under `name`, *arguments), or None if there is none."""
        return read(self.part(name), *arguments) if name in self.values else None

    def floats(self, name: str, *shape: int, finite: bool = True) -> FloatArray:
        """The array `name`, which must have this shape."""
        array = self.arrays[name].astype(float)
        require(array.shape == shape, not finite or np.isfinite(array).all())
        return array


def require(*conditions: object) -> None:
    """Check stored values. `reporting_damage` tells the user if a condition is false."""
    if not all(conditions):
        raise ValueError("the stored values do not fit together")


def write_archive(path: PathLike, kind: str, record: Record) -> None:
    """Store `record`, labelled with the kind of object that can read it."""
    document = {"format": "kriglet", "version": record.version, "kind": kind}
    text = json.dumps({**document, "values": record.values}, indent=1, allow_nan=False)
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
        for name, array in sorted(record.arrays.items()):
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), allow_pickle=False)


def read_archive(path: PathLike) -> tuple[str, Record]:
    """The kind and the record stored in a file."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            if (start := file.read(2)) != b"PK":
                is_pickle = start[:1] == b"\x80" or path.suffix in (".pkl", ".pickle", ".joblib")
                remedy = _FOR_A_PICKLE if is_pickle else "`kriglet train` makes one."
                raise InputError(f"{path} is not a kriglet model file. {remedy}")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    with reporting_damage(path), zipfile.ZipFile(path) as archive:
        _check_sizes(path, archive)
        document = json.loads(archive.read(_DOCUMENT))
        if document["version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {document['version']}, and this kriglet reads up to "
                f"{FORMAT_VERSION}. Upgrade kriglet."
            )
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = {name.removesuffix(".npy"): _parse_array(archive.read(name)) for name in names}
        return str(document["kind"]), Record(document["values"], arrays, document["version"])


@contextmanager
def reporting_damage(path: PathLike) -> Iterator[None]:
    """Turn any error in parsing a stored file into an InputError that says it is damaged."""
    try:
        yield
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{path} is truncated or damaged. Copy or make it again.") from error


def _check_sizes(path: Path, archive: zipfile.ZipFile) -> None:
    members = archive.infolist()
    if _DOCUMENT not in archive.namelist():
        raise InputError(f"{path} is a zip file, but not a kriglet model file.")
    if (
        len(members) > MAX_ARRAYS
        or sum(member.file_size for member in members) > MAX_UNPACKED_BYTES
        or archive.getinfo(_DOCUMENT).file_size > MAX_DOCUMENT_BYTES
    ):
        raise InputError(
            f"{path} is past the limits of a model file: {MAX_UNPACKED_BYTES >> 30} GB unpacked, "
            f"{MAX_DOCUMENT_BYTES >> 20} MB of JSON, {MAX_ARRAYS:,} arrays."
        )


def _parse_array(data: bytes) -> NDArray[Any]:
    """An .npy member, checked against its length before anything is allocated."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    size = math.prod(shape) * dtype.itemsize
    require(not fortran, dtype.kind in "biuf", size == len(data) - stream.tell())
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape).copy()
