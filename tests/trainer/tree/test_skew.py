"""Targets that cannot be negative: unbiased means, and intervals that are honest on both sides."""

import numpy as np
import pytest
from scipy.stats import gamma, lognorm

from kriglet.trainer.surfaces.intervals import SkewedIntervals
from kriglet.trainer.tree import GaussianModelTree


def simulated(kind, seed=0):
    random = np.random.default_rng(seed)
    X = random.random((7500, 2))
    field, z = np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1]), random.normal(size=7500)
    y = {
        "traffic": lambda: random.gamma(1.5, 4000 * np.exp(1.2 * field)),
        "rain": lambda: np.maximum(2 * field + 0.7 * z - 0.3, 0) ** 2,
        "mixed roads": lambda: np.exp(field + 0.4 * z + np.where(random.random(7500) < 0.2, 5, 9)),
        "log-normal": lambda: np.exp(field + 0.7 * z),
    }[kind]()
    return X[:1500], y[:1500], X[1500:], y[1500:]


@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("traffic", False),
        ("traffic", True),
        ("rain", False),
        ("mixed roads", True),
        ("log-normal", True),
    ],
)
def test_means_are_unbiased_and_each_side_of_the_interval_is_honest(kind, log):
    X, y, queries, truth = simulated(kind)
    model = GaussianModelTree(log=log).fit(X, y)
    mean, (low, high) = model.predict(queries), model.predict_interval(queries)
    assert mean.min() >= 0 and low.min() >= 0 and (low <= mean).all() and (mean <= high).all()
    assert mean.sum() == pytest.approx(truth.sum(), rel=0.06)
    assert np.mean(truth > high) == pytest.approx(0.025, abs=0.012)
    # No interval can leave dry days below it.
    assert (0 if kind == "rain" else 0.012) <= np.mean(truth < low) <= 0.04


def test_a_positive_target_that_is_not_skewed_may_still_go_below_zero():
    x = np.linspace(1, 30, 100)[:, None]
    model = GaussianModelTree().fit(x, x[:, 0] + np.random.default_rng(0).normal(0, 0.05, 100))
    (mean,), (std,) = model.predict([[-1.0]], True)
    assert mean == pytest.approx(-1, abs=0.2)
    assert np.ravel(model.predict_interval([[-1.0]])) == pytest.approx(
        mean + 1.959964 * std * np.array([-1, 1])
    )


@pytest.mark.parametrize("ratio", [0.01, 0.2, 0.9])
def test_with_nothing_learnt_the_ends_are_those_of_the_distribution(ratio):
    s = np.sqrt(np.log1p(ratio**2))
    for log, law in (
        (False, gamma(ratio**-2, scale=7 * ratio**2)),
        (True, lognorm(s, scale=7 * np.exp(-s * s / 2))),
    ):
        ends = SkewedIntervals.usual(log).ends(np.array([7.0]), np.array([7 * ratio]))
        np.testing.assert_allclose(np.ravel(ends), law.interval(0.95))
