"""Schema and code for a model's clock: one of ESPHome's, in the model's own time zone."""

import re
from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv
from aioesphomeapi.posix_tz import parse_posix_tz
from esphome.components import time

from .model import Config, namespace

_LocalClock = namespace.class_("LocalClock")


def schema(is_needed: bool) -> dict[Any, Any]:
    if not is_needed:
        return {}
    return {
        cv.GenerateID("time_id"): cv.use_id(time.RealTimeClock),
        cv.GenerateID("clock_id"): cv.declare_id(_LocalClock),
        cv.Optional("time_zone"): _posix_zone,
    }


def _posix_zone(zone: Any) -> str:
    """A POSIX time zone, from a name such as Europe/Paris, an offset such as +01:00, or a rule."""
    if offset := re.fullmatch(r"([+-])(\d\d:\d\d)", cv.string_strict(zone)):
        zone = f"LOC{'-' if offset[1] == '+' else ''}{offset[2]}"
    return str(time.validate_tz(zone))


async def to_code(config: Config, model: Config) -> Any:
    """The LocalClock, or None if the model needs none."""
    if "clock_id" not in config:
        return None
    cg.add_define("USE_KRIGLET_CLOCK")
    cg.add_define("USE_TIME_TIMEZONE")
    clock = cg.new_Pvariable(config["clock_id"], await cg.get_variable(config["time_id"]))
    if text := config.get("time_zone") or (model.get("zone") and _posix_zone(model["zone"])):
        zone = parse_posix_tz(text)
        cg.add(clock.set_zone(zone.std_offset_seconds, zone.dst_offset_seconds))
        for is_start, rule in ((True, zone.dst_start), (False, zone.dst_end)):
            day = (rule.day, rule.month, rule.week, rule.day_of_week)
            cg.add(clock.set_change(is_start, int(rule.type), rule.time_seconds, *day))
    return clock
