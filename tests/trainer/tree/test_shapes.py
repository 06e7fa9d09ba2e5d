"""Ordinary data of any shape and size are predicted about as well as by the best simple method."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from kriglet import GaussianModelTree

LATER = 1500


def table(shape, rows, random):
    """Inputs and targets: `rows` to train on, then more to score."""
    count = rows + LATER
    X = pd.DataFrame(random.random((count, 2)), columns=["a", "b"])
    if shape == "few inputs":
        X = (3 * X).round()
    f = (X["a"] + 0.5 * np.sin(3 * X["b"])).to_numpy()
    z = random.normal(size=count)
    if shape == "rare level":
        X["kind"] = np.where(np.arange(count) % 20 < 1 + (rows < 60), "rare", "usual")
        return X, (1 + f) * np.exp(0.15 * z) * np.where(X["kind"] == "rare", 60, 1)
    return X, {
        "binary": 1.0 * (f + 0.3 * z > 1),
        "whole numbers": np.round(4 * f + 0.3 * z),
        "mostly zero": np.maximum(f + 0.5 * z - 1.3, 0) ** 2,
        "saturating": np.minimum(100 * f + 8 * z, 100),
        "heavy tails": f + 0.1 * random.standard_t(3, count),
        "few inputs": f + 0.3 * z,
    }[shape]


@pytest.mark.parametrize("rows", [20, 80, 500])
@pytest.mark.parametrize(
    "shape",
    [
        "binary",
        "whole numbers",
        "mostly zero",
        "saturating",
        "heavy tails",
        "few inputs",
        "rare level",
    ],
)
def test_any_shape_is_within_15_per_cent_of_the_best_baseline_and_covered(shape, rows):
    scores = []
    for seed in range({20: 6, 80: 3, 500: 1}[rows]):
        X, y = table(shape, rows, np.random.default_rng([seed, rows]))
        model, truth = GaussianModelTree(n_jobs=1).fit(X[:rows], y[:rows]), y[rows:]
        numbers = pd.get_dummies(X)
        simple = DummyRegressor(), LinearRegression(), KNeighborsRegressor(int(rows**0.5))
        means = [model.predict(X[rows:])]
        means += [each.fit(numbers[:rows], y[:rows]).predict(numbers[rows:]) for each in simple]
        low, high = model.predict_interval(X[rows:])
        errors = np.sqrt(np.mean((np.array(means) - truth) ** 2, axis=1))
        scores.append([*errors, np.mean((low <= truth) & (truth <= high))])
        assert model.summary()["rows"] == rows and len(model.outliers_) <= 1
    own, *baselines, coverage = np.mean(scores, axis=0)
    assert own <= 1.15 * min(baselines) and coverage >= 0.88
