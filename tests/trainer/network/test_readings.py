import numpy as np
import pandas as pd
import pytest

from kriglet import InputError, ReadOptions
from kriglet.trainer.network.data.clock import find_period
from kriglet.trainer.network.data.readings import ColumnRoles, read_later, read_training


def table(steps=96, every="1h", start="2024-03-04", **columns):
    return {"time": pd.date_range(start, periods=steps, freq=every), "a": [3.0] * steps, **columns}


def read(source, layout=None, options=None, counts=True, step=None, period=None):
    return read_training(
        source, options, layout or ColumnRoles(), counts=counts, step=step, period=period
    )


def test_steps_know_their_weekday_and_slot():
    readings = read(table(start="2024-03-08 22:30"))  # a Friday
    clock, steps = readings.clock, readings.steps[:3]
    assert (clock.period, clock.week) == (24, 7)
    assert clock.weekday(steps).tolist() == [4, 4, 5]
    assert (steps % 24).tolist() == [22, 23, 0]
    assert clock.times(steps[:1]).format() == ["2024-03-08 22:30:00"]


@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "-1 is negative.*--missing -1"), (2.5, "2.5 is not a whole number"), (2.0**31, "limit")],
)
def test_a_value_that_is_no_count_is_refused_with_its_place(value, message):
    with pytest.raises(InputError, match=f'"b" at 2024-03-04 05:00:00: .*{message}'):
        read(table(b=[1] * 5 + [value] + [1] * 90))


def test_a_longer_step_sums_counts_and_notes_the_share_that_was_counted():
    counts = np.arange(400.0)
    counts[5], counts[8:12] = np.nan, np.nan
    source = table(400, "15min", b=counts)
    readings = read(source, step="1h")
    np.testing.assert_array_equal(readings.values[:3, 1], [6, 17, np.nan])
    np.testing.assert_array_equal(readings.exposure[:2, 1], [1, 0.75])
    assert readings.times.format()[1] == "2024-03-04 01:00:00"
    assert read(source, counts=False, step="1h").values[1, 1] == pytest.approx(17 / 3)


def test_counts_of_a_longer_step_than_the_models_are_refused():
    clock = read(table(400, "15min")).clock
    with pytest.raises(InputError, match="1h apart, but the model's step is 15min"):
        read_later(table(), None, ColumnRoles(), clock, ["a"], counts=True)


def test_uneven_counts_need_a_step_and_an_exposure():
    minutes = np.cumsum(np.random.default_rng(0).integers(20, 70, 100))
    source = {"time": np.datetime64("2024-03-04T00:00") + minutes, "a": [1] * 100}
    with pytest.raises(InputError, match=r"unevenly spaced.*--step.*--exposure"):
        read(source)
    with pytest.raises(InputError, match=r"unevenly spaced.*--exposure"):
        read(source, step="1h")
    readings = read(source | {"minutes": [20] * 100}, ColumnRoles(exposure="minutes"), step="1h")
    np.testing.assert_array_equal(readings.exposure, 20 * readings.values)
    assert readings.values.sum() == 100


def test_exposure_may_come_in_a_table_of_its_own():
    other = table(b=[2.0] * 96) | {"a": [0.5] * 96}
    readings = read(table(b=[1] * 96), ColumnRoles(exposure=other))
    assert readings.exposure[7].tolist() == [0.5, 2]


@pytest.mark.parametrize("start", ["2024-03-29", "2024-10-25"])
def test_slots_follow_the_local_clock_when_it_changes(start):
    times = pd.date_range(start, periods=120, freq="1h", tz="Europe/Paris")
    source = {"time": times.strftime("%Y-%m-%d %H:%M"), "a": times.hour}
    readings = read(source, options=ReadOptions(time_zone="Europe/Paris"))
    steps, values, _ = readings.dense()
    seen = ~np.isnan(values[:, 0])
    assert len(readings.steps) == 120
    assert seen.sum() >= 119
    np.testing.assert_array_equal(values[seen, 0], steps[seen] % 24)


def test_origins_and_destinations_become_routes():
    times = np.repeat(pd.date_range("2024-03-04", periods=60, freq="1h"), 2)
    source = {"time": times, "origin": ["a", "b"] * 60, "destination": ["b", "a"] * 60}
    readings = read(source | {"trips": [1, 2] * 60})
    assert readings.sensors == ["a>b", "b>a"]
    assert readings.values[9].tolist() == [1, 2]


def test_the_day_is_found_in_numbered_steps():
    rng, steps = np.random.default_rng(0), np.arange(500)
    wave = 10 + 5 * np.sin(2 * np.pi * steps / 48) + 3 * np.sin(2 * np.pi * steps / 24)
    assert read({"step": steps, "a": rng.poisson(wave * 3)}).clock.period == 48
    assert find_period(rng.standard_normal((500, 3))) == 1


def test_later_readings_are_matched_to_the_models_sensors(caplog):
    clock = read(table()).clock
    later = read_later(table(z=[1] * 96), None, ColumnRoles(), clock, ["b", "A"], counts=True)
    np.testing.assert_array_equal(later.values[0], [np.nan, 3])
    assert '1 sensor that the model does not know: "z"' in caplog.text
    with pytest.raises(InputError, match='no sensor "a"'):
        read_later(table(), None, ColumnRoles(), clock, ["b", "c"], counts=True)
    with pytest.raises(InputError, match="numbers, but the model was trained on dates"):
        read_later({"step": [1, 2], "a": [1, 1]}, None, ColumnRoles(), clock, ["a"], counts=True)


def test_later_times_in_utc_are_brought_to_the_models_clock():
    times = pd.date_range("2024-06-03", periods=96, freq="1h", tz="+10:00")
    local, utc = (
        {"time": [t.isoformat() for t in z], "a": z.hour} for z in (times, times.tz_convert("UTC"))
    )
    first = read(local)
    later = read_later(utc, None, ColumnRoles(), first.clock, ["a"], counts=True)
    assert first.steps[0] % 24 == 0
    np.testing.assert_array_equal(later.steps, first.steps)
