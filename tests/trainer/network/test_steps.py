"""Jittered and monthly readings, from the file to a forecast on a device."""

import numpy as np
import pandas as pd
import pytest

from kriglet import load
from kriglet.trainer.core.archive import read_archive
from kriglet.trainer.network.data.readings import ColumnRoles, read_later, read_training


def read(source, step=None):
    return read_training(source, None, ColumnRoles(), counts=True, step=step, period=None)


@pytest.mark.parametrize("step", [None, "1h"])
def test_a_few_jittered_rows_fall_on_the_models_steps(step):
    hours = pd.date_range("2024-03-04", periods=96, freq="h")
    late = pd.to_timedelta(np.random.default_rng(0).integers(-20, 21, 96), "s")
    first = read({"time": hours + late, "a": [1] * 96, "b": [2] * 96}, step)
    np.testing.assert_array_equal(first.steps % 24, hours.hour)
    rows = {"time": ["2024-03-08 05:59:45", "2024-03-08 06:00:10"], "sensor": ["a", "b"]}
    later = read_later(
        rows | {"n": [3, 4]}, None, ColumnRoles(), first.clock, ["a", "b"], counts=True
    )
    assert later.times.format() == ["2024-03-08 06:00:00"]
    assert (later.values.tolist(), later.exposure.tolist()) == ([[3, 4]], [[1, 1]])


def test_days_are_summed_into_months():
    days = pd.date_range("2023-01-01", "2023-06-15")
    readings = read({"time": days, "a": [2] * len(days)}, "1mo")
    assert readings.values[:, 0].tolist() == [62, 56, 62, 60, 62, 30]
    np.testing.assert_allclose(readings.exposure[:, 0], [1, 1, 1, 1, 1, 0.5])


@pytest.mark.parametrize("day", ["MS", "ME"])
def test_a_monthly_model_learns_the_year_and_runs_on_a_device(cli, tmp_path, day):
    months = pd.date_range("2018-01-01", periods=74, freq=day)
    true = 500 + 200 * np.sin(months.month / 12 * 2 * np.pi)
    path, model, out = (tmp_path / name for name in ("m.csv", "m.kriglet", "out.csv"))
    counts = np.random.default_rng(0).poisson(true)
    pd.DataFrame({"month": months, "a": counts})[:72].to_csv(path, index=False)
    assert cli("train", "counts", path, "-o", model, "--json").json["step"] == "1mo"
    assert read_archive(model)[1].version == 3
    assert cli("export", model, "-o", tmp_path / "node").status == 0
    for source in ([model], [tmp_path / "node", "--device", "host"]):
        assert cli("forecast", source[0], path, *source[1:], "--ahead", 2, "-o", out).status == 0
        forecast = pd.read_csv(out, parse_dates=["time"])
        assert list(forecast.time) == list(months)
        np.testing.assert_allclose(forecast["mean"][-14:], true[-14:], rtol=0.1)


def test_a_monthly_evaluation_speaks_of_years_and_keeps_its_keys(cli, tmp_path):
    months, path = pd.date_range("2018-01-01", periods=72, freq="MS"), tmp_path / "m.csv"
    counts = np.random.default_rng(0).poisson(500 + 200 * np.sin(months.month / 2))
    pd.DataFrame({"month": months, "a": counts}).to_csv(path, index=False)
    text = " ".join(cli("evaluate", "counts", path).out.split())
    assert "On held-out years" in text and "training years 4" in text and "days" not in text
    assert cli("evaluate", "counts", path, "--json").json["training_days"] == 4


def test_the_frozen_monthly_model(frozen):
    model = load(frozen / "counts-monthly.kriglet")
    assert model.summary()["last"] == "2022-02-01 00:00:00"
    found = model.predict({"month": ["2022-03", "2022-08-31"]})["mean"]
    assert found == pytest.approx([503.897, 132.541], abs=1e-3)
