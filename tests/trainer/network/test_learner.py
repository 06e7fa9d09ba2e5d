"""The forecaster that keeps learning: inputs, other shapes of series, limits, doubt, the alarm."""

import logging
import os

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from kriglet import CountModel, InputError, SpaceTimeModel, load
from kriglet.trainer.core.scores import rmse
from kriglet.trainer.network.learner import layout, regressions, replay

DAYS, TRAINING = 42, 28 * 24
HOURS = np.arange(DAYS * 24)
DAY = np.sin(2 * np.pi * (HOURS - 8) / 24)


def table(values, **others):
    times = pd.date_range("2025-03-03", periods=len(values), freq="h")
    return pd.DataFrame({"time": times, "y": values, **others})


def forecast(model, rows, ahead=1):
    return pd.DataFrame(model.forecast(rows, ahead=ahead))[: len(rows)].assign(
        y=rows["y"].to_numpy()
    )


def covered(found):
    return found["y"].between(found["low"], found["high"]).mean()


def best_baseline(y, split, ahead):
    """The least RMSE of the last value, the mean, and least squares on six lags and the hour."""
    lags = [np.roll(y, ahead + lag) for lag in range(6)]
    hours = np.eye(24)[np.arange(len(y)) % 24] if split > 100 else np.ones((len(y), 1))
    design, rows = np.column_stack([*lags, hours]), slice(ahead + 6, split)
    fitted = design @ np.linalg.lstsq(design[rows], y[rows])[0]
    return min(rmse(y[split:], one[split:]) for one in (lags[0], 0 * y + y[:split].mean(), fitted))


def noise(rng, kept=0.0):
    return lfilter([1], [1, -kept], rng.standard_normal(len(HOURS)))


SHAPES = {
    "running total": lambda rng: 5000 + np.cumsum(rng.gamma(3, 0.1 + 0.05 * (DAY > 0))).round(2),
    "battery": lambda rng: 4.2 - 6e-4 * HOURS + 0.004 * DAY + 0.002 * noise(rng),
    "tide": lambda rng: 100 * np.sin(HOURS / 1.977) + 30 * np.sin(HOURS / 1.91) + 2 * noise(rng),
    "random walk": lambda rng: np.cumsum(noise(rng)),
    "binary": lambda rng: 1.0 * (rng.random(len(HOURS)) < 0.5 + 0.4 * DAY),
    "whole degrees": lambda rng: np.rint(20 + DAY + 0.2 * noise(rng, 0.95)),
    "rain": lambda rng: (np.maximum(noise(rng, 0.8) - 2, 0) ** 2).round(1),
    "saturating": lambda rng: np.clip(np.rint(70 + 50 * DAY + 6 * noise(rng, 0.8)), 0, 100),
    "heavy-tailed": lambda rng: 10 + 2 * DAY + rng.standard_t(3, len(HOURS)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("split", [20, 100, TRAINING])
def test_ordinary_series_are_forecast_near_the_best_baseline_with_no_fault(shape, split, caplog):
    rows = table(y := SHAPES[shape](np.random.default_rng(1)))
    model = SpaceTimeModel().fit(rows[:split])
    for ahead in (1, 6) if split == TRAINING else (1,):
        found = forecast(model, rows, ahead)[split:]
        assert rmse(found["y"], found["mean"]) < 1.15 * best_baseline(y, split, ahead)
        assert covered(found) >= 0.88
    if split == TRAINING:
        assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("glitch", [False, True])
def test_a_growing_monthly_series_is_forecast_a_year_ahead_better_than_by_last_year(glitch):
    months = np.arange(144)
    y = (100 + 2.5 * months) * (1 + 0.2 * np.sin(months * np.pi / 6))
    y += 8 * np.random.default_rng(0).standard_normal(len(y))
    y[75] *= not glitch
    rows = pd.DataFrame({"time": pd.date_range("2010-01", periods=len(y), freq="MS"), "y": y})
    found = forecast(SpaceTimeModel().fit(rows[:100]), rows, 12)[100:]
    assert rmse(found["y"], found["mean"]) < rmse(y[100:], y[88:-12])
    assert covered(found) >= 0.88


def test_weekly_rows_with_a_yearly_cycle_are_covered_a_quarter_ahead():
    weeks = np.arange(800)
    y = 0.03 * weeks + 3 * np.sin(weeks * np.pi / 26) + np.random.default_rng(0).normal(0, 0.3, 800)
    rows = pd.DataFrame({"time": pd.date_range("2010-01", periods=len(y), freq="7D"), "y": y})
    found = forecast(SpaceTimeModel().fit(rows[:600]), rows, 13)[600:]
    assert rmse(found["y"], found["mean"]) < 0.5 * rmse(y[600:], y[587:-13])
    assert covered(found) >= 0.88


def test_neither_training_rows_nor_rows_before_any_reading_call_for_training_again(caplog):
    rows = table(SHAPES["battery"](np.random.default_rng(1)) - 2e-3 * HOURS)
    model = SpaceTimeModel().fit(rows[:TRAINING])
    assert covered(forecast(model, rows[-60:], 20)) < 0.85
    model.forecast(rows[:60], ahead=20)
    assert "no longer fits" not in caplog.text


def snow_hours():
    """The hours for which it has snowed. Two falls are a week apart, so the profile has them."""
    y = np.zeros(2400)
    starts = 360, 750, 918, 1020, 1090, 1195, 1390, 1720, 1900, 2080, 2250
    for start, hours in zip(starts, (2, 8, 19, 8, 5, 6, 5, 8, 10, 3, 11), strict=True):
        y[start : start + hours] = 1 + np.arange(hours)
    return table(y)


@pytest.mark.parametrize("family", [CountModel, SpaceTimeModel])
def test_weeks_of_zeros_between_rare_events_are_no_fault(family, caplog):
    rows = snow_hours()
    model = family().fit(rows[:1200])
    near, far = (forecast(model, rows[1200:], ahead) for ahead in (1, 6))
    assert "dead" not in caplog.text
    assert covered(near) > 0.9 and far["mean"].max() < 19


def test_the_pooled_forecaster_does_not_call_dry_days_dead(caplog):
    for rows in snow_hours(), table(SHAPES["rain"](np.random.default_rng(0))):
        half = len(rows) // 2
        SpaceTimeModel(forecaster="pooled").fit(rows[:half]).forecast(rows[half:])
    assert "dead" not in caplog.text


def test_intervals_reach_zero_for_a_lamp_that_is_mostly_off():
    rng, hours = np.random.default_rng(0), np.arange(1920) / 20
    on, off = (rng.normal(hour, 0.5, 4).repeat(480) for hour in (8, 18))
    lit = (on < hours % 24) & (hours % 24 < off)
    y = lit * (450 + lfilter([8], [1, -0.95], rng.standard_normal(len(hours)))).round()
    rows = pd.DataFrame({"time": pd.date_range("2025-03-03", periods=1920, freq="3min"), "y": y})
    assert covered(forecast(SpaceTimeModel().fit(rows[:1440]), rows[1440:])) > 0.9


def test_intervals_that_hold_too_few_readings_are_warned_of(caplog):
    y = noise(np.random.default_rng(0)) * np.where(len(HOURS) - 240 > HOURS, 1, 20)
    CountModel(forecaster="paper", iterations=0).evaluate(table(np.rint(300 + 4 * y)), test_days=10)
    assert "intervals held only" in caplog.text


def test_a_weekend_that_training_never_saw_costs_little():
    peaks = sum(np.exp(-((HOURS % 24 - hour) ** 2) / 4) for hour in (8, 17))
    rates = 6 + np.where(HOURS // 24 % 7 >= 5, 100 * np.maximum(DAY, 0), 180 * peaks)
    rows = table(np.random.default_rng(0).poisson(rates))
    found = forecast(CountModel(iterations=0).fit(rows[:48]), rows[48:])
    assert rmse(found["y"], found["mean"]) < 1.45 * np.sqrt(rates.mean())


def test_evaluation_gives_one_rmse_and_a_finite_density_when_a_dead_sensor_recovers():
    rows = table(np.random.default_rng(0).poisson(50 + 30 * DAY))
    rows.loc[850:950, "y"] = 0
    with np.errstate(divide="raise", invalid="raise"):
        found = CountModel(iterations=0).evaluate(rows, test_days=10)
    own = found["methods"][0]
    assert own["rmse"] == pytest.approx(found["forecasts"][0]["rmse"], rel=1e-12)
    assert -10 < own["log_density"] < 0


def test_a_limit_holds_until_a_reading_passes_it(caplog):
    rows = table(SHAPES["saturating"](np.random.default_rng(0)))
    with caplog.at_level(logging.INFO):
        model = CountModel(iterations=0).fit(rows[:TRAINING])
    assert '100 for "y"' in caplog.text
    assert forecast(model, rows[TRAINING:])["high"].max() == 100
    rows.loc[TRAINING + 38, "y"] = 104
    highs = forecast(model, rows[TRAINING:])["high"]
    assert highs[:39].max() == 100 < highs[39:].max()


def test_a_running_total_is_never_forecast_to_fall():
    rows = table(SHAPES["running total"](np.random.default_rng(0)))
    found = forecast(SpaceTimeModel().fit(rows[:TRAINING]), rows[TRAINING:], ahead=3)
    assert (found["low"][3:].to_numpy() >= found["y"][:-3].to_numpy()).all()


@pytest.mark.parametrize("family", [CountModel, SpaceTimeModel])
def test_a_doubted_reading_widens_the_next_interval_and_a_second_is_believed(family):
    y = np.rint(200 + 3 * DAY + noise(np.random.default_rng(0)))
    y[-4:] = 500, 510, 505, 508
    rows = table(y)
    found = forecast(family().fit(rows[:TRAINING]), rows[TRAINING:])[-4:]
    assert found["mean"].iloc[1] < 260 and found["high"].iloc[1] > 480
    assert found["mean"].iloc[2] > 450 and found["alarm"].tolist() == [True, False, False, False]


@pytest.mark.parametrize("shape", ["running total", "battery"])
def test_a_short_table_of_a_trend_starts_at_its_own_level_with_no_alarm(shape, caplog):
    rows = table(y := SHAPES[shape](np.random.default_rng(0)))
    model, starts = SpaceTimeModel().fit(rows[:400]), np.arange(700, 1000, 20)
    found = [forecast(model, rows[start : start + 11], ahead=6) for start in starts]
    assert not any(one["alarm"].any() for one in found) and "glitch" not in caplog.text
    last = pd.DataFrame([one.iloc[-1] for one in found])
    assert rmse(last["y"], last["mean"]) < rmse(last["y"], y[starts + 4]) and covered(last) > 0.85


def test_a_glitch_in_the_first_row_is_taken_back_by_the_second():
    rows = table(20 + DAY + 0.1 * noise(np.random.default_rng(0)))
    rows.loc[TRAINING, "y"] = 85
    found = forecast(SpaceTimeModel().fit(rows[:TRAINING]), rows[TRAINING:])[:48]
    assert covered(found[1:2]) == 1 and rmse(found["y"][2:], found["mean"][2:]) < 0.15


@pytest.fixture(scope="module")
def meter():
    """A running total that rests for hours at a time."""
    rows = table(5000 + np.cumsum(SHAPES["rain"](np.random.default_rng(0))).round(1))
    return rows[TRAINING:], SpaceTimeModel().fit(rows[:TRAINING])


def test_a_glitch_in_a_total_neither_becomes_its_floor_nor_ends_it(meter):
    rows, model = meter
    y = rows["y"].to_numpy(copy=True)
    found = forecast(model, rows.assign(y=np.where(np.arange(len(y)) == 100, 10 * y, y)))
    assert found["low"][101] == y[99] and abs(found["mean"][101] - y[101]) < 5
    assert (found["low"][102:] >= y[101:-1]).all()


def test_a_total_that_is_reset_and_rests_is_believed_at_the_second_reading(meter):
    rows, model = meter
    y = rows["y"].to_numpy(copy=True)
    for reset in 100, 200:
        y[reset:] = np.maximum(y[reset:] - y[reset + 8], 0) + 3000 * (reset == 100)
    found = forecast(model, rows.assign(y=y))
    for reset in 100, 200:
        assert found["alarm"][reset] and covered(found[reset + 1 : reset + 2]) == 1
        assert (found["mean"] - y)[reset + 2 : reset + 8].abs().max() < 5


def test_a_far_larger_spike_within_an_event_raises_the_alarm_again():
    y = 20 + 8 * DAY + noise(np.random.default_rng(2))
    y[TRAINING + np.array([100, 104, 108, 112])] += 8, 12, 200, 300
    alarms = forecast(SpaceTimeModel().fit(table(y)[:TRAINING]), table(y)[TRAINING:])["alarm"]
    assert np.flatnonzero(alarms[100:124]).tolist() == [0, 8]


def test_keep_outliers_believes_every_reading(caplog):
    rows = table(20 + DAY + 0.1 * noise(np.random.default_rng(0), 0.9))
    rows.loc[[300, len(rows) - 1], "y"], rows.loc[400:450, "y"] = 900, 20
    assert len(SpaceTimeModel().fit(rows[:TRAINING]).summary()["faults"]) == 2
    caplog.clear()
    model = SpaceTimeModel(keep_outliers=True).fit(rows[:TRAINING])
    model.forecast(rows[TRAINING:])
    assert not model.summary()["faults"] and not caplog.text
    assert model.profile_.max() > 21.5


def test_evaluation_counts_every_row_and_gives_the_undoubted_beside_it():
    rows = table(np.random.default_rng(0).poisson(50 + 30 * DAY))
    rows.loc[len(rows) - 50, "y"] = 65535
    found = CountModel(iterations=0).evaluate(rows, test_days=10)
    assert found["counts"] == 240
    assert found["forecasts"][0]["rmse"] > 4000 and found["forecasts"][0]["rmse_undoubted"] < 10


@pytest.fixture(scope="module")
def building():
    """A load that rises in the heat and in the cold, with noise of 20."""
    rng = np.random.default_rng(0)
    celsius = 17 + 4 * DAY + 1.2 * noise(rng, 0.97)
    load = 400 + 50 * DAY + 40 * np.maximum(celsius - 20, 0) + 25 * np.maximum(14 - celsius, 0)
    rows = table(load + 20 * noise(rng), celsius=celsius)
    return rows, SpaceTimeModel(inputs=["celsius"]).fit(rows[:TRAINING])


def test_an_input_that_bends_is_used_a_day_ahead_and_survives_saving(building, tmp_path):
    rows, model = building
    model.save(tmp_path / "m.kriglet")
    found = forecast(load(tmp_path / "m.kriglet"), rows, ahead=24)[TRAINING:]
    assert model.sensors_ == ["y"]
    assert (
        rmse(found["y"], found["mean"]) < 27 < best_baseline(rows["y"].to_numpy(), TRAINING, 24) / 2
    )
    assert covered(found) > 0.9


def test_an_input_that_only_goes_with_a_slow_cause_costs_little_a_step_ahead():
    rng = np.random.default_rng(0)
    gloom = noise(rng, 0.95)
    rain = np.maximum(gloom + 3 * noise(rng) - 2, 0)
    rows = table(200 + 20 * DAY - 5 * gloom, rain=rain)
    plain, helped = (
        forecast(SpaceTimeModel(inputs=inputs).fit(part[:TRAINING]), part)[TRAINING:]
        for inputs, part in (([], rows[["time", "y"]]), (["rain"], rows))
    )
    assert rmse(helped["y"], helped["mean"]) < 1.1 * rmse(plain["y"], plain["mean"])


def test_rows_with_inputs_alone_are_the_future_and_a_missing_input_widens(building, caplog):
    rows, model = building
    rows = rows[TRAINING:].copy()
    truth = rows["y"][-24:].to_numpy(copy=True)
    rows.loc[rows.index[-24:], "y"] = np.nan
    known = pd.DataFrame(model.forecast(rows))
    assert len(known) == len(rows) and rmse(truth, known["mean"][-24:]) < 35 and not caplog.text
    model.forecast(rows[:-24])
    assert not caplog.text
    blind = pd.DataFrame(model.forecast(rows[:-24], ahead=24))
    assert "lacks the inputs of 24 steps" in caplog.text
    assert (blind["high"] - blind["low"]).iloc[-1] > 2 * (known["high"] - known["low"]).iloc[-1]


@pytest.mark.parametrize("family", [CountModel, SpaceTimeModel])
def test_an_untrained_forecaster_is_honest_at_once_and_learns_the_week(family):
    weekend = HOURS // 24 % 7 >= 5
    rates = np.where(weekend, 40 - 20 * DAY, 100 + 80 * DAY)
    rows = table(np.random.default_rng(0).poisson(rates))
    found = forecast(family(step="1h").fit(untrained=["y"]), rows)
    assert covered(found[:24]) >= 0.85 and 0.92 <= covered(found) <= 0.99
    assert rmse(found["y"][TRAINING:], found["mean"][TRAINING:]) < 1.25 * np.sqrt(rates.mean())


def test_an_untrained_forecaster_learns_an_inputs_slope():
    rng = np.random.default_rng(0)
    x = 15 + 3 * noise(rng, 0.5)
    rows = table(100 + 10 * DAY + 5 * x + noise(rng), x=x)
    found = forecast(SpaceTimeModel(step="1h", inputs=["x"]).fit(untrained=["y"]), rows)[TRAINING:]
    assert rmse(found["y"], found["mean"]) < 2


@pytest.mark.parametrize("every", [7, 30])
@pytest.mark.parametrize("kind", ["normal", "heavy-tailed", "counts"])
def test_a_healthy_sensors_alarms_come_at_most_twice_as_often_as_was_set(kind, every):
    rng, day = np.random.default_rng(0), np.tile(DAY[:24], 750)
    y = {
        "normal": 3 * day + lfilter([1], [1, -0.9], rng.standard_normal(len(day))),
        "heavy-tailed": 3 * day + rng.standard_t(3, len(day)),
        "counts": rng.poisson(20 * np.exp(2 * day)),
    }[kind]
    model = SpaceTimeModel(false_alarm_every=f"{every}d").fit(table(y)[: 30 * 24])
    alarms = model.forecast(table(y)[30 * 24 :])["alarm"].sum()
    assert 0 < alarms <= 2 * 720 / every


@pytest.mark.parametrize("event", ["spike", "slow"])
def test_a_spike_and_a_slow_departure_each_raise_one_alarm(event):
    y, start = 20 + 8 * DAY + noise(np.random.default_rng(2)), TRAINING + 100
    y[start:] += (
        8 * (HOURS[start:] == start)
        if event == "spike"
        else np.minimum(HOURS[: len(y) - start] / 8, 5)
    )
    alarms = forecast(SpaceTimeModel().fit(table(y)[:TRAINING]), table(y))["alarm"]
    assert alarms[start : start + (24 if event == "spike" else 72)].sum() == 1
    assert alarms[start] == (event == "spike")


def test_a_new_record_raises_the_alarm_after_a_larger_jump_within_the_range():
    y = 20 + 8 * DAY + noise(np.random.default_rng(0))
    y[[2, 194, 386, 578]] += 14  # at night
    y[TRAINING + 86] = y.max() + 3
    alarms = forecast(SpaceTimeModel().fit(table(y)[:TRAINING]), table(y)[TRAINING:])["alarm"]
    assert alarms[86]


def test_an_untrained_forecaster_does_not_overshoot_after_a_downpour():
    rng = np.random.default_rng(0)
    rain = SHAPES["rain"](rng) / 4
    rain[900] = 60
    rows = table(rng.poisson((300 + 100 * DAY) * np.exp(-2 * rain)), rain=rain)
    found = forecast(CountModel(step="1h", inputs=["rain"]).fit(untrained=["y"]), rows)
    assert found["mean"][900:].max() < 600


def test_the_weights_are_those_of_weighted_ridge_regression_after_every_reading():
    rng, state = np.random.default_rng(0), np.zeros(layout.EFFECTS_AT)
    constants, size = np.zeros(layout.CURVES_AT), layout.FEATURES
    rows, weights = rng.standard_normal((40, size + 1)).cumsum(axis=1), rng.random(40)
    state[layout.SCORES_AT + layout.VARIANCE] = 3
    ridge = np.diag(np.where(np.arange(size) == layout.CONSTANT_FEATURE, 5, 1.5))
    for n in range(1, len(rows) + 1):
        regressions.learn_weights(constants, state, rows[n - 1].copy(), weights[n - 1])
        gram = rows[:n].T @ (rows[:n] * weights[:n, None])
        exact = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
        np.testing.assert_allclose(state[layout.WEIGHTS_AT : layout.FACTOR_AT], exact, atol=1e-9)


def test_compiled_code_is_dropped_when_any_source_is_newer(tmp_path):
    (tmp_path / "__pycache__").mkdir()
    names = "a.py", "__pycache__/a.stale.nbi", "b.py", "__pycache__/a.fresh.nbi"
    for age, name in enumerate(names):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (age, age))
    replay._drop_stale_code(tmp_path)
    assert [path.name for path in tmp_path.glob("*/*.nbi")] == ["a.fresh.nbi"]


def test_the_papers_forecast_follows_its_fit_and_has_no_alarm(tmp_path):
    rng = np.random.default_rng(0)
    rates = (60 + 40 * DAY) * np.exp(0.15 * noise(rng, 0.8))
    rows = table(rng.poisson(rates), z=rng.poisson(rates))
    first, fitted = (
        CountModel(forecaster="paper", iterations=n).fit(rows[:TRAINING]) for n in (0, 4)
    )
    fitted.save(tmp_path / "m.kriglet")
    found = load(tmp_path / "m.kriglet").forecast(rows[TRAINING:])
    truth = rows[["y", "z"]][TRAINING:].to_numpy().ravel()
    assert "alarm" not in found and not np.allclose(
        found["mean"], first.forecast(rows[TRAINING:])["mean"]
    )
    assert rmse(truth, found["mean"][:-2]) < 0.85 * rmse(
        truth, np.repeat(60 + 40 * DAY[TRAINING:], 2)
    )


def test_unseen_hours_and_a_direction_are_warned_of(caplog):
    SpaceTimeModel().fit(table(DAY + 2)[DAY > 0])
    assert "never has a reading at" in caplog.text
    SpaceTimeModel().fit(table(np.rint(10 * noise(np.random.default_rng(0), 0.9)) % 360))
    assert "looks like a direction" in caplog.text


@pytest.mark.parametrize(
    ("settings", "given", "message"),
    [
        ({}, {}, "give a table"),
        ({}, {"untrained": ["a"]}, "--step"),
        ({"step": "1h"}, {"readings": table(DAY), "untrained": ["a"]}, "takes no table"),
        ({"inputs": ["x"]}, {"readings": table(DAY)}, '"x"'),
        ({"inputs": ["x"]}, {"readings": table(DAY, x=np.nan)}, "has all of"),
        ({"inputs": ["x"], "forecaster": "pooled"}, {"readings": table(DAY)}, "only the adaptive"),
        ({"forecaster": "paper"}, {"readings": table(DAY)}, "paper"),
        ({"false_alarm_every": "2h"}, {"readings": table(DAY)}, "at least 24 steps"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, given, message):
    with pytest.raises(InputError, match=message):
        SpaceTimeModel(**settings).fit(**given)
