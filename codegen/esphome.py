"""DIR/esphome: an external component that needs nothing outside its folder, and example YAML."""

import base64
import json
import re
from typing import Any
from zoneinfo import ZoneInfo

from kriglet import firmware
from kriglet.codegen.emit import templates
from kriglet.codegen.names import member_names
from kriglet.codegen.network.program import NetworkProgram
from kriglet.codegen.program import Program
from kriglet.codegen.signature import interface_of, levels_of
from kriglet.codegen.sketch import forecaster_constants
from kriglet.trainer.network.clock import Clock
from kriglet.trainer.tables.zones import zone_named

COMPONENT = "esphome/components/kriglet"
MODEL_VERSION = 1
PLATFORMS = ("esp8266", "esp32", "host")
_FOR_SKETCHES = {"KrigletNode.h", "kg_node.c", "kg_node.h", "kg_engines.c"}
_SHOWN_NEIGHBOURS = 8


def esphome_files(program: Program, name: str, board: str, node: int | None) -> dict[str, bytes]:
    """By their path in an exported folder; none if the component cannot serve the model.

    node: its number in a fleet.
    """
    model = describe(program, name)
    if model is None:
        return {}
    files = {f"{COMPONENT}/model.json": json.dumps(model, indent=1) + "\n", **_component()}
    suffix = "" if node is None else f"-{node}"
    values = {
        "model": model,
        "board": board,
        "node": name.lower().replace("_", "-")[:20].rstrip("-") + suffix,
        "ids": dict(zip(model["inputs"], member_names(list(model["inputs"])), strict=True)),
        "neighbours": _SHOWN_NEIGHBOURS,
        "text": _yaml_text,
        "tag": _tag,
        "title": _title,
    }
    template = templates().get_template("esphome/example.yaml.j2")
    files |= {f"esphome/{p}.yaml": template.render(values, platform=p) for p in PLATFORMS}
    return {path: text.encode() for path, text in files.items()}


def describe(program: Program, name: str) -> dict[str, Any] | None:
    """The content of model.json. docs/esphome.md lists its keys."""
    if program.template == "field":
        own = _regressor(program.template_values())
    elif isinstance(program, NetworkProgram) and _follows_real_time(program.reader.clock):
        own = _forecaster(program)
    else:
        return None
    return {
        "version": MODEL_VERSION,
        "name": name,
        **own,
        "signatures": interface_of(program).signatures,
        "blob": base64.b64encode(program.blob.data).decode(),
    }


def _regressor(values: dict[str, Any]) -> dict[str, Any]:
    return {
        "kind": "regressor",
        "inputs": {column["name"]: {"levels": levels_of(column)} for column in values["inputs"]},
        "outputs": [column["name"] for column in values["outputs"]],
    }


def _follows_real_time(clock: Clock) -> bool:
    """Whether steps are whole seconds of a calendar."""
    return clock.is_date and not clock.month_day and clock.step % 1 == 0


def _forecaster(program: NetworkProgram) -> dict[str, Any]:
    clock, is_place = program.reader.clock, (program.columns < 0).tolist()
    return {
        "kind": program.template,
        "inputs": {label: {"place": p} for label, p in zip(program.labels, is_place, strict=True)},
        "outputs": program.served,
        "step": round(clock.step),
        "phase": int(-(-clock.origin // 1) % clock.step),
        "zone": _zone(clock),
        "constants": forecaster_constants(program),
    }


def _zone(clock: Clock) -> str | None:
    """Its name, or an offset such as +01:00; None if the times were given with neither."""
    zone = clock.zone and zone_named(clock.zone)
    if isinstance(zone, ZoneInfo):
        return zone.key
    ahead = zone.utcoffset(None) if zone else None
    offset = clock.offset if ahead is None else ahead.total_seconds()
    if offset is None:
        return None
    hours, minutes = divmod(round(abs(offset) / 60), 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"


def _component() -> dict[str, str]:
    """ESPHome copies only a flat folder, and includes every header there in the program's C++."""
    own, runtime = firmware.FOLDER / "esphome", firmware.FOLDER / "library" / "src"
    files = {}
    for path in sorted([*own.iterdir(), *runtime.rglob("*")]):
        if path.suffix in (".py", ".c", ".cpp", ".h") and path.name not in _FOR_SKETCHES:
            text = path.read_text(encoding="utf-8").replace('#include "node/', '#include "')
            is_private = path.suffix == ".h" and not re.search(r'extern "C"|namespace ', text)
            if is_private or path.name == "KrigletFlash.h":
                text = f"#if !defined(__cplusplus) || defined(KRIGLET_PRIVATE)\n{text}#endif\n"
            files[f"{COMPONENT}/{path.name}"] = text
    return files


def _yaml_text(text: str) -> str:
    """In quotes, on one line."""
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return '"' + "".join(escaped) + '"'


def _tag(content: object) -> str:
    """For a block with such names. ESPHome would put values in for $x, and run ${x} as Jinja."""
    return " !literal" * bool(re.search(r"\$[\w{]|<%", json.dumps(content)))


def _title(text: str) -> str:
    """For an entity's name, in which ESPHome allows less, and would expand ${...}."""
    return " ".join(re.findall(r"[A-Za-z0-9]+", text))[:60]
