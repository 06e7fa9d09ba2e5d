"""`send:` and `receive:`, by which nodes share their readings of each finished time step.

ESPHome's packet transport carries a message as 14 floats, or words; see kriglet_ledger.h.
"""

import json
import logging
import zlib
from collections.abc import Iterator
from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv
from esphome.components import sensor
from esphome.core import CORE, ID

from .model import Config

_LOGGER = logging.getLogger(__name__)

_MESSAGE_WORDS = 14  # Message::WORDS


def check(config: Config, model: Config, whole: Config) -> None:
    """Check that the YAML has the packet transport's part, and that no count is summed twice."""
    remote = [one for one in whole.get("sensor") or () if one.get("platform") == "packet_transport"]
    remote_by_id = {one["id"].id: one for one in remote}
    for name, source in config["inputs"].items():
        if "send" in source and not any(_places(whole, source["send"])):
            raise cv.Invalid(
                f"Nothing sends this. List {source['send']} under a packet_transport's `sensors:`",
                ["inputs", name, "send"],
            )
        if "receive" in source and "filters" in remote_by_id.get(source["receive"].id, ["filters"]):
            raise cv.Invalid(
                "Give a sensor of `platform: packet_transport` with no filters, which takes what "
                "the neighbour's `send:` names",
                ["inputs", name, "receive"],
            )
        if model["kind"] == "counts" and "sensor" in source and source["sensor"].id in remote_by_id:
            _LOGGER.warning(
                'The packet transport repeats values, and `sensor:` counts each for "%s" again. '
                "Use `send:` on that neighbour and `receive:` here, as in the export's "
                "esphome/network folder.",
                name,
            )


def _places(whole: Config, sent: ID) -> Iterator[tuple[list[Config], Config]]:
    """Each transport's list of sensors that names the sensor `sent`, and its entry there."""
    for transport in whole.get("packet_transport") or ():
        entries = transport.get("sensors", [])
        yield from [(entries, entry) for entry in entries if entry["id"].id == sent.id]


def _word_ids(sent: ID) -> list[ID]:
    rest = (f"kriglet_word_{number}_{sent}" for number in range(1, _MESSAGE_WORDS))
    return [sent, *(ID(name, is_declaration=True, type=sensor.Sensor) for name in rest)]


def widen_transports(config: Config) -> None:
    """Replace each sent sensor in a transport's list by one for each word of a message.

    All have the same broadcast name, so a receiver's one sensor gets the words in order.
    """
    for source in config["inputs"].values():
        for entries, entry in _places(CORE.config, source["send"]) if "send" in source else ():
            name, at = entry.get("broadcast_id", source["send"].id), entries.index(entry)
            words = _word_ids(source["send"])
            entries[at : at + 1] = [{"id": word, "broadcast_id": name} for word in words]


async def to_code(component: Any, index: int, name: str, source: Config, model: Config) -> None:
    """Connect `send:` or `receive:`. For `send:`, `add_feed` must have come just before."""
    subject = json.dumps([model["kind"], model["step"], model["phase"], name])
    key = zlib.crc32(subject.encode())  # seeds the checksum, so that other sensors' messages fail
    if "receive" in source:
        cg.add(component.add_neighbour(index, await cg.get_variable(source["receive"]), key))
    elif "send" in source:
        unnamed = sensor.sensor_schema()
        words = [await sensor.new_sensor(unnamed({"id": w.id})) for w in _word_ids(source["send"])]
        cg.add(component.send_last_feed(words, key))
