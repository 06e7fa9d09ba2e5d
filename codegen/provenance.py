"""Whether an exported folder's C is what some kriglet wrote, found out without compiling it.

The manifest shows an edit, but whoever edits can also rewrite the manifest. So each file must also
be, but for its comments, what this kriglet or an earlier release would write for the blob.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jinja2

from kriglet import firmware
from kriglet.codegen.emit import (
    BUILTIN_FILE,
    MODEL_FOLDER,
    RUNTIME_FOLDER,
    TEMPLATES,
    emit_again,
)
from kriglet.codegen.folder import MANIFEST, Export, read_manifest
from kriglet.codegen.names import model_name, without_comments
from kriglet.trainer.core.archive import blaming
from kriglet.trainer.core.errors import InputError

# Each holds a release's model templates and adapters, and the digests of its runtime.
RELEASES = sorted((TEMPLATES / "released").iterdir(), reverse=True)
_RUNTIME = f"{RUNTIME_FOLDER}/src"
_SOURCE_SUFFIXES = {".c", ".h", ".cc", ".cpp", ".cxx", ".c++", ".hpp", ".s", ".sx", ".asm", ".inc"}
_LARGEST_SOURCE = 64 << 20  # bytes; the C of the largest blob is smaller


class Provenance(NamedTuple):
    """name: the prefix of the model's C names.
    edited: the model's and the runtime's files that were changed, added or removed since export.
    origin: the templates that come nearest to the folder's model C.
    sources: what those templates give, by path. It is safe to compile.
    """

    name: str
    edited: list[str]
    origin: Path
    sources: dict[str, str]


def provenance(export: Export) -> Provenance:
    """For one node's folder. One that has no runtime, or no model C, has none that was edited."""
    folder, name = export.path, _checked_name(export)
    with blaming(folder / MANIFEST):
        listed = dict(read_manifest(folder).get("files", {}))
    runtime, model = _read(folder, _RUNTIME), _read(folder, MODEL_FOLDER, BUILTIN_FILE)

    installed = _installed_runtime()
    edits = [_edited(runtime, listed, installed, _digests(installed))]
    if edits[0]:
        edits += [_edited(runtime, listed, {}, _released_runtime(path)) for path in RELEASES]
    candidates = []
    for origin, sources in _renderings(export, name):
        written = {path: text.encode() for path, text in sources.items()}
        is_exact = not model or model == written
        edited = [] if is_exact else _edited(model, listed, written, _digests(written))
        candidates.append(Provenance(name, edited, origin, sources))
        if not edited:
            break
    nearest = min(candidates, key=lambda candidate: len(candidate.edited))
    return nearest._replace(edited=[*nearest.edited, *min(edits, key=len)])


def code_digest(content: bytes) -> str:
    """The same for two C files that differ only in comments, blank lines and spacing."""
    lines = without_comments(content.decode("latin-1")).split("\n")
    code = "\n".join(filter(None, (" ".join(line.split()) for line in lines)))
    return hashlib.sha256(code.encode()).hexdigest()


def _checked_name(export: Export) -> str:
    name = export.summary.get("name")
    with suppress(InputError):
        if isinstance(name, str):
            return model_name(name, "")
    raise InputError(f"{export.path / MANIFEST} gives no valid C name. Export the model again.")


def _renderings(export: Export, name: str) -> Iterator[tuple[Path, dict[str, str]]]:
    for origin in (TEMPLATES, *RELEASES):
        # A release's templates may not suit a model that came after it.
        newer = () if origin == TEMPLATES else (jinja2.TemplateError,)
        with blaming(export.path), suppress(*newer):
            yield origin, emit_again(export.program, name, export.summary["kind"], origin)


def _edited(
    found: Mapping[str, bytes],
    listed: Mapping[str, str],
    known: Mapping[str, bytes],
    digests: Mapping[str, str],
) -> list[str]:
    def is_untouched(path: str) -> bool:
        if path not in found or path not in digests:
            return False
        content = found[path]
        is_listed = hashlib.sha256(content).hexdigest() == listed.get(path)
        return content == known.get(path) or (is_listed and code_digest(content) == digests[path])

    return [path for path in sorted({*found, *digests}) if found and not is_untouched(path)]


def _read(folder: Path, directory: str, *others: str) -> dict[str, bytes]:
    """The C files, with the line ends that kriglet writes: git on Windows changes them."""
    inside = [p for p in (folder / directory).rglob("*") if p.suffix.lower() in _SOURCE_SUFFIXES]
    files = {}
    for path in filter(Path.is_file, [*inside, *(folder / name for name in others)]):
        with blaming(path), path.open("rb") as file:
            content = file.read(min(path.stat().st_size, _LARGEST_SOURCE))
        files[path.relative_to(folder).as_posix()] = content.replace(b"\r\n", b"\n")
    return files


def _digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {path: code_digest(content) for path, content in files.items()}


@cache
def _installed_runtime() -> dict[str, bytes]:
    files = _read(firmware.FOLDER / "library", "src")
    return {f"{RUNTIME_FOLDER}/{path}": content for path, content in files.items()}


def _released_runtime(release: Path) -> dict[str, str]:
    digests = json.loads((release / "runtime.json").read_text())
    return {f"{_RUNTIME}/{name}": digest for name, digest in digests.items()}
