"""What `evaluate` and the scorecard report, against scores worked out from the forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from kriglet import CountModel, SpaceTimeModel
from kriglet.trainer.core.scores import rmse
from kriglet.trainer.simulated.counts import planted
from kriglet.trainer.simulated.spacetime import Field


def test_counts_are_scored_on_days_that_the_fit_never_saw():
    table, settings = pd.DataFrame(planted(sensors=2, days=10).readings), {"iterations": 0}
    found = CountModel(**settings).evaluate(table, test_days=2)
    model, truth = CountModel(**settings).fit(table[:-48]), table.iloc[-48:, 1:].to_numpy()
    forecasts = pd.DataFrame(model.forecast(table[24:]))[-98:-2]  # after a week to warm up
    mean, low, high = (forecasts[k].to_numpy().reshape(48, 2) for k in ("mean", "low", "high"))
    usual = model.predict(forecasts[["time", "sensor"]])["mean"].reshape(48, 2)
    last = table.iloc[-49:-1, 1:].to_numpy()

    own, poisson, _, last_count = found["methods"]
    assert own["rmse"] == pytest.approx(rmse(truth, mean))
    assert own["coverage"] == np.mean((low <= truth) & (truth <= high))
    low, high = stats.poisson.interval(0.95, usual)
    assert poisson["coverage"] == np.mean((low <= truth) & (truth <= high))
    assert poisson["log_density"] == pytest.approx(stats.poisson.logpmf(truth, usual).mean())
    assert last_count["rmse"] == pytest.approx(rmse(truth, last))
    assert found["forecasts"][0]["profile_rmse"] == pytest.approx(rmse(truth, usual))
    errors = sorted(map(rmse, truth.T, mean.T), reverse=True)
    assert [row["rmse"] for row in found["worst_sensors"]] == pytest.approx(errors)


def test_no_held_out_estimate_of_white_noise_beats_its_deviation():
    field, rng = Field.draw(measured=6, hidden=0, days=6), np.random.default_rng(0)
    noise = {k: v if k == "time" else rng.normal(size=len(v)) for k, v in field.readings.items()}
    found = SpaceTimeModel("separable").evaluate(noise, field.sensors, folds=2)
    assert all(row["rmse"] > 0.8 for row in found["methods"] + found["forecasts"])
    own = [row for row in found["methods"] if row["method"] == "separable"]
    assert [row["held_out"] for row in own] == ["sensors", "gaps"]
    for row in own:  # Of N(0, 1), the mean log density is −1.42.
        assert row["coverage"] > 0.88 and -1.7 < row["log_density"] < -1.25


@pytest.mark.parametrize("wanders", [True, False])
def test_a_baseline_that_is_clearly_better_is_warned_of(wanders, caplog):
    """The paper's forecaster returns to the profile, which a level that wanders has left."""
    rng, hours = np.random.default_rng(0), np.arange(24 * 12)
    rates = 2000 + wanders * 20 * np.maximum(hours - 24 * 8, 0)
    times = pd.date_range("2024-03-04", periods=len(hours), freq="h")
    table = {"time": times, "a": rng.poisson(rates)}
    CountModel(forecaster="paper", iterations=0).evaluate(table, test_days=3)
    assert ("and the last reading by only" in caplog.text) == wanders
