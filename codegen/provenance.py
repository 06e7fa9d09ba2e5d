"""Find the source files of an exported folder that were edited, without running any of them.

The manifest shows an edit, but whoever edits can also rewrite the manifest. So each file must also
be, but for its comments, what this kriglet or an earlier release would write for the blob.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import jinja2

from kriglet.codegen.emit import BUILTIN_FILE, MODEL_FOLDER, RUNTIME_FOLDER, TEMPLATES, emit_again
from kriglet.codegen.esphome import COMPONENT, describe
from kriglet.codegen.folder import MANIFEST, Export, digest_of, read_manifest
from kriglet.codegen.names import model_name, without_comments
from kriglet.codegen.project import copied_files
from kriglet.codegen.sketch import CLASS_FOLDER, sketch_files
from kriglet.firmware.component import component_files
from kriglet.trainer.core.archive import reporting_damage
from kriglet.trainer.core.errors import InputError

# Each holds a release's model templates and adapters, and the digests of its runtime.
RELEASES = sorted((TEMPLATES / "released").iterdir(), reverse=True)
# By version too: the template of the sketch's class, and the ports' and the component's digests.
_RELEASED_FIRMWARE = TEMPLATES / "released_firmware"
_RUNTIME, _COMPONENTS = f"{RUNTIME_FOLDER}/src", "esphome/components"
_DESCRIPTION = f"{COMPONENT}/model.json"
# Where PlatformIO and ESPHome look for sources. The library's examples are in no one's firmware.
_COMPILED, _EXAMPLES = ("include", "lib", "src", _COMPONENTS), f"{RUNTIME_FOLDER}/examples/"
# A "part" is one of these folders, which a user may delete whole; all other files are one more.
_PARTS = (MODEL_FOLDER, CLASS_FOLDER, _RUNTIME, "src/arduino", "src/bare_metal", _COMPONENTS)
_C_SUFFIXES = {".c", ".h", ".cc", ".cpp", ".cxx", ".c++", ".hh", ".hpp", ".inc", ".ino", ".tcc"}
_SUFFIXES = _C_SUFFIXES | {".s", ".sx", ".spp", ".asm", ".ld", ".py"}
_LARGEST_SOURCE = 64 << 20  # bytes; the C of the largest blob is smaller
_APPLE_DOUBLE = b"\x00\x05\x16\x07"  # How macOS starts ._NAME, which holds a file's attributes.

Files = Mapping[str, bytes]


class Provenance(NamedTuple):
    name: str  # the prefix of the model's C names
    edited: list[str]  # the firmware's source files that were changed, added or removed
    origin: Path  # the templates that come nearest to the folder's model C
    sources: dict[str, str]  # what those templates give, by path; safe to compile
    changes: dict[str, str]  # "edited", "added" or "removed", for each of `edited`


def provenance(export: Export) -> Provenance:
    """Compare each part with the release that it is nearest to. One missing whole is no edit."""
    name = _checked_name(export)
    with reporting_damage(export.path / MANIFEST):
        listed = dict(read_manifest(export.path).get("files", {}))
    files = _read(export.path)
    description = files.pop(_DESCRIPTION, None)
    parts = _by_part(files)

    model, candidates = parts.pop(MODEL_FOLDER, {}), []
    for origin, sources in _as_written(export, name, emit_again, RELEASES):
        written = {path: text.encode() for path, text in sources.items()}
        is_exact = not model or model == written
        edited = [] if is_exact else _edited(model, listed, written, _digests(written))
        candidates.append((edited, origin, sources))
        if not edited:
            break
    edited, origin, sources = min(candidates, key=lambda candidate: len(candidate[0]))

    for part, on_disk in parts.items():
        edited += _fewest(_edited(on_disk, listed, *each) for each in _versions(export, name, part))
    if description is not None and not _describes(description, export, name, listed):
        edited.append(_DESCRIPTION)
    known = {*listed, *sources, *_installed(), _DESCRIPTION}
    changes = {path: "edited" if path in known else "added" for path in edited}
    changes |= {path: "removed" for path in edited if not (export.path / path).is_file()}
    return Provenance(name, edited, origin, sources, changes)


def is_emulated(path: str) -> bool:
    """Whether an emulator compiles that file of a trusted folder: the model's C, or an engine's."""
    folder, file = str(PurePosixPath(path).parent), PurePosixPath(path).name
    is_plain_c = file.endswith((".c", ".h")) and not file.startswith("Kriglet")
    return path == BUILTIN_FILE or (folder in (MODEL_FOLDER, _RUNTIME) and is_plain_c)


def code_digest(content: bytes) -> str:
    """The same for two C files that differ only in comments, blank lines and spacing."""
    lines = without_comments(content.decode("latin-1")).split("\n")
    code = "\n".join(filter(None, (" ".join(line.split()) for line in lines)))
    return digest_of(code.encode())


def release_records() -> tuple[dict[str, str], dict[str, str]]:
    """The content of runtime.json and of firmware.json, for a release of this kriglet."""
    digests, prefix = _digests(_installed()), f"{_RUNTIME}/"
    runtime = {p.removeprefix(prefix): d for p, d in digests.items() if p.startswith(prefix)}
    return runtime, {path: d for path, d in digests.items() if not path.startswith(prefix)}


def _checked_name(export: Export) -> str:
    name = export.summary.get("name")
    with suppress(InputError):
        if isinstance(name, str):
            return model_name(name, "")
    raise InputError(f"{export.path / MANIFEST} gives no valid C name. Export the model again.")


def _as_written(
    export: Export, name: str, write: Callable[..., Any], releases: Iterable[Path]
) -> Iterator[tuple[Path, Any]]:
    """The folder of templates and the files that `write` gives, for this version and `releases`."""
    for origin in (TEMPLATES, *releases):
        # A release's templates may not suit a model that came after it.
        newer = () if origin == TEMPLATES else (jinja2.TemplateError,)
        with reporting_damage(export.path), suppress(*newer):
            yield origin, write(export.program, name, export.summary["kind"], origin)


def _versions(export: Export, name: str, part: str) -> Iterator[tuple[Files, dict[str, str]]]:
    """A part's files, where they are known, and their digests, as each version writes them."""
    if part == CLASS_FOLDER:
        releases = (_RELEASED_FIRMWARE / release.name for release in RELEASES)
        for _, written in _as_written(export, name, sketch_files, releases):
            yield written, _digests(written)
        return
    installed = _by_part(_installed()).get(part, {})
    yield installed, dict.fromkeys(installed, "")  # An untouched copy needs no digest.
    yield installed, _digests(installed)
    for release in RELEASES:
        yield {}, {path: d for path, d in _recorded(release).items() if _part_of(path) == part}


def _describes(content: bytes, export: Export, name: str, listed: Mapping[str, str]) -> bool:
    """Whether ESPHome's model.json holds the folder's model. A release's may have fewer keys."""
    with reporting_damage(export.path):
        wanted = json.loads(json.dumps(describe(export.program, name)))
    with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
        found = json.loads(content)
        if list(found["inputs"]) != list(wanted["inputs"]):
            return False
        is_listed = digest_of(content) == listed.get(_DESCRIPTION)
        is_older = is_listed and _within(found | {"version": wanted["version"]}, wanted)
        return bool(found == wanted or is_older)
    return False


def _within(found: Any, wanted: Any) -> bool:
    """Whether they are equal, but for keys that `found` lacks."""
    if isinstance(found, dict):
        return all(_within(value, wanted[key]) for key, value in found.items())
    return bool(found == wanted)


def _fewest(edits: Iterable[list[str]]) -> list[str]:
    """The shortest list. It stops at an empty one, as each version takes time to compare."""
    tried = []
    for edited in edits:
        if not edited:
            return []
        tried.append(edited)
    return min(tried, key=len)


def _edited(
    found: Files, listed: Mapping[str, str], known: Files, digests: Mapping[str, str]
) -> list[str]:
    """The paths that neither equal `known`, nor match the manifest (`listed`) and `digests`."""

    def is_untouched(path: str) -> bool:
        if path not in found or path not in digests:
            return False
        if (content := found[path]) == known.get(path):
            return True
        is_listed = digest_of(content) == listed.get(path)
        return is_listed and _digests({path: content})[path] == digests[path]

    return [path for path in sorted({*found, *digests}) if not is_untouched(path)]


def _is_source(path: str) -> bool:
    is_compiled = path.startswith(tuple(f"{folder}/" for folder in _COMPILED))
    has_code = PurePosixPath(path).suffix.lower() in _SUFFIXES or path == _DESCRIPTION
    return is_compiled and has_code and not path.startswith(_EXAMPLES)


def _part_of(path: str) -> str:
    parts = (part for part in _PARTS if path.startswith(f"{part}/"))
    return MODEL_FOLDER if path == BUILTIN_FILE else next(parts, "")


def _by_part(files: Files) -> dict[str, dict[str, bytes]]:
    parts: dict[str, dict[str, bytes]] = {}
    for path, content in files.items():
        parts.setdefault(_part_of(path), {})[path] = content
    return parts


def _read(folder: Path) -> dict[str, bytes]:
    """The sources, with the line ends that kriglet writes: git on Windows changes them."""
    files = {}
    # A part is named as well, since a search does not follow a link to a folder.
    places = (*_COMPILED, *_PARTS, COMPONENT)
    for path in sorted({path for place in places for path in (folder / place).rglob("*")}):
        if _is_source(name := path.relative_to(folder).as_posix()) and path.is_file():
            with reporting_damage(path), path.open("rb") as file:
                content = file.read(min(path.stat().st_size, _LARGEST_SOURCE))
            if not (path.name.startswith("._") and content[:4] in (_APPLE_DOUBLE, b"")):
                files[name] = content.replace(b"\r\n", b"\n")
    return files


def _digests(files: Files) -> dict[str, str]:
    """Each file's SHA-256; for C, that of its code alone."""
    is_c = {path: PurePosixPath(path).suffix.lower() in _C_SUFFIXES for path in files}
    return {path: (code_digest if is_c[path] else digest_of)(files[path]) for path in files}


@cache
def _installed() -> dict[str, bytes]:  # the sources that this kriglet copies into an export
    component = {f"{COMPONENT}/{path}": text.encode() for path, text in component_files().items()}
    files = copied_files() | component
    return {p: content.replace(b"\r\n", b"\n") for p, content in files.items() if _is_source(p)}


@cache
def _recorded(release: Path) -> dict[str, str]:  # the digests of those that a release copied
    runtime = json.loads((release / "runtime.json").read_text())
    others = json.loads((_RELEASED_FIRMWARE / release.name / "firmware.json").read_text())
    return {f"{_RUNTIME}/{name}": digest for name, digest in runtime.items()} | dict(others)
