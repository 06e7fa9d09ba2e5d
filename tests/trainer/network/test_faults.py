"""Dead, stuck and glitching sensors, and levels that move, in both families."""

import logging
from functools import cache

import numpy as np
import pandas as pd
import pytest

from kriglet import CountModel, SpaceTimeModel, load
from kriglet.trainer.simulated.counts import planted
from kriglet.trainer.simulated.spacetime import Field

TRAINING, WEEK = 21 * 24, 7 * 24
FAMILIES = ["counts", "spacetime"]


@cache
def network(family, seed):
    """Five weeks of hourly counts, or of temperatures."""
    if family == "counts":
        truth = planted(sensors=6, clusters=1, days=35, level=150, seed=seed)
    else:
        truth = Field.draw(6, 0, days=35, seed=seed)
    table = pd.DataFrame(truth.readings)
    return table.astype(dict.fromkeys(table.columns[1:], float)), truth.sensors


def fitted(family, seed, table):
    model = CountModel(iterations=2) if family == "counts" else SpaceTimeModel("separable")
    return model.fit(table[:TRAINING], network(family, seed)[1])


@cache
def clean(family, seed):
    return fitted(family, seed, network(family, seed)[0])


def scored(model, table, ahead=1):
    """Each later reading's error, and whether its interval held it: (steps, sensors) each."""
    truth = table.iloc[TRAINING:, 1:].to_numpy()
    found = model.forecast(table[TRAINING:], ahead=ahead)
    mean, low, high = (
        found[name].reshape(-1, truth.shape[1])[: len(truth)] for name in ("mean", "low", "high")
    )
    return mean - truth, (low <= truth) & (truth <= high)


@cache
def clean_errors(family, seed):
    return scored(clean(family, seed), network(family, seed)[0])[0]


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def spoilt(family, seed, fault, start):
    """Sensor s0 goes wrong at about row `start`."""
    table, rng = network(family, seed)[0].copy(), np.random.default_rng(seed)
    own, start = table["s0"].to_numpy(copy=True), start + rng.integers(24)
    if fault == "glitches":
        own[start + rng.choice(100, 4, replace=False)] = 65535
    elif fault == "burst":
        own[start : start + 3] = 65535
    elif fault in ("dead", "stuck"):
        own[start : start + 72] = 0 if fault == "dead" else own[start]
    elif fault == "wakes":
        own[: TRAINING + start % 24] = 0
    else:
        factor = {"rises": 3, "creeps": 1.4, "falls": 0.2}[fault]
        later = own[start:]
        own[start:] = np.rint(later * factor) if family == "counts" else later + 8 * (factor - 1)
    return table.assign(s0=own)


NAMED = {"glitches": "glitch of 65535", "burst": "glitch of 65535", "dead": "is dead at 0"}
NAMED |= {"stuck": "is stuck at", "wakes": "is dead at 0"}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "fault", ["glitches", "burst", "dead", "stuck", "rises", "creeps", "falls"]
)
def test_a_later_fault_is_named_and_harms_no_other_sensor(family, fault, caplog):
    model, table = clean(family, 1), spoilt(family, 1, fault, TRAINING + 24)
    before = clean_errors(family, 1)
    errors, covered = scored(model, table)
    assert rms(errors[:, 1:]) < 1.1 * rms(before[:, 1:])
    assert covered[-5 * 24 :, 0].mean() >= 0.9
    if fault in NAMED:
        assert '"s0"' in caplog.text and NAMED[fault] in caplog.text
        assert rms(errors[-WEEK:, 0]) < 1.1 * rms(before[-WEEK:, 0])
    elif fault != "creeps":
        assert 'level has moved since training at 1 sensor: "s0"' in caplog.text
    if fault == "dead":
        assert not errors[60:90, 0].any() and covered[60:122, 0].mean() > 0.95
    assert "no longer fits" not in caplog.text


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("fault", NAMED)
def test_a_fault_in_training_is_named_and_saved_and_harms_no_sensor(
    family, fault, caplog, tmp_path
):
    before, table = clean_errors(family, 2), spoilt(family, 2, fault, 200)
    model = fitted(family, 2, table)
    errors, covered = scored(model, table)
    assert NAMED[fault] in caplog.text
    assert {row["sensor"] for row in model.summary()["faults"]} == {"s0"}
    assert rms(errors[:, 1:]) < 1.1 * rms(before[:, 1:])
    assert rms(errors[-WEEK:, 0]) < (1.4 if fault == "wakes" else 1.1) * rms(before[-WEEK:, 0])
    assert covered[-WEEK:, 0].mean() >= 0.9
    model.save(tmp_path / "m.kriglet")
    again = load(tmp_path / "m.kriglet")
    assert again.summary() == model.summary()
    np.testing.assert_array_equal(scored(again, table), (errors, covered))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("fault", ["rises", "falls"])
def test_a_shift_during_training_harms_no_other_sensor(family, fault):
    before = clean_errors(family, 1)
    table = spoilt(family, 1, fault, 300)
    errors, covered = scored(fitted(family, 1, table), table)
    assert rms(errors[:, 1:]) < 1.1 * rms(before[:, 1:])
    assert covered[-WEEK:, 0].mean() >= 0.9 and covered[:, 1:].mean() > 0.92


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", [1, 2])
def test_clean_readings_get_no_warning_and_honest_intervals(family, seed, caplog):
    table = network(family, seed)[0]
    with caplog.at_level(logging.WARNING):
        for ahead in (1, 6):
            assert 0.92 < scored(clean(family, seed), table, ahead)[1].mean() < 0.985
    assert not caplog.text and not clean(family, seed).summary()["faults"]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_change_of_the_whole_network_is_followed_and_reported(family, caplog):
    table = network(family, 1)[0].copy()
    later = table.iloc[TRAINING + 30 :, 1:]
    rng = np.random.default_rng(0)
    moved = rng.binomial(later.astype(int), 0.1) if family == "counts" else later - 30
    table.iloc[TRAINING + 30 :, 1:] = moved
    errors, covered = scored(clean(family, 1), table)
    assert rms(errors[54:]) < rms(np.diff(table.iloc[TRAINING + 54 :, 1:], axis=0))
    assert covered[54:].mean() > 0.9
    assert "no longer fits" in caplog.text


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slow_season_is_followed(family):
    table = network(family, 1)[0].copy()
    before, _ = scored(clean(family, 1), table)
    drift = np.linspace(0, 1, 2 * WEEK)[:, None]
    later = table.iloc[TRAINING:, 1:]
    table.iloc[TRAINING:, 1:] = (
        np.rint(later * (1 + drift)) if family == "counts" else later + 10 * drift
    )
    errors, covered = scored(clean(family, 1), table)
    assert rms(errors / (1 + drift * (family == "counts"))) < 1.15 * rms(before)
    assert covered.mean() > 0.9


@pytest.mark.parametrize("sensors", [1, 3])
def test_the_level_that_is_reported_is_that_of_the_last_week(sensors, caplog):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=200)
    rates = np.full((200, 3), 1000.0)
    rates[-7:, 0], rates[140:-7, 1] = 150, 1600  # One has just fallen; one rose, and is back.
    counts = rng.poisson(rates * rng.lognormal(0, 0.05, rates.shape))
    table = pd.DataFrame(counts, columns=list("abc")).iloc[:, :sensors].assign(time=days)
    CountModel(iterations=0).fit(table[:140]).forecast(table)
    assert 'at 1 sensor: "a" (× 0.15), over the last 7 readings' in caplog.text


def test_a_single_series_is_warned_of_intervals_that_hold_too_few(caplog):
    hours = np.arange(312)
    y = np.random.default_rng(0).normal(size=312) * np.where(hours < 240, 1, 1.2 ** (hours - 240))
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=312, freq="h"), "y": y})
    SpaceTimeModel(keep_outliers=True).fit(table[:240]).forecast(table[240:], ahead=12)
    assert "no longer fits these readings: the 95 % intervals hold" in caplog.text


def test_a_real_surge_is_followed_from_its_third_step_and_left_at_its_end(caplog):
    table = network("counts", 1)[0].copy()
    table.loc[TRAINING + 58 : TRAINING + 65, "s0"] *= 8
    errors, _ = scored(clean("counts", 1), table)
    shares = np.abs(errors[:, 0]) / table["s0"][TRAINING:].to_numpy()
    assert shares[61:66].mean() < 0.4 and shares[68:80].mean() < 0.5
    assert "glitch" not in caplog.text


@pytest.mark.parametrize("family", FAMILIES)
def test_a_new_sensor_is_forecast_and_changes_no_other(family, caplog):
    table, model = network(family, 1)[0], clean(family, 1)
    before, _ = scored(model, table)
    errors, covered = scored(
        model, table.assign(new=table["s0"] * 4 if family == "counts" else table["s0"] + 50)
    )
    np.testing.assert_allclose(errors[:, :-1], before, atol=1e-9)
    assert covered[WEEK:, -1].mean() >= 0.9
    assert rms(errors[WEEK:, -1]) < 1.6 * rms(before[WEEK:, 0]) * (4 if family == "counts" else 1)
    assert 'never saw "new" working' in caplog.text


@pytest.mark.parametrize("kind", ["rare counts", "closed at night", "rain", "thermostat"])
def test_values_that_repeat_by_nature_are_no_fault(kind, caplog):
    rng, hours = np.random.default_rng(0), np.arange(35 * 24)[:, None] + np.zeros(4)
    slow = np.cumsum(rng.normal(0, 0.12, hours.shape), axis=0)
    values = {
        "rare counts": rng.poisson(0.05, hours.shape),
        "closed at night": rng.poisson(80 * (hours % 24 > 8) * (hours // 24 % 7 < 6)),
        "rain": np.maximum(np.sin(hours / 9 + 4 * slow) - 0.6, 0).round(2),
        "thermostat": np.rint(20 + slow + np.sin(hours * np.pi / 12)),
    }[kind]
    table = network("counts", 1)[0][["time"]].assign(**{f"s{j}": values[:, j] for j in range(4)})
    model = fitted("spacetime" if kind in ("rain", "thermostat") else "counts", 1, table)
    assert scored(model, table)[1].mean() > 0.9
    assert "dead" not in caplog.text and "stuck" not in caplog.text


def test_unseen_days_and_a_holiday_with_no_day_of_rest_are_warned_of(caplog):
    table = network("counts", 1)[0]
    model = CountModel(holidays=["2024-04-02"], iterations=0).fit(
        table[table["time"].dt.day_of_week < 5]
    )
    assert "no readings on Sat, Sun" in caplog.text and "--holiday is forecast like" in caplog.text
    assert model.summary()["day_types"] == ["Mon+Tue+Wed+Thu+Fri"]
