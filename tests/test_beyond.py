"""Beyond the range of its data a regressor carries on, and the node with it."""

import json

import numpy as np
import pandas as pd
import pytest

from kriglet import GaussianModelTree, export, load, read_table, verify
from kriglet.codegen.field.grid import log2_of

CURVES = {
    "line": lambda x, k: 3 - 5 * k * x,
    "power law": lambda x, k: 10 * x ** (0.4 + 2.2 * k),
    "saturating": lambda x, k: 10 * x / (x + 0.1 + 2 * k),
}


def on_node(model, queries, folder):
    """From the integer reference, once `verify` has held the C to it."""
    exported = export(model, folder)
    result = verify(exported, "host", queries=300)
    assert result.passed, result.summary["failures"]
    table = read_table(pd.DataFrame(queries))
    return pd.DataFrame(exported.program.predict_table(table, exported.program.reference))


def typed(x, y, **settings):
    return GaussianModelTree(**settings).fit(pd.DataFrame({"raw": x}), pd.Series(y, name="true"))


@pytest.mark.parametrize("seed", range(9))
def test_a_curve_is_followed_five_ranges_out_within_its_interval(seed):
    random = np.random.default_rng(seed)
    curve, k = list(CURVES.values())[seed % 3], random.uniform(0.1, 1)
    x, noise = random.uniform(0.05, 1, random.choice([20, 60, 300])), random.choice([0.003, 0.03])
    y = curve(x, k) + random.normal(0, noise * np.ptp(curve(x, k)), len(x))
    asked = 1 + np.linspace(0.1, 4.75, 30)
    model, frame = typed(x, y), pd.DataFrame({"raw": asked})
    (mean, std), (low, high) = model.predict(frame, True), model.predict_interval(frame)
    truth, line = curve(asked, k), np.polyval(np.polyfit(x, y, 1), asked)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9 and (np.diff(std) > 0).all()
    assert np.std(mean - truth) <= 1.1 * np.std(line - truth) + 3 * noise * np.ptp(y)


def test_the_interval_grows_faster_past_a_bend():
    x = np.linspace(0, 1, 100)
    noise = np.random.default_rng(0).normal(0, 0.01, 100)
    straight, bent = (typed(x, y + noise).predict([[2.0]], True)[1] for y in (x, x**2))
    assert bent > 10 * straight


def test_two_points_give_their_line_and_the_node_says_where_it_stops(tmp_path, caplog):
    model = typed([120, 3400], [0, 100])
    assert "2 rows cannot measure the noise" in caplog.text
    asked = np.array([-5000, 120, 1760, 3400, 20_000, 1e6])
    node, line = on_node(model, {"raw": asked}, tmp_path), (asked - 120) / 32.8
    np.testing.assert_allclose(model.predict(asked[:, None]), line, atol=1e-6)
    np.testing.assert_allclose(node["mean"][:-1], line[:-1], atol=1e-3)
    assert node["outside"].tolist() == [True, False, False, False, True, True]
    assert (
        node["saturated"].tolist() == [False] * 5 + [True] and "saturates in 1 row" in caplog.text
    )


def test_five_points_are_met_and_the_curve_rises_between_and_beyond_them(tmp_path):
    volts, lux = [0.03, 0.1, 0.4, 0.7, 0.9], [2, 11, 190, 700, 3900]
    node = on_node(typed(volts, lux), {"raw": [*volts, *np.linspace(0, 2, 60)]}, tmp_path)["mean"]
    np.testing.assert_allclose(node[:5], lux, rtol=0.005, atol=0.1)
    assert (np.diff(node[5:]) > 0).all()


def test_points_that_plainly_scatter_are_smoothed():
    x, errors = np.arange(9.0), []
    for seed in range(20):
        y = 2 * x + np.random.default_rng(seed).normal(0, 0.5, 9)
        errors.append(typed(x, y).predict(x[:, None]) - 2 * x)
    assert np.sqrt(np.mean(np.square(errors))) < 0.33  # least squares has 0.24, and the points 0.5


def test_a_stated_noise_is_used_for_a_handful_of_rows(caplog):
    model = typed([4, 7, 10], [177, 0, -177], noise_std=2)
    assert model.predict([[14]])[0] == pytest.approx(-413, abs=0.1) and "guess" not in caplog.text
    assert 2 < model.predict([[7]], True)[1][0] < 3


def test_a_covariate_carries_on_while_the_map_falls_back(tmp_path):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.random((280, 3)) * [100, 100, 1000], columns=["x", "y", "height"])
    X.loc[80:, "height"] += 1500
    y = 12 - 0.0065 * X["height"] + np.sin(X["x"] / 15) + random.normal(0, 0.3, 280)
    model = GaussianModelTree().fit(X[:80], y[:80])
    assert model.summary()["extrapolates"] == ["height"]
    assert np.sqrt(np.mean((on_node(model, X[80:], tmp_path)["mean"] - y[80:].values) ** 2)) < 0.7


def test_a_map_with_a_gradient_falls_back_on_its_mean():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.random((150, 2)), columns=["easting", "northing"])
    y = X["easting"] + np.sin(9 * X["northing"]) + random.normal(0, 0.1, 150)
    assert GaussianModelTree().fit(X, y).predict([[500, 500]])[0] == pytest.approx(y.mean())


def test_a_skewed_input_is_taken_by_its_logarithm_on_the_node_too(tmp_path):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"days": np.exp(random.uniform(0, 6, 400)), "mix": random.random(400)})
    y = np.log(X["days"]) * (1 + X["mix"]) + random.normal(0, 0.05, 400)
    model = GaussianModelTree().fit(X[:200], y[:200])
    assert model.summary()["logarithms"] == ["days"]
    assert np.std(on_node(model, X[200:], tmp_path)["mean"] - y[200:].values) < 0.065


def test_the_nodes_logarithm_is_as_close_as_it_says():
    x = np.unique(np.geomspace(1, 2**27, 5000).astype(np.int64))
    assert np.abs(log2_of(x) / 2**27 - np.log2(x)).max() < 2e-4


def test_a_limit_and_a_doubted_row_hold_on_the_node(tmp_path):
    random = np.random.default_rng(0)
    x = np.sort(random.random(300))
    y = np.minimum(60 + 60 * x + random.normal(0, 1, 300), 100)
    y[50] = -400
    model = typed(x, y)
    node = on_node(model, {"raw": [x[50], x[70], 0.95, 3]}, tmp_path)
    assert model.summary()["limits"] == {"high": 100} and model.outliers_.tolist() == [50]
    assert node["low"][0] <= -400 and node["std"][1] < 1.5 and (node["high"][2:] == 100).all()


def test_a_node_that_is_clearly_worse_on_your_rows_fails(cli, tmp_path):
    x = np.linspace(0, 1, 50)
    export(typed(x, 2 * x + np.random.default_rng(0).normal(0, 0.01, 50)), tmp_path / "node")
    for far, status in ((5, 0), (50, 1)):  # within the node's reach, and past it
        pd.DataFrame({"raw": far * x, "true": 2 * far * x}).to_csv(
            tmp_path / "new.csv", index=False
        )
        flags = "--device", "host", "--queries", 100, "--data", tmp_path / "new.csv", "--json"
        outcome = cli("verify", tmp_path / "node", *flags)
        assert outcome.status == status
    assert "on your rows" in json.loads(outcome.out)["failures"][0]


def test_the_stated_loss_is_near_that_on_new_recipes(tmp_path):
    """Each recipe is tested at four ages, so a row's nearest neighbours are no new recipe."""
    random = np.random.default_rng(0)
    X = np.c_[random.random((200, 5)).repeat(4, axis=0), np.tile([1, 2, 3, 4], 200)]
    y = np.sin(3 * X[:, :5] @ [1, -1, 0.5, 0.7, 0]) * X[:, 5] + random.normal(0, 0.2, 800)
    frame = pd.DataFrame(X).add_prefix("x")
    model = GaussianModelTree().fit(frame[:480], y[:480])
    exported = export(model, tmp_path, flash=1000)
    trial = exported.program.trial(model, 0, 0, read_table(frame.assign(y=y)[480:]))
    found = trial.compare(exported.program.reference(trial.calls)).details
    real = found["device_rmse"] / found["trained_rmse"] - 1
    assert real > 0.1 and real / 3 < exported.summary["loss"] < 3 * real


@pytest.mark.parametrize("name", ["tree-calibration", "tree-curve"])
def test_a_frozen_model_with_a_trend_answers_as_it_did(frozen, name):
    expected = pd.read_csv(frozen / f"{name}-expected.csv")
    found = load(frozen / f"{name}.kriglet").predict_table(read_table(expected))
    for column in ("mean", "std", "low", "high"):
        np.testing.assert_allclose(found[column], expected[column], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("repeats", [3, 5, 20])
def test_repeated_readings_of_two_standards_give_their_line_and_no_limit(repeats):
    grams = np.repeat([0.0, 100.0], repeats)
    model = typed(8000 + 420 * grams + np.random.default_rng(0).normal(0, 30, len(grams)), grams)
    asked = np.array([-26, 25, 1000])
    mean, std = model.predict((8000 + 420 * asked)[:, None], True)
    np.testing.assert_allclose(mean, asked, rtol=0.005)
    assert "limits" not in model.summary() and 0.03 < std[1] < 0.2


@pytest.mark.parametrize("row", [0, 4, 12, 15])
def test_a_typo_in_a_short_straight_table_is_doubted(row):
    x = np.linspace(0.1, 1.6, 16)
    y = 0.5 * x + np.random.default_rng(row).normal(0, 0.001, 16)
    y[row] *= 10
    model = typed(x, y)
    assert model.outliers_.tolist() == [row]
    np.testing.assert_allclose(model.predict(x[:, None]), 0.5 * x, atol=0.004)
