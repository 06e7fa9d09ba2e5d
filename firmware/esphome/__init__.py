"""The ESPHome component for a model that kriglet exported. ESPHome runs this; kriglet does not."""

import re
from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv
import esphome.final_validate as fv
from esphome.core import CORE

from . import clock, inputs, outputs
from .model import Config, flash_array, load_model, namespace

MULTI_CONF = True
AUTO_LOAD = ["sensor", "binary_sensor"]

_CLASSES = {
    kind: namespace.class_(name, cg.PollingComponent)
    for kind, name in {
        "regressor": "RegressorComponent",
        "counts": "CountsComponent",
        "spacetime": "SpaceTimeComponent",
    }.items()
}
_SECTOR, _SLOT_OVERHEAD = 4096, 512
_JOURNAL_BYTES = 8 * _SECTOR
_LEAST_ROOM, _MOST_ROOM = 16 << 10, 512 << 10
# What an ESP8266's first megabyte leaves beside ESPHome with Wi-Fi and the API.
_ESP8266_BYTES = 600 << 10


def _size(value: Any) -> int:
    found = re.fullmatch(r"(\d{1,9}) *(KI?)?B?", str(value).strip().upper())
    if not found or not 0 < (size := int(found[1]) << (10 if found[2] else 0)) <= _MOST_ROOM:
        raise cv.Invalid(f"Give a size of up to {_MOST_ROOM >> 10}K, such as 32K")
    return size


def _push(value: Any) -> Any:
    """False, or the settings."""
    if isinstance(value, bool | str) and not cv.boolean(value):
        return False
    settings = {cv.Optional("room"): _size, cv.Optional("unencrypted", default=False): cv.boolean}
    return cv.Schema(settings)({} if isinstance(value, bool | str | None) else value)


def _validate(config: Any) -> Config:
    config = cv.Schema({cv.Optional("model"): cv.file_}, extra=cv.ALLOW_EXTRA)(config or {})
    model = load_model(config)
    is_regressor = model["kind"] == "regressor"
    schema = cv.Schema(
        {
            cv.GenerateID(): cv.declare_id(_CLASSES[model["kind"]]),
            cv.Optional("model"): cv.file_,
            cv.Optional("push", default=False): _push,
            cv.Required("inputs"): inputs.schema(model),
            **outputs.schema(model),
            **clock.schema(not is_regressor or inputs.use_clock(config.get("inputs"))),
        }
    ).extend(cv.polling_component_schema("60s") if is_regressor else cv.COMPONENT_SCHEMA)
    config = outputs.check(schema(config), model)
    if CORE.is_esp8266 and (size := len(model["blob"]) + sum(_areas(config))) > _ESP8266_BYTES:
        raise cv.Invalid(
            f"The model and its room for pushes take {size >> 10} KB, and an ESP8266 has at most "
            f"{_ESP8266_BYTES >> 10} KB beside ESPHome. Export it with a smaller --flash"
        )
    return config


CONFIG_SCHEMA = cv.All(cv.only_on(["esp8266", "esp32", "host"]), _validate)


def _validate_with_the_rest(config: Config) -> None:
    whole = fv.full_config.get()
    actions = [_action(other) for other in whole["kriglet"]]
    if actions.count(_action(config)) > 1:
        raise cv.Invalid("Two of the models have one name. Export one with another --name")
    api = whole.get("api")
    if api is not None:
        api["custom_services"] = True
    if not config["push"]:
        return
    if api is None:
        raise cv.Invalid("Pushing goes through the API. Add `api:`", ["push"])
    if not (api.get("encryption") or {}).get("key") and not config["push"]["unencrypted"]:
        raise cv.Invalid(
            "With no encryption key under `api:`, anyone on the network could replace the model. "
            "Add a key, or accept that with `push: {unencrypted: true}`",
            ["push"],
        )


FINAL_VALIDATE_SCHEMA = _validate_with_the_rest


def _action(config: Config) -> str:
    return f"kriglet_{load_model(config)['name'].lower()}"


def _areas(config: Config) -> tuple[int, int]:
    """The flash for two pushed models, and for a forecaster's state, in bytes."""
    model, room = load_model(config), 0
    if config["push"]:
        room = config["push"].get("room") or max(len(model["blob"]) * 3 // 2, _LEAST_ROOM)
        room = -(-(room + _SLOT_OVERHEAD) // _SECTOR) * _SECTOR
    return 2 * room, 0 if model["kind"] == "regressor" else _JOURNAL_BYTES


def _add_flash(component: Any, config: Config) -> None:
    sizes = [sum(_areas(other)) for other in CORE.config["kriglet"]]
    place = [other["id"].id for other in CORE.config["kriglet"]].index(config["id"].id)
    if not sizes[place]:
        return
    if CORE.is_esp8266:  # A spare sector, since the array is not aligned.
        reserved = flash_array(f"{_action(config)}_area", bytes(4), sizes[place] + _SECTOR)
        cg.add(component.set_flash(reserved, 0, *_areas(config)))
        return
    if CORE.is_esp32 and not any(sizes[:place]):
        from esphome.components import esp32

        esp32.add_partition("kriglet", "data", "undefined", sum(sizes))
    cg.add(component.set_flash(cg.nullptr, sum(sizes[:place]), *_areas(config)))


async def to_code(config: Config) -> None:
    model = load_model(config)
    blob, words = flash_array(f"{_action(config)}_blob", model["blob"]), len(model["blob"]) // 4
    if model["kind"] == "regressor":
        signature, rest = model["signatures"][0], [len(model["inputs"]), len(model["outputs"])]
    else:  # A pushed model must agree on the sensors up to the last one that is used.
        used = [*config["inputs"], *outputs.of(config, model)]
        signature = model["signatures"][max(map(list(model["inputs"]).index, used))]
        rest = list(map(inputs.double, model["constants"]))
    component = cg.new_Pvariable(config["id"], blob, words, int(signature), *rest)
    await cg.register_component(component, config)
    cg.add(component.set_action(_action(config)))
    _add_flash(component, config)
    if "api" in CORE.config:
        cg.add_define("USE_API_USER_DEFINED_ACTION_RESPONSES")
    local_clock = await clock.to_code(config, model)
    if model["kind"] != "regressor":
        cg.add(component.set_update_interval(1000))
        cg.add(component.set_clock(local_clock, int(model["step"]), int(model["phase"])))
    await inputs.to_code(component, config["inputs"], model, local_clock)
    await outputs.to_code(component, config, model)
