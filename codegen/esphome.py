"""Write an exported model's esphome/ folder, with which ESPHome firmware can run it: an external
component, and example YAML. A node is one device; it "serves" the sensors that it forecasts."""

import base64
import json
import re
import zlib
from collections import Counter
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

from kriglet.codegen.emit import render
from kriglet.codegen.names import member_names, transliterated
from kriglet.codegen.network.program import NetworkProgram
from kriglet.codegen.program import Program
from kriglet.codegen.signature import interface_of, levels_of
from kriglet.codegen.sketch import forecaster_constants
from kriglet.firmware.component import component_files
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.tables.times.zones import zone_named

COMPONENT = "esphome/components/kriglet"
MODEL_VERSION = 1  # of model.json
PLATFORMS = ("esp8266", "esp32", "host")
NETWORK = "esphome/network"
_TITLE_BYTES = 90  # An entity's name may have 120, with its number and "outside training data".
# What follows "in_" in a global name of libc, lwIP, the SDKs or ESPHome; so does any NAME_t.
_TAKEN_AFTER_IN = re.compile(r"addr|pktinfo|isr_context|.*_t")


def esphome_files(program: Program, name: str, board: str, node: int | None) -> dict[str, bytes]:
    """The files by path; none if ESPHome cannot run the model. node: its number in a fleet."""
    model = describe(program, name)
    if model is None:
        return {}
    files = {f"{COMPONENT}/{path}": text for path, text in component_files().items()}
    files[f"{COMPONENT}/model.json"] = json.dumps(model, indent=1) + "\n"
    sensors = program.reader.sensors if isinstance(program, NetworkProgram) else []
    values = {
        "model": model,
        "board": board,
        "platform": PLATFORMS[0],
        "ids": _sensor_ids([*model["inputs"], *model.get("known", ())]),
        "has_network": len(sensors) > 1,
        "text": _yaml_text,
        "tag": _tag,
        "title": _title,
    }
    example = partial(render, "esphome/example.yaml.j2")
    alone = _lone_node(model, _host_name(name, 20) + ("" if node is None else f"-{node}"))
    files |= {f"esphome/{p}.yaml": example(values | alone | {"platform": p}) for p in PLATFORMS}
    if values["has_network"]:
        files[f"{NETWORK}/shared/common.yaml"] = render("esphome/common.yaml.j2", values)
        for networked in _network_nodes(model, sensors):
            files[f"{NETWORK}/{networked['node']}.yaml"] = example(values | networked)
    return {path: text.encode() for path, text in files.items()}


def _lone_node(model: dict[str, Any], node: str) -> dict[str, Any]:
    """Template values for a node that reads all its numeric inputs, or served sensors, itself."""
    sensors = _measured(model)
    if model["kind"] != "regressor":
        sensors = [name for name in sensors if name in model["outputs"]] or sensors[:1]
    shown = {"sensors": sensors, "outputs": model["outputs"]}
    return {"node": node, "is_networked": False, "neighbours": {}, **shown}


def _network_nodes(model: dict[str, Any], everyone: list[str]) -> list[dict[str, Any]]:
    """Template values for a node at each served sensor or place, which hears the other sensors.

    A node's name rests on the trained model alone, so that separate exports agree on it.
    """
    stems = Counter(_host_name(sensor, 19) for sensor in everyone)

    def node_at(label: str) -> str:
        stem = _host_name(label, 19)
        if not stem or stems[stem] > 1 or label not in everyone:
            stem = f"{_host_name(label, 10)}-{zlib.crc32(label.encode()):08x}".lstrip("-")
        return f"{_host_name(model['name'], 11)}-{stem}"  # ESPHome allows 31 characters.

    measured = _measured(model)
    return [
        {
            "node": node_at(served),
            "is_networked": True,
            "neighbours": {name: node_at(name) for name in measured if name != served},
            "sensors": [served] * (served in measured),
            "outputs": [served],
        }
        for served in model["outputs"]
    ]


def _measured(model: dict[str, Any]) -> list[str]:
    """The inputs that a sensor measures: neither categories, nor places that have no sensor."""
    return [name for name, c in model["inputs"].items() if not (c.get("levels") or c.get("place"))]


def _host_name(text: str, longest: int) -> str:
    words = re.findall(r"[a-z0-9]+", transliterated(text).lower())
    return "-".join(words)[:longest].rstrip("-")


def _sensor_ids(names: list[str]) -> dict[str, str]:
    """The ESPHome id of each input's sensor, which becomes a global of the node's C++."""
    stems = member_names(names)
    # No member's name ends in an underscore, so these stay distinct.
    ids = (f"in_{stem}_" if _TAKEN_AFTER_IN.fullmatch(stem) else f"in_{stem}" for stem in stems)
    return dict(zip(names, ids, strict=True))


def describe(program: Program, name: str) -> dict[str, Any] | None:
    """The content of model.json (docs/internals/formats.md); None if ESPHome cannot run it."""
    if program.template == "field":
        values = program.template_values()
        inputs = {column["name"]: {"levels": levels_of(column)} for column in values["inputs"]}
        outputs = [column["name"] for column in values["outputs"]]
        keys = {"kind": "regressor", "inputs": inputs, "outputs": outputs}
    elif isinstance(program, NetworkProgram) and _follows_real_time(program.reader.clock):
        keys = _forecaster(program)
    else:
        return None
    return {
        "version": MODEL_VERSION,
        "name": name,
        **keys,
        "signatures": interface_of(program).signatures,
        "blob": base64.b64encode(program.blob.data).decode(),
    }


def _follows_real_time(clock: Clock) -> bool:
    """Whether steps are whole seconds of a calendar."""
    return clock.is_date and not clock.month_day and clock.step % 1 == 0


def _forecaster(program: NetworkProgram) -> dict[str, Any]:
    clock, is_place = program.reader.clock, (program.columns < 0).tolist()
    keys = {
        "kind": program.template,
        "inputs": {label: {"place": p} for label, p in zip(program.labels, is_place, strict=True)},
        "outputs": program.served,
        "step": round(clock.step),
        "phase": int(-(-clock.origin // 1) % clock.step),  # ceil(origin) mod step, in seconds
        "zone": _zone(clock),
        "constants": forecaster_constants(program),
    }
    if learners := program.learners:
        keys |= {"learns": True, "trained": learners.shape.rows > 0, "known": list(program.inputs)}
    return keys


def _zone(clock: Clock) -> str | None:
    """The time zone's name, or an offset such as +01:00; None if the times had neither."""
    zone = clock.zone and zone_named(clock.zone)
    if isinstance(zone, ZoneInfo):
        return zone.key
    ahead = zone.utcoffset(None) if zone else None
    offset = clock.offset if ahead is None else ahead.total_seconds()
    if offset is None:
        return None
    hours, minutes = divmod(round(abs(offset) / 60), 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"


def _yaml_text(text: str) -> str:
    """A double-quoted YAML scalar on one line."""
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return '"' + "".join(escaped) + '"'


def _tag(content: object) -> str:
    """The YAML tag !literal, if ESPHome would substitute for $x or run ${x} as Jinja."""
    return " !literal" * bool(re.search(r"\$[\w{]|<%", json.dumps(content)))


def _title(text: str) -> str:
    """The start of an entity's name, to go between quotes.

    ESPHome allows no slash, and would expand $x and <% x %>, so those get look-alikes.
    """
    line = " ".join("".join(c if c.isprintable() and c != "_" else " " for c in text).split())
    line = re.sub(r"\$(?=[\w{])", "\N{FULLWIDTH DOLLAR SIGN}", line).replace("<%", "< %")
    line = line.replace("/", "\N{FRACTION SLASH}")
    return _yaml_text(line.encode()[:_TITLE_BYTES].decode(errors="ignore").rstrip())[1:-1]
