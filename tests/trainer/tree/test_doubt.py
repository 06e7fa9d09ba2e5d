"""A few bad rows spoil nothing, and a real hot spot is kept."""

import numpy as np
import pandas as pd
import pytest

from kriglet.trainer.simulated.city import simulate_city
from kriglet.trainer.tree import GaussianModelTree, cross_validate


def a_map(seed, rows=500):
    """Training rows, then queries and the noiseless truth there. The pattern is streaked."""
    random = np.random.default_rng(seed)
    waves = random.normal(size=(30, 2)) * [9, 9 / random.choice([1, 2, 6])]
    X, phases = random.random((rows + 600, 2)), random.uniform(0, 7, 30)
    f = 10 + np.cos(X @ waves.T + phases).sum(axis=1) / 4
    y = f + random.normal(0, random.choice([0.03, 0.1, 0.3]), len(f))
    return X[:rows], y[:rows], X[rows:], f[rows:]


def error(X, y, queries, truth, **settings):
    model = GaussianModelTree(**settings).fit(X, y)
    return np.sqrt(np.mean((model.predict(queries) - truth) ** 2)), model


@pytest.mark.parametrize("seed", [0, 1, 6, 3])  # each kind of fault, streak and noise once
def test_copies_wild_rows_and_a_turn_leave_the_error_as_it_was(seed):
    X, y, queries, truth = a_map(seed)
    random, (clean, model) = np.random.default_rng(seed), error(X, y, queries, truth)
    assert not len(model.outliers_)

    again = np.r_[np.arange(500), random.choice(500, 25, replace=False)]
    assert error(X[again], y[again], queries, truth)[0] == pytest.approx(clean, rel=1e-9)

    wild, dirty = np.sort(random.choice(500, 5, replace=False)), y.copy()
    dirty[wild] = [10 * y[wild], -999, y[wild] + random.choice([-12, 12], 5), 0][seed % 4]
    found, model = error(X, dirty, queries, truth)
    assert found <= 1.2 * clean and model.outliers_.tolist() == wild.tolist()

    angle = random.uniform(0.3, 1.3)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    assert error(X @ turn, y, queries @ turn, truth)[0] <= 1.2 * clean


def test_copies_do_not_set_the_noise_and_are_remarked_on(caplog):
    caplog.set_level("INFO")
    X, y, *_ = a_map(0, 300)
    once = GaussianModelTree().fit(X, y)
    twice = GaussianModelTree().fit(np.r_[X, X[:3] + 1e-12], np.r_[y, y[:3]])
    assert twice.noise_variance_ == pytest.approx(once.noise_variance_, rel=1e-3)
    assert (
        "3 rows repeat another exactly" in caplog.text and twice.summary()["copies_left_out"] == 3
    )


def test_readings_that_agree_by_chance_are_no_copies():
    random = np.random.default_rng(0)
    X = random.random((60, 2)).repeat(6, axis=0)
    assert GaussianModelTree().fit(X, random.poisson(0.2 * X[:, 0])).summary()["rows"] == 360


def test_a_typo_is_named_by_its_row_and_can_be_kept(caplog):
    X, y, queries, truth = a_map(1, 300)
    y[17] *= 10
    frame = pd.DataFrame(X, pd.Index(np.arange(300) + 2, name="line"), ["a", "b"])
    assert GaussianModelTree().fit(frame, y).summary()["outliers_left_out"] == 1
    assert f"line 19 has {y[17]:.6g}" in caplog.text
    assert error(X, y, queries, truth, keep_outliers=True)[1].summary()["rows"] == 300


@pytest.mark.parametrize("inputs", [1, 4])
def test_a_typo_in_a_fine_calibration_is_found(inputs):
    random = np.random.default_rng(inputs)
    X = random.random((600, inputs))
    f = X @ np.arange(1, inputs + 1) + np.sin(2 * X[:, 0])
    y = f[:100] + random.normal(0, 0.002, 100)
    clean = error(X[:100], y, X[100:], f[100:])[0]
    y[40] += 1
    assert error(X[:100], y, X[100:], f[100:])[0] < 1.2 * clean


@pytest.mark.parametrize("seed", range(2))
def test_a_motorway_among_lanes_is_kept(seed):
    random = np.random.default_rng(seed)
    along = random.random(25)
    X = np.r_[random.random((900, 2)), np.c_[along, 0.2 + 0.5 * along]]
    y = np.r_[random.gamma(9, 100, 900), random.normal(60_000, 6000, 25)]
    assert len(GaussianModelTree().fit(X, y).outliers_) <= 2


def test_counters_beside_a_narrow_ring_road_are_kept():
    assert not len(GaussianModelTree(target="vehicles", log=True).fit(simulate_city()).outliers_)


@pytest.mark.parametrize("kind", ["step", "long tail", "dry days"])
def test_ordinary_data_of_an_awkward_shape_loses_next_to_no_row(kind):
    random = np.random.default_rng(0)
    X, z = random.random((400, 2)), random.normal(size=400)
    y = {
        "step": (X.sum(axis=1) > 1) + 0.01 * z,
        "long tail": np.exp(2 * X[:, 0] + z),
        "dry days": np.maximum(np.sin(9 * X[:, 0]) + z - 1.5, 0) ** 2,
    }[kind]
    assert len(GaussianModelTree().fit(X, y).outliers_) <= 2


@pytest.mark.parametrize("first", [1100, 1500])
def test_two_stations_under_one_plume_are_believed(first):
    random = np.random.default_rng(0)
    X, y = random.uniform(0, 100, (200, 2)), random.normal(100, 12, 200)
    X[:2], y[:2] = [[46, 50], [50, 51]], [first, 1500]
    model = GaussianModelTree().fit(X, y)
    assert not len(model.outliers_) and model.predict(X[1:2])[0] > 1000


def cars(seed):
    """A noisy, skewed target of three inputs: 270 rows, then queries and the truth there."""
    random = np.random.default_rng(seed)
    X = random.random((570, 3)) * [3000, 150, 12] + [1600, 50, 70]
    f = 60_000 / X[:, 0] + X[:, 2] - 76
    return X[:270], np.round(f * np.exp(random.normal(0, 0.1, 570)), 1)[:270], X[270:], f[270:]


@pytest.mark.parametrize("fault", ["mixed", "one code"])
def test_several_faults_do_not_hide_each_other_and_widen_few_intervals(fault):
    X, y, queries, truth = cars(0)
    clean, model = error(X, y, queries, truth)
    widths = np.diff(model.predict_interval(queries), axis=0)
    if fault == "mixed":
        y[:3], X[3, 0] = [10 * y[0], -999, 8 * y[2]], 65535
    else:
        y[:6], X[1] = 99.9, X[0] + [20, 1, 0]  # Two of them lie side by side.
    found, model = error(X, y, queries, truth)
    assert model.outliers_.tolist() == list(range(4 if fault == "mixed" else 6))
    assert found < 1.2 * clean
    assert np.mean(np.diff(model.predict_interval(queries), axis=0) > 2 * widths) < 0.03


def test_a_pile_far_from_the_other_values_is_no_limit():
    X, y, *_ = a_map(0, 120)
    y[X[:, 0] < 0.3] = 65535
    assert "limits" not in GaussianModelTree().fit(X, y).summary()


def test_every_score_counts_a_doubted_row():
    X, y, *_ = a_map(1, 150)
    y[17] += 100
    own = cross_validate(GaussianModelTree(), X, y, folds=3)
    assert own["doubted"] == 1
    assert own["methods"][0]["rmse"] > 8 > 1 > own["methods"][0]["rmse_undoubted"]


def test_a_lone_row_in_a_corner_is_hard_to_predict_and_no_outlier():
    random = np.random.default_rng(0)
    X = random.random((200, 2))
    X = np.r_[X[X.sum(axis=1) > 0.4], [[0.01, 0.05]]]
    f = np.sin(19 * X.sum(axis=1)) + np.sin(11 * X.sum(axis=1) + 0.7)
    assert not len(GaussianModelTree().fit(X, f + random.normal(0, 0.05, len(X))).outliers_)
