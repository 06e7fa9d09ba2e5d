"""Schema and code for the entities that publish predictions, at the top or under `outputs:`.
`surprise` is (reading − mean) / std. The flags say that the inputs are `outside` the training data,
that a reading is `doubted` as an outlier or stuck, or that it raised an anomaly `alarm`."""

from functools import partial
from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv
from esphome.components import binary_sensor, sensor

from .inputs import DEFAULT_MAX_AGE_MS, max_age
from .model import Config, by_name, listed, namespace

_Output = namespace.struct("Output")
# In the order of the members of Output, in kriglet_component.h.
_NUMBERS, _FLAGS = ("mean", "std", "low", "high", "surprise"), ("outside", "doubted", "alarm")


def schema(model: Config) -> dict[Any, Any]:
    number = sensor.sensor_schema(accuracy_decimals=2, state_class="measurement")
    flag = binary_sensor.binary_sensor_schema(device_class="problem")
    fields = {cv.Optional(key): number for key in _NUMBERS}
    if model["kind"] == "regressor":
        source = {cv.Required("sensor"): cv.use_id(sensor.Sensor), cv.Optional("max_age"): max_age}
        fields[cv.Optional("observed")] = cv.Schema(source)
    fields[cv.Optional("outside" if model["kind"] == "regressor" else "doubted")] = flag
    if model["kind"] != "regressor":
        fields[cv.Optional("alarm")] = flag if model.get("learns") else _no_alarm
    each = dict.fromkeys(model["outputs"], cv.Schema(fields))
    return {**fields, cv.Optional("outputs"): partial(by_name, schemas=each, what="output")}


def _no_alarm(_given: Any) -> None:
    raise cv.Invalid("Only a model that keeps learning raises alarms. Train and export it again")


def by_output(config: Config, model: Config) -> dict[str, Config]:
    """Each output's entities, by its name."""
    return dict(config.get("outputs") or {model["outputs"][0]: config})


def check(config: Config, model: Config) -> Config:
    at_top = [key for key in (*_NUMBERS, *_FLAGS, "observed") if key in config]
    if at_top and ("outputs" in config or len(model["outputs"]) > 1):
        raise cv.Invalid(
            f"Put this under `outputs:`, and there under one of: {listed(model['outputs'])}",
            [at_top[0]],
        )
    for name, entities in by_output(config, model).items():
        is_used = "surprise" in entities or bool(config.get("learn") and "observed" in entities)
        if model["kind"] == "regressor" and is_used != ("observed" in entities):
            raise cv.Invalid(f'The surprise of "{name}" needs both `surprise:` and `observed:`')
        asked = [key for key in ("surprise", "doubted", "alarm") if key in entities]
        is_read = name in config["inputs"] and "receive" not in config["inputs"][name]
        if model["kind"] != "regressor" and asked and not is_read:
            raise cv.Invalid(f'`{asked[0]}:` needs "{name}" among the inputs, read by this node')
    return config


async def to_code(component: Any, config: Config, model: Config) -> None:
    makers = dict.fromkeys(_NUMBERS, sensor.new_sensor)
    makers |= dict.fromkeys(_FLAGS, binary_sensor.new_binary_sensor)
    for name, given in by_output(config, model).items():
        members = [(key, await make(given[key])) for key, make in makers.items() if key in given]
        output = cg.StructInitializer(_Output, *members, ("index", model["outputs"].index(name)))
        if model["kind"] != "regressor":
            cg.add(component.add_output(output))
        elif observed := given.get("observed"):
            age = observed.get("max_age", DEFAULT_MAX_AGE_MS)
            cg.add(component.add_output(output, await cg.get_variable(observed["sensor"]), age))
        else:
            cg.add(component.add_output(output, cg.nullptr, 0))
