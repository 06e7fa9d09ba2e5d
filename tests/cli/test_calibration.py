"""A sensor beside a reference: logs with times, in one file or two."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from kriglet import GaussianModelTree, figures

FLAGS = ("--inputs", "pm,rh", "--target", "ref")


def colocation(seed, hours=1400, bend=0.0):
    """The weather and the sensor's drift both wander for days."""
    random = np.random.default_rng(seed)
    air, damp, drift = lfilter([0.2], [1, -0.98], random.normal(size=(3, hours)))
    ref, rh = 20 * np.exp(0.4 * air), 60 + 10 * damp
    pm = 1.5 * ref + 0.2 * (rh - 60) + bend * (rh - 60) ** 2 + drift + random.normal(0, 1, hours)
    times = pd.date_range("2025-03-01", periods=hours, freq="h")
    return pd.DataFrame({"time": times, "pm": pm, "rh": rh, "ref": ref})


def test_the_weeks_after_training_are_predicted_as_announced_and_no_worse_than_by_a_line():
    found = []
    for seed in range(6):
        log = colocation(seed, bend=0.02 * (seed % 2))
        first, later = log[:336], log[336:]
        model = GaussianModelTree(target="ref", inputs="pm,rh").fit(first)
        slopes = np.linalg.lstsq(first[["pm", "rh"]].assign(one=1), first["ref"], rcond=None)[0]
        means = model.predict(later), later[["pm", "rh"]].assign(one=1) @ slopes
        own, line = (np.sqrt(np.mean((mean - later["ref"]) ** 2)) for mean in means)
        covered = later["ref"].between(*model.predict_interval(later)).mean()
        found.append([np.log(own / line), np.log(own / model.summary()["later"]["rmse"]), covered])
    against_line, against_announced, covered = np.mean(found, axis=0)
    assert against_line < 0 and abs(against_announced) < np.log(1.5) and covered > 0.88


def test_train_leads_with_the_later_error_and_warns_if_the_raw_sensor_is_as_good(cli, tmp_path):
    log = colocation(0, 336)
    log.to_csv(tmp_path / "log.csv", index=False)
    command = ("train", "tree", tmp_path / "log.csv", *FLAGS, "-o", tmp_path / "m.kriglet")
    second = cli(*command).out.splitlines()[1]
    assert second.startswith("Later on") and "a straight line" in second and "raw pm" in second
    noise = np.random.default_rng(0).normal(0, 1, 336)
    log.assign(pm=log["ref"], ref=log["ref"] + noise).to_csv(tmp_path / "log.csv", index=False)
    assert 'the raw "pm"' in cli(*command).err


def test_a_fine_function_with_times_keeps_its_detail():
    log = colocation(0, 500).assign(pm=np.random.default_rng(0).random(500))
    log["ref"] = np.sin(25 * log["pm"]) + np.random.default_rng(1).normal(0, 0.01, 500)
    model = GaussianModelTree(target="ref", inputs="pm").fit(log[:300])
    assert np.std(model.predict(log[300:]) - log["ref"][300:]) < 0.015


def test_a_glitch_in_an_input_does_not_decide_the_trend(caplog):
    log = colocation(1, 336)
    clean = GaussianModelTree(target="ref", inputs="pm,rh").fit(log)
    log.loc[100, "pm"] = 65535
    model = GaussianModelTree(target="ref", inputs="pm,rh").fit(log)
    assert model.outliers_.tolist() == [100] and "an input far beyond" in caplog.text
    assert model.predict([[200, 60]]) == pytest.approx(clean.predict([[200, 60]]), rel=0.03)


def test_the_report_shows_a_calibration_and_no_map():
    model = GaussianModelTree(target="ref", inputs="pm,rh").fit(colocation(0, 336))
    assert list(figures(model)) == ["agreement", "time", "mean", "importance"]


@pytest.fixture
def two_logs(tmp_path):
    """The sensor logs every ten minutes, and the reference hourly on a clock two hours ahead."""
    log = colocation(0, 336)
    log[["pm", "ref"]] += np.outer(np.random.default_rng(1).normal(0, 4, 336), [1.5, 1])
    sensor = log.loc[log.index.repeat(6), ["time", "pm", "rh"]]
    sensor["time"] += pd.to_timedelta(np.tile(np.arange(6) * 600 + 17, 336), "s")
    sensor.to_csv(tmp_path / "sensor.csv", index=False)
    reference = pd.DataFrame({"Date": log["time"] + pd.Timedelta("2h"), "ref": log["ref"]})
    reference[::-1].to_csv(tmp_path / "reference.csv", index=False, sep=";", decimal=",")
    log.to_csv(tmp_path / "log.csv", index=False)
    return tmp_path


def test_two_logs_give_the_model_of_one_once_their_clocks_agree(cli, two_logs):
    end = (*FLAGS, "-o", two_logs / "m.kriglet", "--json")
    joined = ("train", "tree", two_logs / "sensor.csv", "--join", two_logs / "reference.csv", *end)
    assert "--join-shift=-2h" in cli(*joined).err
    shifted, one = (
        cli(*joined, "--join-shift=-2h"),
        cli("train", "tree", two_logs / "log.csv", *end),
    )
    assert "clock" not in shifted.err and shifted.json["rows"] == 336
    assert shifted.json["later"]["rmse"] == pytest.approx(one.json["later"]["rmse"], rel=1e-4)
    assert cli(*joined, "--join-shift=-2h", "--step", "4h").json["rows"] == 84


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (["--join-shift", "400d"], "share no step"),
        (["--join-shift", "soon"], "length of time"),
        (["--categories", "wind"], "neither table has"),
    ],
)
def test_a_join_that_cannot_work_says_why(cli, two_logs, more, said):
    tables = two_logs / "sensor.csv", "--join", two_logs / "reference.csv"
    outcome = cli("train", "tree", *tables, *FLAGS, "-o", two_logs / "m.kriglet", *more)
    assert outcome.status == 2 and said in outcome.err
