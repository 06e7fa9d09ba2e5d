"""Every family answers to the same calls and commands, and older names mean what they meant."""

import inspect
import json
import pickle
import subprocess
import sys
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import kriglet
from kriglet.cli.families import FAMILIES
from kriglet.trainer.core.model import load_read_only
from kriglet.trainer.units.durations import parse_duration

PLACED = {"lat": "a", "lon": "b"}
READINGS = {"time": "when", "sensor": "where", "value": "flow"}
TRACKS = {"time": "when", "id": "who", **PLACED}
# The class, its table, further tables, its settings, and those of `evaluate`.
MAP = {"target": "flow", **PLACED, "kernel": "matern32", "seed": 2, "jobs": 1}
CASES = {
    "tree": ("GaussianModelTree", "map.csv", {}, {**MAP, "leaf_size": 32}, {"folds": 2}),
    "gp": ("GaussianProcess", "map.csv", {}, {**MAP, "noise_std": 0.5}, {"latest": 20}),
    "ivm": ("InformativeVectorMachine", "map.csv", {}, {**MAP, "size": 20}, {"blocks": 6}),
    "poe": ("ProductOfExperts", "map.csv", {}, {"target": "flow", "inputs": "a,b", "size": 30}, {}),
    "spacetime": (
        "SpaceTimeModel",
        "readings.csv",
        {"sensors": "sensors.csv"},
        {**READINGS, **PLACED, "method": "separable"},
        {"folds": 2},
    ),
    "counts": ("CountModel", "readings.csv", {}, {**READINGS, "iterations": 1, "seed": 3}, {}),
    "flows": ("FlowPatterns", "tracks.csv", {}, {**TRACKS, "noise_std": 0.5}, {"latest": 40}),
    "track": (
        "TrackModel",
        "fixes.csv",
        {},
        {"time": "when", **PLACED, "method": "crawl", "jobs": 1},
        {"refits": 2},
    ),
    "potential": ("PotentialField", "tracks.csv", {}, {**TRACKS, "form": "bowl"}, {"folds": 2}),
}


@pytest.fixture(autouse=True)
def in_tiny(tiny, monkeypatch):
    monkeypatch.chdir(tiny)


def flags(*settings):
    pairs = (pair for each in settings for pair in each.items())
    return [word for name, value in pairs for word in ("--" + name.replace("_", "-"), value)]


def as_json(result):
    text = json.dumps(result, default=lambda value: value.tolist())
    return json.loads(text, parse_constant=lambda _: None)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_flag_is_a_keyword_and_each_command_a_call(family, cli, tmp_path):
    name, table, others, settings, scoring = CASES[family]
    given, saved = (family, table, *flags(others, settings)), tmp_path / "model.kriglet"

    model = getattr(kriglet, name)(**settings)
    scores = model.evaluate(table, **others, **scoring)
    assert cli("evaluate", *given, *flags(scoring), "--json").json == as_json(scores)
    assert {"method", "rmse", "coverage", "log_density"} <= set(scores["methods"][0])
    with pytest.raises(ValueError, match="fit"):
        model.summary()  # evaluating fitted only copies

    assert model.fit(pd.read_csv(table), **others, options=kriglet.ReadOptions()) is model
    described = {"model": str(saved), "kind": family, **as_json(model.summary())}
    assert cli("train", *given, "-o", saved, "--json").json == described
    assert cli("info", saved, "--json").json == described

    opening = cli("info", saved).out.partition("\n")[0]
    assert opening.endswith(".") and "  " not in opening  # a sentence, before the details
    assert "(RMSE)" in resolve_name(FAMILIES[family]).judge(scores)[0]

    assert cli("predict", saved, table, "-o", tmp_path / "out.csv").status == 0
    printed = pd.read_csv(tmp_path / "out.csv")
    model.save(saved)
    for same in (model, kriglet.load(saved), pickle.loads(pickle.dumps(model))):
        columns = same.predict_table(kriglet.read_table(table))
        assert len(printed.columns) == len(pd.read_csv(table).columns) + len(columns)
        np.testing.assert_allclose(
            printed.iloc[:, -len(columns) :].to_numpy(float),
            np.column_stack(list(columns.values())),
            rtol=1e-5,
            atol=1e-6,
        )
    first = next(iter(columns))
    if "target" in settings:  # scikit-learn's way: inputs alone, and an array
        np.testing.assert_array_equal(model.predict(printed[["a", "b"]]), columns[first])
    else:
        np.testing.assert_array_equal(model.predict(table)[first], columns[first])


@pytest.mark.parametrize("family", FAMILIES)
def test_no_flag_lacks_its_keyword(family):
    own = resolve_name(FAMILIES[family])
    model = getattr(kriglet, own.model)
    keywords = {"data", "grid_search"} if CASES[family][1] == "map.csv" else set()
    keywords |= {"untrained"} & {*inspect.signature(model.fit).parameters}  # Nothing to evaluate.
    for function in (model.__init__, model.evaluate):
        keywords |= {*inspect.signature(function).parameters, *getattr(function, "aliases", ())}
    assert {flag.name for flag in [*own.parameters, *own.evaluate_parameters]} <= keywords


def test_a_length_of_time_is_written_in_one_way():
    for text in ("90s", "1.5 min", "0.025H", "9e4ms", " 1.5 minutes"):
        assert parse_duration(text) == (pytest.approx(90), True)
    assert parse_duration(1e-9) == (1e-9, False)
    for text in ("", "h", "1m", "1mo", "-1s", "inf", "nan", "1e999", "1h30", "1 h 2 s"):
        assert np.isnan(parse_duration(text)[0]), text


@pytest.mark.parametrize("family", ["spacetime", "counts", "track", "potential"])
def test_columns_may_still_be_named_in_fit_for_that_one_call(family):
    name, table, others, settings, _ = CASES[family]
    columns = {k: v for k, v in settings.items() if k in {**READINGS, **TRACKS}}
    model = getattr(kriglet, name)(**{k: v for k, v in settings.items() if k not in columns})
    expected = getattr(kriglet, name)(**settings).fit(table, **others).summary()
    assert model.fit(table, **others, **columns).summary() == expected
    assert model.time is None


@pytest.mark.parametrize(
    "family, command, old, new",
    [
        ("tree", "train", {"noise_variance": 0.25}, {"noise_std": 0.5}),
        ("spacetime", "train", {"common_noise": 9}, {"common_noise_std": 3}),
        ("flows", "train", {"noise": 0.7}, {"noise_std": 0.7}),
        ("flows", "evaluate", {"train_share": 0.55}, {"latest": 45}),
    ],
)
def test_a_former_name_does_what_the_new_one_does(family, command, old, new, cli, tmp_path):
    name, table, others, settings, _ = CASES[family]
    settings = {key: value for key, value in settings.items() if key not in new}
    settings |= {"method": "paper"} if family == "spacetime" else {}
    output = {"output": tmp_path / "m.kriglet"} if command == "train" else {}
    given = (command, family, table, *flags(others, settings, output), "--json")
    assert cli(*given, *flags(old)).json == cli(*given, *flags(new)).json != cli(*given).json
    assert "Give only one" in cli(*given, *flags(old, dict.fromkeys(new, 7))).err
    shown = cli(command, family, "--help").out.split()
    assert flags(new)[0] in shown and flags(old)[0] not in shown
    if command == "train":
        model = getattr(kriglet, name)(**old)
        assert {key: getattr(model, key) for key in old | new} == old | new


def test_a_regressor_keeps_its_former_parameters():
    former = {"latitude": "a", "longitude": "b", "noise_variance": 0.3}
    for model in (
        kriglet.GaussianProcess(**former),
        kriglet.GaussianProcess().set_params(**former),
    ):
        model = clone(model)
        assert (model.lat, model.lon, model.noise_std) == ("a", "b", 0.3**0.5)
        assert {name: model.get_params()[name] for name in former} == former
    assert kriglet.GaussianProcess(**model.get_params()).noise_std == model.noise_std
    model.noise_variance = 4
    table = pd.read_csv("map.csv")
    model.fit(table[["a", "b"]], table["flow"])
    assert (model.noise_std_, model.noise_variance_) == pytest.approx((2, 4))


@pytest.mark.parametrize("name", ["tree", "tree-paper", "tree-categories", "poe"])
def test_the_predict_command_answers_as_the_compiled_code_does(name, frozen):
    path = frozen / f"{name}.kriglet"
    model = kriglet.load(path)
    rows = kriglet.read_table(
        dict(zip(model.summary()["inputs"], model.locations().points.T, strict=True))
    )
    for key, column in load_read_only(path).predict_table(rows).items():
        np.testing.assert_allclose(column, model.predict_table(rows)[key], rtol=1e-8)


def test_info_and_a_small_prediction_import_no_slow_library(frozen, tmp_path):
    script = """
import sys
from kriglet.cli.main import main

def loaded(*arguments):
    sys.argv[1:] = arguments
    assert main() == 0
    return {"numba", "pandas", "sklearn", "scipy.optimize", "scipy.linalg"} & set(sys.modules)

output, *models = sys.argv[1:]
for model in models:
    assert not (found := loaded("info", model)), (model, found)
found = loaded("predict", models[0], "--grid", "14", "-o", output)
assert found == {"scipy.linalg"}, found
"""
    models = [frozen / f"{family}.kriglet" for family in FAMILIES]
    command = [sys.executable, "-c", script, tmp_path / "out.csv", *models]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
