import numpy as np
import pandas as pd
import pytest

from kriglet import CountModel, InputError, load
from kriglet.trainer.simulated.counts import planted

TRUTH = planted()
FRAME = pd.DataFrame(TRUTH.readings)
WEEK = pd.DataFrame(planted(days=77).readings)[-168:]


@pytest.fixture(scope="module")
def model():
    return CountModel().fit(FRAME, TRUTH.sensors)


def matrix(columns, name="mean", sensors=12):
    return columns[name].reshape(-1, sensors)


@pytest.mark.parametrize("method", ["laplace", "mcem"])
def test_clusters_and_parameters_are_recovered(method, model):
    if method == "mcem":
        model = CountModel("mcem", samples=15).fit(FRAME, TRUTH.sensors)
    found, true = model._covariance, TRUTH.covariance
    assert model.clusters_ == [[f"s{j}" for j in range(k, 12, 3)] for k in range(3)]
    assert found.share == pytest.approx(true.share, abs=0.05)
    assert found.theta_y == pytest.approx(true.theta_y, rel=0.25)
    assert found.theta_t == pytest.approx(true.theta_t, rel=0.25)
    assert found.tau.mean() == pytest.approx(true.tau.mean(), rel=0.1)
    np.testing.assert_allclose(found.scales, true.scales, rtol=0.12)
    assert np.abs(found.temporal - true.temporal).mean() < 0.06
    assert np.abs(model.profile_[[0, 6]] / TRUTH.profile - 1).mean() < 0.06
    assert model.summary()["day_types"] == ["Mon+Tue+Wed+Thu+Fri", "Sat+Sun"]


def test_forecasts_of_simulated_days_beat_the_profile_with_honest_intervals(model):
    days = pd.DataFrame(model.simulate(28, seed=1))
    assert days["time"][0] == "2024-05-13 00:00:00"
    counts, forecasts = days.to_numpy()[:, 1:].astype(float), model.forecast(days)
    mean, low, high = (matrix(forecasts, name)[:-1] for name in ("mean", "low", "high"))
    usual = matrix(model.predict({key: forecasts[key] for key in ("time", "sensor")}))[:-1]
    assert counts.mean() == pytest.approx(usual.mean(), rel=0.05)
    assert np.std(counts - mean) < 0.8 * np.std(counts - usual)
    assert 0.94 < np.mean((low <= counts) & (counts <= high)) < 0.975


@pytest.mark.parametrize("ahead", [1, 3])
def test_a_forecast_uses_only_the_counts_before_it(model, ahead):
    changed = WEEK.copy()
    changed.iloc[30, 1] *= 3
    before, after = (matrix(model.forecast(table, ahead=ahead)) for table in (WEEK, changed))
    assert len(before) == 168 + ahead
    np.testing.assert_array_equal(before[: 30 + ahead], after[: 30 + ahead])
    moved = after[30 + ahead] != before[30 + ahead]
    assert moved[[0, 3, 6, 9]].all() and moved.sum() < 7  # its cluster, and few besides


def test_exposure_means_the_same_in_fit_and_forecast(model):
    rng, long = np.random.default_rng(0), FRAME.melt("time", var_name="sensor", value_name="count")
    long["minutes"] = rng.choice([15, 30, 60], len(long))
    long["count"] = rng.binomial(long["count"], long["minutes"] / 60)
    thinned = CountModel().fit(long, TRUTH.sensors, exposure="minutes")
    last = long[long["time"] >= "2024-05-06"]
    found = pd.DataFrame(thinned.forecast(last)).astype({"time": "M8[s]"}).merge(last)
    totals = found.groupby("minutes")[["mean", "count"]].sum()
    np.testing.assert_allclose(totals["mean"], totals["count"], rtol=0.04)
    hour = found[["time", "sensor"]].assign(minutes=60)
    assert thinned.predict(hour)["mean"].sum() == pytest.approx(
        model.predict(hour)["mean"].sum(), 0.02
    )
    with pytest.raises(InputError, match="trained with an exposure"):
        thinned.forecast(last.drop(columns="minutes"))
    with pytest.raises(InputError, match="trained with no exposure"):
        model.forecast(last, exposure="minutes")


def test_missing_counts_leave_the_estimates_alone(model):
    holes = np.random.default_rng(0).random(FRAME.shape) < 0.25
    holes[240:400], holes[:, 0] = True, False
    found = CountModel().fit(FRAME.mask(holes), TRUTH.sensors)
    assert found.clusters_ == model.clusters_
    np.testing.assert_allclose(found._covariance.scales, model._covariance.scales, rtol=0.1)


def test_a_holiday_follows_the_weekend():
    found = CountModel(holidays=["2024-12-25"], iterations=0).fit(FRAME[:504])
    times = ["2024-12-25 08:00", "2024-12-18 08:00"]
    holiday, workday = found.predict({"time": times, "sensor": ["s0"] * 2})["mean"]
    assert holiday < workday / 2


@pytest.mark.parametrize(
    "table",
    [
        {"time": FRAME["time"][:72], "a": [0] * 72, "b": [0] * 72},
        {"time": FRAME["time"][:72], "a": [7] * 72, "b": [2**29] + [np.nan] * 71},
        {"time": FRAME["time"][:6], "a": [1, 5, 0, 2, 9, 3]},
        {"time": FRAME["time"][::24], "a": FRAME["s0"][::24], "b": FRAME["s3"][::24]},
        {"step": np.arange(-20, 20) / 4, "a": FRAME["s0"][:40]},
    ],
    ids=["zeros", "constant", "six counts", "daily", "numbered"],
)
def test_meagre_tables_give_finite_forecasts(table):
    forecasts = CountModel().fit(table).forecast(table)
    assert np.isfinite([forecasts[name] for name in ("mean", "low", "high")]).all()
    assert (forecasts["low"] <= forecasts["high"]).all()


def test_a_saved_model_forecasts_the_same(model, tmp_path):
    model.save(tmp_path / "m.kriglet")
    again = load(tmp_path / "m.kriglet")
    assert again.summary() == model.summary()
    np.testing.assert_array_equal(again.forecast(WEEK)["mean"], model.forecast(WEEK)["mean"])


def test_mistakes_are_named(model):
    with pytest.raises(InputError, match=r'row 1: the model has no sensor "s99"\. Did you mean'):
        model.predict({"time": ["2024-05-01"], "sensor": ["s99"]})
    with pytest.raises(InputError, match="not fitted"):
        CountModel().forecast(WEEK)
    with pytest.raises(InputError, match="--rank is 9"):
        CountModel(rank=9).fit(WEEK)
    with pytest.raises(InputError, match="--ahead"):
        model.forecast(WEEK, ahead=0)


def test_routes_whose_zeros_are_left_out_are_read_with_absent_zero(caplog):
    counts = pd.DataFrame(planted(sensors=4, days=14, level=1).readings)
    counts.columns = ["time", "a>b", "b>a", "a>c", "c>b"]
    trips = counts.melt("time", value_name="trips").query("trips > 0")
    trips[["origin", "destination"]] = trips.pop("variable").str.split(">", expand=True)
    stops = {"stop": ["a", "b", "c"], "x": [0, 1, 2], "y": [0, 5, 1]}
    CountModel(iterations=0).fit(trips, stops)
    assert "--absent-zero" in caplog.text
    found = CountModel(absent_zero=True).fit(trips, stops)
    assert found._places.points.shape == (4, 4)
    assert found.forecast(trips)["mean"].mean() == pytest.approx(
        counts.iloc[:, 1:].mean(axis=None), 0.1
    )
