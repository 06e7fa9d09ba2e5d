"""Every family answers to the same calls and commands, and older names mean what they meant."""

import json
import pickle
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest

import kriglet
from kriglet.cli.families import FAMILIES

PLACED = {"lat": "a", "lon": "b"}
READINGS = {"time": "when", "sensor": "where", "value": "flow"}
TRACKS = {"time": "when", "id": "who", **PLACED}
# The class, its table, further tables, its settings, and those of `evaluate`.
CASES = {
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


@pytest.mark.parametrize("family", CASES)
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
    np.testing.assert_array_equal(model.predict(table)[first], columns[first])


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
    assert "Give only one" in cli(*given, *flags(old, new)).err
    shown = cli(command, family, "--help").out.split()
    assert flags(new)[0] in shown and flags(old)[0] not in shown
    if command == "train":
        model = getattr(kriglet, name)(**old)
        assert {key: getattr(model, key) for key in old | new} == old | new
