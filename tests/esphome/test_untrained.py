"""A forecast and an alarm from YAML alone, and inputs that are known in advance."""

import importlib.util
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from kriglet import CountModel, SpaceTimeModel, export
from kriglet.codegen.blob import Blob
from kriglet.codegen.program import Target, lower
from kriglet.codegen.signature import interface_of

HERE = Path(__file__).parent
START = 1_741_003_200  # Monday 3 March 2025, 12:00 UTC
# The shared node without its models, and without the actions that teach one of them.
HEAD = re.sub(
    r"(?s)    - action: teach.*?(?=    - action: say)|\nkriglet:.*",
    "",
    (HERE / "node.yaml").read_text(),
)
BLOCKS = """
external_components:
  - source: load/esphome/components
kriglet:
  - untrained: {step: 1h}
    time_zone: "+00:00"
    inputs:
      co2: {sensor: raw_pm25}
    mean: {name: co2 mean}
    high: {name: co2 high}
    alarm: {name: co2 alarm}
  - model: load
    time_zone: "+00:00"
    ahead: 3
    inputs:
      watts: {sensor: level}
    known:
      celsius: {sensor: humidity, forecast: nearby}
    mean: {name: load mean}
"""


@pytest.mark.parametrize("family", [CountModel, SpaceTimeModel])
@pytest.mark.parametrize("step", [600, 3600, 86_400])
def test_the_components_own_blob_answers_as_an_exported_one(family, step):
    path = HERE.parents[1] / "firmware" / "esphome" / "untrained.py"
    spec = importlib.util.spec_from_file_location("untrained", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    model = family(step=f"{step}s", false_alarm_every="100d").fit(untrained=["a b"])
    program, own = lower(model, Target(1 << 18)), module.model("a b", model.kind, step, 8_640_000)
    calls = program.checks(200, 0)[0].calls
    assert replace(program, blob=Blob.parse(own["blob"])).reference(calls) == program.reference(
        calls
    )
    assert own["signatures"] == interface_of(program).signatures


def test_yaml_alone_forecasts_and_alarms_and_a_model_takes_the_weather(
    build_host, start_host, tmp_path
):
    rng, hours = np.random.default_rng(0), np.arange(-336, 64)
    celsius = np.round(4 * (20 + 5 * np.sin(hours / 3.82) + 4 * np.sin(hours / 31))) / 4
    watts = np.rint(30 * np.maximum(celsius - 20, 0) + rng.normal(300, 5, len(hours)))
    co2 = np.rint(
        600 + 100 * np.sin(hours / 3.82) + rng.normal(0, 5, len(hours)) + 900 * (hours == 55)
    )
    times = pd.to_datetime(START + 3600 * hours, unit="s")
    rows = pd.DataFrame({"time": times, "watts": watts, "celsius": celsius})
    model = SpaceTimeModel(inputs=["celsius"]).fit(rows[:336])
    export(model, tmp_path / "load", name="load")
    (tmp_path / "node.yaml").write_text(HEAD + BLOCKS)
    node, seen = start_host(build_host(tmp_path / "node.yaml"), START), []
    for hour, row in enumerate(range(336, 396)):
        now, silent = START + 3600 * hour, [np.inf] * 5
        node.do("feed", now=now - (hour > 0), values=[*silent, celsius[row + 2]])
        seen.append(
            node.do("feed", now=now, values=[co2[row], celsius[row], *silent[:2], watts[row]])
        )
    seen = pd.DataFrame(seen)
    alone = (
        SpaceTimeModel(step="1h")
        .fit(untrained=["co2"])
        .forecast({"time": times[336:396], "co2": co2[336:396]})
    )
    assert np.isnan(seen["co2 mean"][0])
    np.testing.assert_allclose(
        seen[["co2 mean", "co2 high"]][1:].T, [alone["mean"][1:60], alone["high"][1:60]], 2e-3
    )
    assert seen["co2 alarm"][1:].tolist() == alone["alarm"][:59].tolist() and alone["alarm"][55]
    expected = model.forecast(rows[336:], ahead=3)["mean"]
    np.testing.assert_allclose(seen["load mean"][30:], expected[32:62], atol=1)


def test_counts_and_the_time_between_false_alarms_reach_the_blob(exported, esphome):
    path, blobs = exported("counts") / "own.yaml", set()
    for more in ("", ", counts: true", ", false_alarm_every: 7d"):
        block = f"{{untrained: {{step: 1h{more}}}, inputs: {{a: {{sensor: level}}}}}}"
        path.write_text(f"{HEAD}\nexternal_components: [source: components]\nkriglet: {block}\n")
        esphome("compile", "--only-generate", path)
        (main,) = path.parent.glob(".esphome/build/*/src/main.cpp")
        assert ("CountsComponent" in main.read_text()) == ("counts" in more)
        blobs.add(re.search(r"KG_FLASH = \{[^}]*", main.read_text())[0])
    assert len(blobs) == 3


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("{untrained: {step: 7min}, inputs: {a: {sensor: level}}}", "divides a day"),
        ("{untrained: {step: 1h}, inputs: {}}", "Give one sensor"),
        ("{inputs: {s0: {counter: total}}, alarm: {name: a}}", "raises alarms"),
    ],
)
def test_what_cannot_work_is_refused(block, message, exported, esphome):
    path = exported("counts") / "own.yaml"
    path.write_text(f"{HEAD}\nexternal_components: [source: components]\nkriglet: {block}\n")
    assert message in esphome("config", path, status=2)
