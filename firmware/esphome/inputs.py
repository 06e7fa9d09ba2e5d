"""Schema and code for `inputs:`, which names the sensor, clock or constant behind each input."""

import math
import re
from functools import partial
from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv
from esphome.components import binary_sensor, select, sensor, text_sensor

from . import neighbours
from .model import Config, by_name, flash_array, listed, one_of

# In the order of ClockPart in kriglet_regressor.h.
CLOCK_PARTS = (
    *("hour", "hour_of_day", "minute_of_day", "second_of_day"),
    *("weekday", "day_of_year", "month", "unix_time", "local_time"),
)
DEFAULT_MAX_AGE_MS = 15 * 60 * 1000  # Many ESPHome sensors report each minute by default.
_SENSOR = cv.use_id(sensor.Sensor)
_CLOCK = cv.one_of(*CLOCK_PARTS, lower=True)


def max_age(value: Any) -> int:
    """Validate `max_age:`, to milliseconds, or 0 for `never`."""
    if str(value).lower() == "never":
        return 0
    # The node's count of milliseconds wraps round after 49 days.
    limits = cv.Range(min=cv.TimePeriod(seconds=1), max=cv.TimePeriod(days=30))
    return int(limits(cv.positive_time_period_milliseconds(value)).total_milliseconds)


def double(value: float) -> cg.RawExpression:
    """A C++ double literal. ESPHome would write a float, which is too short for a position."""
    return cg.RawExpression(repr(float(value)))


def use_clock(given: Any) -> bool:
    """Whether `inputs:`, before validation, has a `clock:` source."""
    sources = given.values() if isinstance(given, dict) else ()
    return any(isinstance(source, dict) and "clock" in source for source in sources)


def schema(model: Config) -> Any:
    """The validator of `inputs:`. A regressor needs every input; a forecaster, at least one."""

    def validate(given: Any) -> Config:
        columns = model["inputs"]
        schemas = {name: partial(_source, model["kind"], name, columns[name]) for name in columns}
        checked = by_name(given, schemas, "input")
        missing = [name for name in columns if name not in checked]
        if missing and (model["kind"] == "regressor" or not checked):
            raise cv.Invalid(f"Nothing gives the model its input {listed(missing)}")
        return checked

    return validate


def _finite(value: Any) -> float:
    if not math.isfinite(number := cv.float_(value)):
        raise cv.Invalid("Give a number")
    return float(number)


def _category_sources(name: str, levels: list[str]) -> dict[str, Any]:
    sources: dict[str, Any] = {
        "category": partial(_level, name, levels),
        "text_sensor": cv.use_id(text_sensor.TextSensor),
        "select": cv.use_id(select.Select),
    }
    if {level.lower() for level in levels} <= {"on", "off"}:
        sources["binary_sensor"] = cv.use_id(binary_sensor.BinarySensor)
    if all(map(_is_code, levels)):
        sources |= {"sensor": _SENSOR, "clock": _CLOCK}
    return sources


def _level(name: str, levels: list[str], given: Any) -> str:
    if isinstance(given, bool):
        raise cv.Invalid(f"YAML reads this as {given}. Put the level in quotes")
    return one_of(given, levels, f'level of "{name}" called')


def _is_code(level: str) -> bool:
    """Whether a category's label is a number that a sensor's float gives in Levels::of_number."""
    if re.fullmatch(r"0|-?[1-9]\d*", level, re.ASCII):
        return abs(int(level[:12])) <= 1 << 24  # A float holds every whole number up to this.
    return bool(re.fullmatch(r"-?\d+\.\d+", level)) and f"{float(level):g}" == level


def _source(kind: str, name: str, column: Config, given: Any) -> Any:
    """Validate one input's source. Which sources it may have depends on the model and the input."""
    sources: dict[str, Any] = {"sensor": _SENSOR}
    if column.get("place"):
        raise cv.Invalid(f'"{name}" is a place with no sensor, so it takes no readings')
    if column.get("levels"):
        sources = _category_sources(name, column["levels"])
    elif kind == "regressor":
        sources |= {"constant": _finite, "clock": _CLOCK}
    else:
        sources |= dict.fromkeys(["counter"] * (kind == "counts") + ["receive"], _SENSOR)
    chosen = [key for key in sources if isinstance(given, dict) and key in given]
    if len(chosen) != 1:
        raise cv.Invalid(f'Give "{name}" exactly one of: {", ".join(f"`{k}:`" for k in sources)}')
    fields = {cv.Required(chosen[0]): sources[chosen[0]]}
    if chosen[0] in ("counter", "text_sensor") or (chosen[0] == "sensor" and kind != "counts"):
        fields[cv.Optional("max_age")] = max_age
    if kind != "regressor" and chosen[0] != "receive":
        fields[cv.Optional("send")] = cv.declare_id(sensor.Sensor)
    return cv.Schema(fields)(given)


async def to_code(component: Any, sources: Config, model: Config, clock: Any) -> None:
    for index, (name, column) in enumerate(model["inputs"].items()):
        if (source := sources.get(name)) is None:
            continue
        if model["kind"] != "regressor":
            if "receive" not in source:
                feed = await cg.get_variable(source.get("counter") or source["sensor"])
                age = source.get("max_age", 0)
                cg.add(component.add_feed(index, feed, "counter" in source, age))
            await neighbours.to_code(component, index, name, source, model)
        elif "category" in source:
            cg.add(component.add_constant(column["levels"].index(source["category"]) + 1))
        elif column["levels"]:
            text = "".join(f"{level}\0" for level in column["levels"]) + "\0"
            labels = flash_array(f"labels_{index}", model, text.encode())
            await _add_category(component, source, labels, clock)
        else:
            await _add_number(component, source, clock)


async def _add_number(component: Any, source: Config, clock: Any) -> None:
    if "sensor" in source:
        age = source.get("max_age", DEFAULT_MAX_AGE_MS)
        cg.add(component.add_sensor(await cg.get_variable(source["sensor"]), age))
    elif "clock" in source:
        cg.add(component.add_clock(clock, CLOCK_PARTS.index(source["clock"])))
    else:
        cg.add(component.add_constant(double(source["constant"])))


async def _add_category(component: Any, source: Config, labels: Any, clock: Any) -> None:
    if "text_sensor" in source:
        text = await cg.get_variable(source["text_sensor"])
        cg.add(component.add_text_sensor(text, labels, source.get("max_age", 0)))
    elif "select" in source:
        cg.add(component.add_select(await cg.get_variable(source["select"]), labels))
    elif "binary_sensor" in source:
        cg.add(component.add_binary_sensor(await cg.get_variable(source["binary_sensor"]), labels))
    else:
        await _add_number(component, source, clock)
        cg.add(component.take_as_code(labels))
