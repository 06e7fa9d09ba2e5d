"""model.json, in which `kriglet export` describes the model."""

import base64
import difflib
import json
import re
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv

Config = dict[str, Any]
VERSION = 1

namespace = cg.esphome_ns.namespace("kriglet")


def load_model(config: Config) -> Config:
    """The file that `model:` names, or else the one that was exported with this component."""
    path = Path(config.get("model") or Path(__file__).with_name("model.json"))
    try:
        model: Config = json.loads(path.read_bytes())
        if model["version"] > VERSION:
            raise cv.Invalid(f"{path} needs the newer component that was exported with it")
        blob = model["blob"] = base64.b64decode(model["blob"])
        is_whole = zlib.crc32(blob[:-4]) == int.from_bytes(blob[-4:], "little") and len(blob) > 4
        if is_whole and re.fullmatch(r"\w+", model["name"], re.ASCII):
            return model
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise cv.Invalid(f"{path} is not a whole model.json. Run `kriglet export` again", ["model"])


def flash_array(name: str, content: bytes, size: int = 0) -> cg.RawExpression:
    """Constant words, which stay in flash. Zeros follow the content, up to `size` bytes."""
    words = [hex(word) for (word,) in struct.iter_unpack("<I", content + bytes(-len(content) % 4))]
    rows = ",\n".join(",".join(words[at : at + 8]) for at in range(0, len(words), 8))
    length = max(len(words), size // 4)
    cg.add_global(cg.RawStatement(f"static const uint32_t {name}[{length}] KG_FLASH = {{{rows}}};"))
    return cg.RawExpression(name)


def listed(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def one_of(name: Any, known: Iterable[str], what: str) -> str:
    """The name as text, if the model has it."""
    names = list(known)
    if str(name) in names:
        return str(name)
    near = difflib.get_close_matches(str(name), names, 1)
    guess = f" Did you mean {listed(near)}?" if near else ""
    raise cv.Invalid(f'The model has no {what} "{name}".{guess} It has: {listed(names)}')


def by_name(given: Any, schemas: dict[str, Any], what: str) -> Config:
    """A mapping whose keys are among the model's names, each value checked by its own schema."""
    if not isinstance(given, dict):
        raise cv.Invalid(f"Give each {what} by its name. The model has: {listed(schemas)}")
    checked = {}
    for key, value in given.items():
        with cv.prepend_path([key]):
            checked[one_of(key, schemas, what)] = schemas[one_of(key, schemas, what)](value)
    return checked
