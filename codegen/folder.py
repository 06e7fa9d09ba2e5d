"""Write an exported model's folder without losing a user's edits, and open it again. The "blob" is
the model in integers, as a device holds it; the "reduced" model is that before its rounding."""

import hashlib
import json
import logging
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from kriglet.codegen.blob import MAX_BLOB_BYTES, Blob
from kriglet.codegen.program import Program, program_class
from kriglet.trainer.core.archive import Record, read_archive, reporting_damage, write_archive
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike, write_file
from kriglet.trainer.core.model import Model

logger = logging.getLogger(__name__)

FOLDER_VERSION = 1  # of manifest.json
MANIFEST, BLOB, TRAINED, REDUCED = "manifest.json", "model.blob", "model.kriglet", "reduced.zip"


@dataclass(frozen=True)
class Export:
    """A folder that `export` wrote. `build`, `flash`, `push` and `verify` take it.

    Attributes
    ----------
    path : Path
        The folder.
    summary : dict
        What `kriglet export --json` prints.
    """

    path: Path
    summary: dict[str, Any]
    program: Program  # not a public interface

    @classmethod
    def open(cls, path: "PathLike | Self") -> Self:
        """Read a folder, and check that its parts belong together."""
        if isinstance(path, cls):
            return path
        if not isinstance(path, str | os.PathLike):
            is_own = isinstance(path, Model)
            raise InputError(
                f"this {type(path).__name__} is not an exported folder. Export it first, and pass "
                f"what kriglet.export({'model' if is_own else 'kriglet.convert(model)'}, folder) "
                "returns."
            )
        path = Path(path)
        manifest = read_manifest(path)
        blob = read_blob(path)
        _require(path / REDUCED)
        _, record = read_archive(path / REDUCED)
        with reporting_damage(path):
            summary = manifest["summary"]
            if not blob.label == summary["model_id"] == record.values["model_id"]:
                raise InputError(f"{path} mixes files of two models. Export the model again.")
            program = program_class(summary["kind"]).from_record(record.part("program"), blob)
        return cls(path, summary, program)

    @property
    def is_fleet(self) -> bool:
        """Whether the model is shared among nodes, each with an exported folder inside this one."""
        return "nodes" in self.summary

    def node_path(self, number: int) -> Path:
        """The folder of one node of a fleet."""
        return self.path / node_folder(number)

    def node(self, number: int) -> "Export":
        """One node's part of a fleet."""
        part = Export.open(self.node_path(number))
        with reporting_damage(self.path):
            if part.summary["model_id"] != self.summary["nodes"][number]["model_id"]:
                raise InputError(f"{part.path} is not part of this fleet. Export the model again.")
        return part


def node_folder(number: int) -> str:
    return f"node-{number}"


def read_blob(folder: Path) -> Blob:
    """The model of an exported folder, as a device holds it."""
    _require(path := folder / BLOB)
    with reporting_damage(path), path.open("rb") as file:
        return Blob.parse(file.read(MAX_BLOB_BYTES + 1), str(path))


def _require(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} is missing. Export the model again.")


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        state = "is not an exported folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {state}. `kriglet export MODEL -o DIR` makes one.")
    with reporting_damage(path):
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        if manifest.get("format") != "kriglet export":
            raise InputError(f"{path} is not kriglet's. Name another folder.")
        if manifest["version"] > FOLDER_VERSION:
            raise InputError(f"{folder} has version {manifest['version']}. Upgrade kriglet.")
    return manifest


def write_folder(folder: Path, files: dict[str, bytes], summary: dict[str, Any]) -> None:
    """Write `files` and their manifest.

    Files of an earlier export are replaced or removed; one that was edited is kept under another
    name, as is any other file that stands in the way.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder to export to.")
    written = _written_before(folder)
    for name in sorted({*written, *files}):
        path = folder / name
        if not path.is_file() or (content := path.read_bytes()) == files.get(name):
            continue
        if digest_of(content) != written.get(name):
            _set_aside(path, content)
        if name not in files:
            path.unlink()
            with suppress(OSError):  # Remove the folders that this leaves empty.
                for parent in Path(name).parents[:-1]:
                    (folder / parent).rmdir()
    for name, content in with_manifest(files, summary).items():
        write_file(folder / name, content)


def model_files(program: Program, trained: Model | None = None) -> dict[str, bytes]:
    """The files of the blob, the reduced model and any trained model, by their names."""
    record = Record({"model_id": program.blob.label})
    record.put("program", program.to_record())
    with tempfile.TemporaryDirectory() as scratch:
        write_archive(Path(scratch, REDUCED), "reduced model", record)
        if trained is not None:
            trained.save(Path(scratch, TRAINED))
        return {BLOB: program.blob.data} | {p.name: p.read_bytes() for p in Path(scratch).iterdir()}


def with_manifest(files: dict[str, bytes], summary: dict[str, Any]) -> dict[str, bytes]:
    """The files, and last manifest.json: the summary, and their SHA-256 to show any edit."""
    manifest = {
        "format": "kriglet export",
        "version": FOLDER_VERSION,
        "summary": summary,
        "files": {name: digest_of(content) for name, content in sorted(files.items())},
    }
    return files | {MANIFEST: (json.dumps(manifest, indent=2) + "\n").encode()}


def _written_before(folder: Path) -> dict[str, str]:
    """The digests of an earlier export's files. A manifest cannot name a file elsewhere."""
    if not (folder / MANIFEST).exists():
        return {}
    try:
        with reporting_damage(folder):
            listed = dict(read_manifest(folder)["files"])
    except InputError:
        _set_aside(folder / MANIFEST, (folder / MANIFEST).read_bytes())
        return {}
    root = folder.resolve()
    return {name: sha for name, sha in listed.items() if root in (root / name).resolve().parents}


def _set_aside(path: Path, content: bytes) -> None:
    kept = path.with_name(f"{path.name}.{digest_of(content)[:6]}.bak")
    write_file(kept, content)
    logger.warning("%s had content that kriglet did not write; it is kept as %s.", path, kept.name)


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
