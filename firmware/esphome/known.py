"""YAML for a forecaster: `known:` covariates such as the weather, and `ahead:`, its horizon."""

from functools import partial
from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv
from esphome.components import sensor

from .inputs import max_age
from .model import Config, by_name, listed

_MOST_AHEAD = 576  # steps: the furthest that kg_network_learner_forecast.c extends a path
_MAX_AGE_MS = 3 * 3600 * 1000  # A weather service reports about once an hour.
_SOURCE = cv.Schema(
    {
        cv.Required("sensor"): cv.use_id(sensor.Sensor),
        cv.Optional("forecast"): cv.use_id(sensor.Sensor),
        cv.Optional("max_age"): max_age,
    }
)


def schema(model: Config) -> dict[Any, Any]:
    if model["kind"] == "regressor":
        return {}
    fields: dict[Any, Any] = {cv.Optional("ahead", default=1): cv.int_range(1, _MOST_AHEAD)}
    if names := model.get("known"):
        fields[cv.Optional("known")] = partial(
            by_name, schemas=dict.fromkeys(names, _SOURCE), what="known input"
        )
    return fields


def check(config: Config, model: Config) -> Config:
    if model.get("known") and "known" not in config:
        raise cv.Invalid(
            f"The model was trained with {listed(model['known'])}. Say where they come from, under "
            "`known:`; or write `known: {}` to do without, with wider intervals"
        )
    return config


async def to_code(component: Any, config: Config, model: Config) -> None:
    if config.get("ahead", 1) > 1:
        cg.add(component.set_ahead(config["ahead"]))
    if not model.get("trained", True):
        cg.add(component.set_untrained())
    for name in model.get("known", ()):
        source = config["known"].get(name, {})
        now, later = [
            await cg.get_variable(source[key]) if key in source else cg.nullptr
            for key in ("sensor", "forecast")
        ]
        cg.add(component.add_known(now, later, source.get("max_age", _MAX_AGE_MS)))
