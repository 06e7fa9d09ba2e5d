"""YAML for `learn: true`, by which a regressor learns an offset and a gain from true readings."""

from collections.abc import Iterator
from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv
from esphome import automation
from esphome.components import sensor
from esphome.core import CORE

from .model import Config, namespace

_Regressor = namespace.class_("RegressorComponent", cg.PollingComponent)
_LearnAction = namespace.class_("LearnAction", automation.Action)
_ResetAction = namespace.class_("ResetAction", automation.Action)
_ENTITIES: dict[str, dict[str, Any]] = {  # In the order of set_learning's arguments.
    "offset": {"accuracy_decimals": 2},
    "gain": {"accuracy_decimals": 3},
    "age": {"accuracy_decimals": 1, "unit_of_measurement": "d", "device_class": "duration"},
}
_ACTIONS = ("kriglet.learn", "kriglet.reset")  # take a true reading; forget them all


def schema(model: Config) -> dict[Any, Any]:
    if model["kind"] != "regressor":
        return {}
    usual = {"state_class": "measurement", "entity_category": "diagnostic"}
    fields = {cv.Optional(k): sensor.sensor_schema(**own, **usual) for k, own in _ENTITIES.items()}
    return {cv.Optional("learn", default=False): cv.boolean, **fields}


def uses_clock(config: Config) -> bool:
    """Whether the unvalidated `config` learns by a clock. With no `time:`, it counts uptime."""
    return "learn" in config and "time" in (CORE.raw_config or {})


def check(config: Config, model: Config) -> Config:
    if config.get("learn") and len(model["outputs"]) > 1:
        raise cv.Invalid("Only a model of one output can learn", ["learn"])
    if not config.get("learn") and (keys := [key for key in _ENTITIES if key in config]):
        raise cv.Invalid(f"`{keys[0]}:` needs `learn: true`", [keys[0]])
    return config


def check_actions(config: Config, whole: Config) -> None:
    if not config.get("learn") and config["id"].id in _action_targets(whole):
        raise cv.Invalid(f"`{_ACTIONS[0]}` and `{_ACTIONS[1]}` need `learn: true` on their model")


def _action_targets(part: Any) -> Iterator[str]:
    """The ids that the actions name, anywhere in a configuration."""
    if isinstance(part, dict):
        yield from (part[action]["id"].id for action in _ACTIONS if action in part)
        part = list(part.values())
    for inner in part if isinstance(part, list) else ():
        yield from _action_targets(inner)


async def to_code(component: Any, config: Config, clock: Any) -> None:
    if not config.get("learn"):
        return
    cg.add_define("USE_KRIGLET_LEARNING")
    entities = [
        await sensor.new_sensor(config[k]) if k in config else cg.nullptr for k in _ENTITIES
    ]
    cg.add(component.set_learning(*entities))
    if clock is not None:
        cg.add(component.set_learning_clock(clock))


_MODEL = {cv.GenerateID(): cv.use_id(_Regressor)}
_LEARN = cv.maybe_simple_value({**_MODEL, cv.Required("value"): cv.templatable(cv.float_)})


@automation.register_action(_ACTIONS[0], _LearnAction, _LEARN, synchronous=True)
async def _learn_to_code(config: Config, name: Any, template: Any, arguments: Any) -> Any:
    action = cg.new_Pvariable(name, template, await cg.get_variable(config["id"]))
    cg.add(action.set_value(await cg.templatable(config["value"], arguments, cg.float_)))
    return action


@automation.register_action(
    _ACTIONS[1], _ResetAction, automation.maybe_simple_id(_MODEL), synchronous=True
)
async def _reset_to_code(config: Config, name: Any, template: Any, _arguments: Any) -> Any:
    return cg.new_Pvariable(name, template, await cg.get_variable(config["id"]))
