"""Read and check model.json, in which `kriglet export` describes a model; look up its names."""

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
from esphome.core import CORE

from . import untrained

Config = dict[str, Any]
VERSION = 1  # the newest of model.json that this reads
_HERE = Path(__file__).parent
_NOT_MODELS = (".kriglet", ".blob", ".zip", ".c", ".h", ".csv", ".yaml")  # kriglet's other files

namespace = cg.esphome_ns.namespace("kriglet")


def model_file(value: Any) -> Path:
    """`model:` is a model.json, or the exported folder that holds one."""
    inside = Path(cv.string(value), "esphome", "components", "kriglet", "model.json")
    if CORE.relative_config_path(inside).is_file():
        return Path(cv.file_(str(inside)))
    if CORE.relative_config_path(str(value)).is_dir():
        raise cv.Invalid(
            f"There is no {inside}. Give the folder that `kriglet export` wrote for this node"
        )
    if Path(str(value)).suffix.lower() in _NOT_MODELS or Path(str(value)).name == "manifest.json":
        raise cv.Invalid(
            f"Name the exported folder, and not {value}. `kriglet export MODEL -o FOLDER` writes it"
        )
    return Path(cv.file_(value))


def _check_lengths(settings: Config) -> Config:  # validates the durations under `untrained:`
    step = settings["step"].total_seconds
    if step < untrained.SHORTEST_STEP or 86_400 % step:
        raise cv.Invalid("Give a step that divides a day, from 5min to 1d", ["step"])
    default = cv.TimePeriodSeconds(seconds=max(30 * 86_400, 100 * step))
    settings.setdefault("false_alarm_every", default)
    if settings["false_alarm_every"].total_seconds < 24 * step:
        raise cv.Invalid("Give at least 24 steps", ["false_alarm_every"])
    return settings


UNTRAINED = cv.All(
    cv.Schema(
        {
            cv.Required("step"): cv.positive_time_period_seconds,
            cv.Optional("false_alarm_every"): cv.positive_time_period_seconds,
            cv.Optional("counts"): cv.boolean,
        }
    ),
    _check_lengths,
)


def _untrained_model(config: Config) -> Config:
    settings, sources = config["untrained"], config.get("inputs")
    if not isinstance(sources, dict) or len(sources) != 1:
        raise cv.Invalid("Give one sensor under `inputs:`, such as `co2: {sensor: ID}`")
    ((label, source),) = sources.items()
    counts = settings.get("counts", isinstance(source, dict) and "counter" in source)
    lengths = (int(settings[key].total_seconds) for key in ("step", "false_alarm_every"))
    return untrained.model(str(label), "counts" if counts else "spacetime", *lengths)


def load_model(config: Config) -> Config:
    """The model that `model:` or `untrained:` gives, or else the one exported with this package."""
    if "untrained" in config:
        return _untrained_model(config)
    path = Path(config.get("model") or _HERE / "model.json")
    if not config.get("model") and not path.exists():
        raise cv.Invalid(
            "Add `model: PATH`, with the folder that `kriglet export` wrote; or `untrained:`"
        )
    try:
        model: Config = json.loads(path.read_bytes())
        blob = model["blob"] = base64.b64decode(model["blob"])  # what the C runtime reads
        if model["version"] > VERSION or int.from_bytes(blob[4:6], "little") > _blob_version():
            raise cv.Invalid(
                f"{path} needs a newer component: the one that was exported with it, or a later "
                "revision of the git source"
            )
        crc_fits = zlib.crc32(blob[:-4]) == int.from_bytes(blob[-4:], "little") and len(blob) > 4
        if crc_fits and re.fullmatch(r"\w+", model["name"], re.ASCII):
            return model
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise cv.Invalid(f"{path} is not a whole model.json. Run `kriglet export` again", ["model"])


def _blob_version() -> int:
    """The newest blob format that the runtime beside this file opens."""
    header = (_HERE / "kriglet.h").read_text(encoding="utf-8")
    return int(re.findall(r"#define KG_BLOB_VERSION (\d+)", header)[0])


def runtime_names() -> set[str]:
    """What the runtime's headers declare in the program, where each `id:` is a global too."""
    headers = (path.read_text(encoding="utf-8") for path in _HERE.glob("[!.]*.h"))
    code = "".join(text for text in headers if "KRIGLET_PRIVATE" not in text.partition("\n")[0])
    code = re.sub(r'//.*|/\*[\s\S]*?\*/|".*"', "", code)
    return set(re.findall(r"\b(?:kg|kg_\w+|KG_\w+)\b", code))


def flash_array(role: str, model: Config, content: bytes, size: int = 0) -> cg.RawExpression:
    """Constant words, which stay in flash. Zeros follow the content, up to `size` bytes."""
    name = f"kriglet_{role}_{model['name']}"  # The user's part is last, so no two can coincide.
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
            name = one_of(key, schemas, what)
            checked[name] = schemas[name](value)
    return checked
