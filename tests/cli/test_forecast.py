"""The spacetime and counts families from the command line."""

import numpy as np
import pandas as pd
import pytest

from kriglet import figures, load
from kriglet.trainer.simulated.counts import planted


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("network"), planted(sensors=6, clusters=2, days=7)
    long = pd.DataFrame(truth.readings).melt("time", var_name="loop", value_name="cars")
    long.assign(lanes=2).to_csv(folder / "readings.csv", index=False)
    pd.DataFrame(truth.sensors).to_csv(folder / "sensors.csv", index=False)
    return (
        folder / "readings.csv",
        "--sensors",
        folder / "sensors.csv",
        "--value",
        "cars",
        "--sensor",
        "loop",
    )


@pytest.mark.parametrize("family", ["counts", "spacetime"])
def test_a_table_becomes_a_verified_device_that_forecasts(family, files, cli, tmp_path):
    model, out = tmp_path / "m.kriglet", tmp_path / "out.csv"
    deploy = ("-o", model, "--serve", "s1", "--device", "host", "--queries", 100, "--json")
    assert cli("deploy", family, *files, *deploy).json["passed"]
    assert (
        cli("forecast", model, files[0], "--ahead", 2, "-o", out, "--json").json["rows"] == 170 * 6
    )
    own = pd.read_csv(out)
    assert list(own) == ["time", "sensor", "mean", "low", "high", "alarm"]
    assert own["time"].iloc[-1] == "2024-03-11 01:00:00"
    ran = cli(
        "forecast", tmp_path / "m", files[0], "--ahead", 2, "--device", "host", "-o", out, "--json"
    )
    assert ran.json["device"] == "host"
    np.testing.assert_allclose(
        pd.read_csv(out)["mean"], own.query("sensor == 's1'")["mean"], rtol=0.06
    )
    assert list(figures(load(model)))[:2] == ["errors", "sensors"]


def test_evaluation_sets_the_models_beside_baselines(files, cli):
    counts = cli(
        "evaluate", "counts", *files, "--test-days", 3, "--day-types", "1111111", "--json"
    ).json
    own, *baselines = counts["methods"]
    assert counts["counts"] == 3 * 24 * 6
    assert own["log_score"] > max(row["log_score"] for row in baselines[:2])
    spacetime = cli("evaluate", "spacetime", *files, "--folds", 2, "--worst", 3, "--json").json
    assert counts["forecasts"][0]["rmse"] == pytest.approx(own["rmse"], rel=0.02)
    for found, listed in ((counts, 6), (spacetime, 3)):
        assert [row["ahead"] for row in found["forecasts"]] == ["1h", "3h", "6h"]
        assert found["forecasts"][0]["rmse"] < found["forecasts"][0]["profile_rmse"]
        assert len(found["worst_sensors"]) == listed and found["faults"] == []
    rows = spacetime["methods"]
    assert [row["method"] for row in rows if row["held_out"] == "gaps"] == [
        *("separable", "paper", "profile", "linear interpolation")
    ]
    assert all(0 < row["rmse"] < 100 for row in rows)


def test_only_network_models_forecast(files, frozen, cli):
    for source in (frozen / "tree.kriglet", frozen / "export-tree"):
        outcome = cli("forecast", source, files[0])
        assert outcome.status == 2
        assert "holds a tree model" in outcome.err


def test_melbourne_next_hour(data, cli, tmp_path):
    counts, model, out = (
        data / "melbourne/counts_hourly.csv",
        tmp_path / "m",
        tmp_path / "f.parquet",
    )
    sensors = ("--sensors", data / "melbourne/sensors.csv")
    trained = cli("train", "counts", counts, *sensors, "--where", "time<2006-10-23", "-o", model)
    assert 'no position for 1 sensor: "s4266_1_4397"' in trained.err
    assert cli("forecast", model, counts, "--where", "time>=2006-10-22", "-o", out).status == 0
    truth = pd.read_csv(counts).melt("time", var_name="sensor").dropna()
    both = pd.read_parquet(out).merge(truth)
    time = pd.to_datetime(both["time"])
    both = both[(time >= "2006-10-23") & (time.dt.day_of_week < 5) & (time.dt.hour > 0)]
    assert np.sqrt(np.mean((both["mean"] - both["value"]) ** 2)) <= 36.6
    assert 0.92 <= both["value"].between(both["low"], both["high"]).mean() <= 0.98


def test_aucklands_lockdown_is_followed_from_the_file_as_published(data, cli, tmp_path):
    counts, model, out = data / "auckland/hourly_counts.csv.gz", tmp_path / "m", tmp_path / "f.csv"
    days = ("--where", "date>=2021-06-21", "--where", "date<2021-08-14")
    trained = cli("train", "counts", counts, *days, "-o", model)
    assert 'sensor "107 Quay Street" is dead at 0' in trained.err
    days = ("--where", "date>=2021-08-18", "--where", "date<2021-09-01")
    assert "no longer fits" in cli("forecast", model, counts, *days, "-o", out).err
    rows = pd.read_csv(counts).query("'2021-08-18' <= date < '2021-09-01'")
    found = pd.read_csv(out).query("'2021-08-18 06' <= time")
    mean, low, high = (
        found.pivot(index="time", columns="sensor", values=k) for k in found.columns[2:5]
    )
    truth = rows[mean.columns].to_numpy()[: len(mean) - 1]
    mean, low, high = (part.to_numpy()[:-1] for part in (mean, low, high))
    assert np.sqrt(np.mean((mean - truth) ** 2)) < 2 * np.sqrt(np.mean(np.diff(truth, axis=0) ** 2))
    assert np.mean((low <= truth) & (truth <= high)) > 0.85
