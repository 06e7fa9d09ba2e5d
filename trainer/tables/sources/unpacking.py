"""Read a file's bytes, and undo any gzip, bzip2, xz or zip packing, within the size limit."""

import bz2
import gzip
import io
import logging
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.names import casefolded, listed, quoted, suggestion
from kriglet.trainer.tables.sources.unsupported import refuse_by_members

log = logging.getLogger(__name__)

_PACKINGS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".xlsx", ".xls", ".parquet", ".gz"),
    *(".geojson", ".gpx", ".nmea", ".shp", ".gpkg", ".kml", ".kmz"),
)
SHAPEFILE_MAGIC = b"\0\0\x27\x0a"
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_MOST_LAYERS = 3  # of packing; an archive can hold itself
_CHUNK = 1 << 18  # bytes between checks of the size limit
_HELD_UNMEASURED = 1 << 27  # bytes held in memory before the unpacked size is known


class Unpacked(NamedTuple):
    """A file's content.

    part: the sheet or layer that was asked for; None if it named the zip archive's member.
    shapefile: if the content is a shapefile, its files by suffix.
    """

    content: bytes
    part: str | int | None
    shapefile: dict[str, bytes] | None = None


def open_file(path: str, name: str, part: str | int | None) -> Unpacked:
    content, file = read_bytes(path), Path(path)
    if file.suffix.lower() in _SHAPEFILE_PARTS:
        beside = _shapefile_parts(file.name, [other.name for other in file.parent.iterdir()])
        if content.startswith(SHAPEFILE_MAGIC) or file.suffix.lower() == ".dbf" or ".shp" in beside:
            paths = {suffix: file.with_name(other) for suffix, other in beside.items()}
            limits.check_bytes(name, sum(p.stat().st_size for p in paths.values() if p.exists()))
            return Unpacked(content, part, {s: read_bytes(str(p)) for s, p in paths.items()})
    return unpack(content, name, part)


def _shapefile_parts(file: str, files: Sequence[str]) -> dict[str, str]:
    """A shapefile's parts by suffix: the `files` with the stem of `file`, in any letter case."""
    stem = file.rpartition(".")[0]
    own = [other for other in files if other[:-4].lower() == stem.lower()]
    own.sort(key=lambda other: other.startswith(stem))
    return {other[-4:].lower(): other for other in own if other[-4:].lower() in _SHAPEFILE_PARTS}


def read_bytes(path: str) -> bytes:
    """The content of a file, or of standard input for "-"."""
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped to standard input. Pipe a table in, or name a file.")
        return _read_all(sys.stdin.buffer, "standard input")
    file = Path(path)
    try:
        limits.check_bytes(path, file.stat().st_size)
        with file.open("rb") as stream:
            return _read_all(stream, path)
    except FileNotFoundError:
        advice = "Download it first." if "://" in path else "Check the path."
        raise InputError(f"{path} does not exist. {advice}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None


def _read_all(stream: Any, name: str) -> bytes:
    whole = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        limits.check_bytes(name, whole.tell() + len(chunk))
        whole.write(chunk)
    return whole.getvalue()


def _decompress(stream: Any, name: str) -> bytes:
    """A packed stream's content. A large one is measured before memory is spent on it."""
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        limits.check_bytes(name, size)
        if size <= _HELD_UNMEASURED:
            chunks.append(chunk)
    if size <= _HELD_UNMEASURED:
        return b"".join(chunks)
    chunks.clear()
    stream.seek(0)
    return _read_all(stream, name)


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    """Turn a failure to unpack into a message."""
    try:
        yield
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{name} is packed in an unusual way. Unpack it first.") from None
    except RuntimeError:
        raise InputError(f"{name} has a password. Unpack it first.") from None
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(f"{name} is damaged or cut off. Fetch or pack it again.") from None


def unpack(content: bytes, name: str, part: str | int | None) -> Unpacked:
    """Undo each layer of packing, and return the innermost file."""
    for _ in range(_MOST_LAYERS + 1):
        opener = next((o for magic, o in _PACKINGS.items() if re.match(magic, content)), None)
        with unpacking(name):
            if opener:
                content = _decompress(opener(io.BytesIO(content)), name)
            elif is_zip(content):
                archive = zipfile.ZipFile(io.BytesIO(content))
                refuse_by_members(archive.namelist(), name)
                if "[Content_Types].xml" in archive.namelist():  # a workbook
                    return Unpacked(content, part)
                member, part = _member(archive, name, part)
                if member.filename.lower().endswith(".shp"):
                    parts = _shapefile_parts(member.filename, archive.namelist())
                    size = sum(archive.getinfo(p).file_size for p in parts.values())
                    limits.check_bytes(name, size)
                    files = {s: _read_all(archive.open(p), name) for s, p in parts.items()}
                    return Unpacked(files[".shp"], part, files)
                limits.check_bytes(name, member.file_size)
                content = _read_all(archive.open(member), name)
            else:
                return Unpacked(content, part)
    raise InputError(f"{name} is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def is_zip(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _member(
    archive: zipfile.ZipFile, name: str, part: str | int | None
) -> tuple[zipfile.ZipInfo, str | int | None]:
    """The member to read, and `part` unless that named the member."""
    files = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    tables = [file for file in files if file.lower().endswith(_TABLE_SUFFIXES)] or files
    if not files:
        raise InputError(f"{name} is an empty archive. Check the download.")
    has_own_parts = len(tables) == 1 and tables[0].lower().endswith((".xlsx", ".xls", ".gpkg"))
    if part is not None and not has_own_parts:
        ends = [file for file in files if casefolded(file).endswith(f"/{casefolded(str(part))}")]
        chosen = ends[0] if len(ends) == 1 else choose_part(files, part, name, "file")
        return archive.getinfo(chosen), None
    if len(tables) > 1:
        raise InputError(
            f"{name} holds {listed(tables)}. Choose one with --sheet, or as FILE#NAME."
        )
    log.info("%s: reading %s.", name, quoted(tables[0]))
    return archive.getinfo(tables[0]), part


def choose_part(parts: Sequence[str], wanted: str | int, name: str, noun: str) -> str:
    """The sheet or member with this name, in any letter case, or with this number from 1."""
    for part in parts:
        if isinstance(wanted, str) and casefolded(part) == casefolded(wanted):
            return wanted if wanted in parts else part
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(parts):
        return parts[int(wanted) - 1]
    advice = suggestion(str(wanted), parts, f"{noun}s")
    raise InputError(f"{name} has no {noun} {quoted(wanted)}. {advice}")
