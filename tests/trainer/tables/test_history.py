"""Home Assistant's history, against sums worked out by hand and by the second."""

import numpy as np
import pandas as pd
import pytest

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, read_table
from kriglet.trainer.tables.logs.home_assistant import in_steps

START = pd.Timestamp("2025-03-29T00:00Z")


@pytest.fixture
def history(tmp_path):
    def write(**entities):
        lines = ["entity_id,state,last_changed"]
        for name, changes in entities.items():
            for minute, state in changes:
                time = START + pd.Timedelta(seconds=round(60 * minute))
                lines.append(f"sensor.{name},{state},{time:%Y-%m-%dT%H:%M:%S}.000Z")
        (tmp_path / "history.csv").write_text("\n".join(lines) + "\n")
        return tmp_path / "history.csv"

    return write


def test_a_value_holds_until_the_next_and_unavailable_is_none(history):
    path = history(
        a=[(0, 10), (5, 20), (22, "unavailable"), (32, 0.1), (50, 7)],
        mode=[(7, "eco"), (20, "unknown"), (31, "boost")],
    )
    table = read_table(path, ReadOptions(step="10min"))
    np.testing.assert_allclose(table.numbers("sensor.a"), [15, 20, np.nan, 0.1, 0.1, np.nan])
    assert table.text("sensor.mode").tolist() == ["", "eco", "", "boost", "boost", "boost"]
    assert table.text("time")[1] == "2025-03-29 00:10:00+00:00"


def test_means_equal_those_of_every_second_in_any_order_of_rows(history):
    rng = np.random.default_rng(0)
    seconds = np.r_[0, np.sort(rng.choice(np.arange(1, 36_000), 300, replace=False)), 36_000]
    values = rng.normal(1000, 5, len(seconds)).round(2)
    path = history(a=rng.permutation(np.column_stack([seconds / 60, values])))
    expected = np.repeat(values[:-1], np.diff(seconds)).reshape(-1, 900).mean(axis=1)
    found = read_table(path, ReadOptions(step="15min")).numbers("sensor.a")
    np.testing.assert_allclose(found[:-1], expected, rtol=1e-12)


def test_a_hung_sensor_is_left_out_but_a_dark_night_is_not(history, caplog):
    busy = [(minute, 5 + minute % 7) for minute in (*range(60), *range(600, 661))]
    table = read_table(
        history(a=busy, lux=[*busy[:59], (59, 0), *busy[60:]]), ReadOptions(step="1h")
    )
    assert np.isnan(table.numbers("sensor.a")[1:10]).all()
    assert (table.numbers("sensor.lux")[1:10] == 0).all()
    assert '"sensor.a" stood still for up to 9.02 hours' in caplog.text


def test_days_are_local_across_a_clock_change(history):
    path = history(a=[(60 * hour, hour) for hour in range(-1, 72)])
    table = read_table(path, ReadOptions(step="1d", time_zone="Europe/Paris"))
    assert table.text("time")[2] == "2025-03-31 00:00:00+02:00"
    np.testing.assert_allclose(table.numbers("sensor.a")[:3], [10.5, 34, 57.5])


def test_where_applies_before_or_after(history):
    path = history(a=[(0, 1), (10, 2), (20, 3), (30, 3.5)], b=[(0, "oops"), (1, 1), (2, 2), (3, 3)])
    options = ReadOptions(step="10min", where=["entity_id!=sensor.b", "sensor.a>1"])
    table = read_table(path, options)
    assert (table.columns, table.numbers("sensor.a").tolist()) == (["time", "sensor.a"], [2, 3])
    assert read_table(table, options).numbers("sensor.a").tolist() == [2, 3]
    with pytest.raises(InputError, match=r'row 6, column "state": "oops"'):
        read_table(path, ReadOptions(step="10min"))


def test_counts_are_the_rises_of_a_total(history):
    changes = [(0, 100), (3, 104), (12, 105), (15, 2), (21, "unavailable"), (38, 50), (45, 53)]
    table = in_steps(read_table(history(a=[*changes, (50, 53)])), 600, counts=True)
    np.testing.assert_equal(table.numbers("sensor.a"), [4, 3, np.nan, np.nan, 3, np.nan])
    with pytest.raises(InputError, match="no running total"):
        in_steps(read_table(history(a=[(m, m % 3) for m in range(30)])), 600, counts=True)


def test_hourly_statistics_under_a_shorter_step_are_named(history, caplog):
    read_table(history(a=[(60 * hour, hour % 5) for hour in range(50)]), ReadOptions(step="5min"))
    assert "only one value an hour" in caplog.text


def test_counts_train_and_forecast_from_a_history(cli, history, tmp_path):
    counts = np.random.default_rng(0).poisson(20, 24 * 6)
    path = history(
        door=zip(np.r_[0, 30 + 60 * np.arange(144)], np.r_[0, counts.cumsum()], strict=True)
    )
    model, out = tmp_path / "m.kriglet", tmp_path / "out.csv"
    assert cli("train", "counts", path, "--step", "1h", "-o", model, "--json").json["step"] == "1h"
    assert cli("forecast", model, path, "-o", out).status == 0
    assert pd.read_csv(out)["mean"].mean() == pytest.approx(counts.mean(), rel=0.03)


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "pass --step 5min"), (["--step", "5"], "give a length"), (["--step", "1s"], "the limit")],
)
def test_a_missing_or_wrong_step_is_explained(cli, history, flags, message):
    path = history(a=[(0, 1), (10**7, 2)], b=[(0, 1)])
    outcome = cli(
        "train",
        "tree",
        path,
        "--inputs",
        "sensor.a",
        "--target",
        "sensor.b",
        *flags,
        "-o",
        path.with_suffix(".kriglet"),
    )
    assert outcome.status == 2 and message in outcome.err


def test_a_step_for_another_table_is_refused():
    with pytest.raises(InputError, match="--step is for --join or a Home Assistant history"):
        read_table({"x": [1, 2]}, ReadOptions(step="1h"))
