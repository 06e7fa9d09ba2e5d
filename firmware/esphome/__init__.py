"""The `kriglet:` component: validates its YAML against the model, and generates its C++ set-up.
ESPHome runs this package, in a Python that has no kriglet. A model is a regressor, or else a
forecaster (counts or spacetime). `push:` lets the API replace its bytes, the blob, at run time."""

from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv
import esphome.final_validate as fv
from esphome.core import CORE, coroutine_with_priority

from . import clock, flash, inputs, known, learning, neighbours, outputs
from .model import UNTRAINED, Config, flash_array, load_model, model_file, namespace, runtime_names

MULTI_CONF = True
AUTO_LOAD = ["sensor", "binary_sensor"]

_CLASSES = {
    kind.lower(): namespace.class_(f"{kind}Component", cg.PollingComponent)
    for kind in ("Regressor", "Counts", "SpaceTime")
}


def _validate(config: Any) -> Config:
    """The schema depends on the model, so the keys that choose one are validated first."""
    origin = {
        cv.Exclusive("model", "model"): model_file,
        cv.Exclusive("untrained", "model"): UNTRAINED,
    }
    config = cv.Schema(origin, extra=cv.ALLOW_EXTRA)(config or {})
    model = load_model(config)
    is_regressor = model["kind"] == "regressor"
    needs_clock = not is_regressor or learning.uses_clock(config)
    schema = cv.Schema(
        {
            cv.GenerateID(): cv.declare_id(_CLASSES[model["kind"]]),
            **origin,
            cv.Optional("push", default=False): flash.push_schema,
            cv.Required("inputs"): inputs.schema(model),
            **outputs.schema(model),
            **known.schema(model),
            **learning.schema(model),
            **clock.schema(needs_clock or inputs.use_clock(config.get("inputs"))),
        }
    ).extend(cv.polling_component_schema("60s") if is_regressor else cv.COMPONENT_SCHEMA)
    return outputs.check(learning.check(known.check(schema(config), model), model), model)


CONFIG_SCHEMA = cv.All(cv.only_on(["esp8266", "esp32", "host"]), _validate)


def _final_validate(config: Config) -> None:  # the checks that need the whole YAML
    whole = fv.full_config.get()
    actions = [_action(other) for other in whole["kriglet"]]
    if actions.count(_action(config)) > 1:
        raise cv.Invalid("Two of the models have one name. Export one with another --name")
    if config["id"].id == whole["kriglet"][0]["id"].id:  # once for all the models
        flash.check(whole)
        if taken := sorted(runtime_names() & {name.id for name, _ in whole.declare_ids}):
            raise cv.Invalid(f"kriglet's C++ has the name {taken[0]}. Give that `id:` another")
    neighbours.check(config, load_model(config), whole)
    learning.check_actions(config, whole)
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


FINAL_VALIDATE_SCHEMA = _final_validate


def _action(config: Config) -> str:
    """The name of the API action that carries this model's serial protocol."""
    return f"kriglet_{load_model(config)['name'].lower()}"


@coroutine_with_priority(1)  # before the packet transport reads its list of sensors
async def to_code(config: Config) -> None:
    neighbours.widen_transports(config)
    model = load_model(config)
    blob, words = flash_array("blob", model, model["blob"]), len(model["blob"]) // 4
    if model["kind"] == "regressor":
        signature, rest = model["signatures"][0], [len(model["inputs"]), len(model["outputs"])]
    else:  # A pushed model must agree on the sensors up to the last one that is used.
        used = [*config["inputs"], *outputs.by_output(config, model)]
        signature = model["signatures"][max(map(list(model["inputs"]).index, used))]
        rest = list(map(inputs.double, model["constants"]))
    component = cg.new_Pvariable(config["id"], blob, words, int(signature), *rest)
    await cg.register_component(component, config)
    cg.add(component.set_action(_action(config)))
    flash.to_code(component, config)
    if "api" in CORE.config:
        cg.add_define("USE_API_USER_DEFINED_ACTION_RESPONSES")
    local_clock = await clock.to_code(config, model)
    if model["kind"] != "regressor":
        cg.add(component.set_update_interval(1000))
        cg.add(component.set_clock(local_clock, int(model["step"]), int(model["phase"])))
        await known.to_code(component, config, model)
    await inputs.to_code(component, config["inputs"], model, local_clock)
    await learning.to_code(component, config, local_clock)
    await outputs.to_code(component, config, model)
