"""Copies, repeated readings and regions of zeros, each of which could pass for a lack of noise."""

import numpy as np
import pytest

from kriglet.trainer.core.scores import rmse
from kriglet.trainer.tree import GaussianModelTree, cross_validate


def field(random, count):
    X = random.random((count, 2))
    return X, np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1]) + X[:, 0]


def test_rounded_copies_stay_copies_when_one_of_them_differs():
    random = np.random.default_rng(0)
    X, f = field(random, 300)
    y = (f + random.normal(0, 0.3, 300)).round(2).repeat(3)
    y[0] += 0.01
    model = GaussianModelTree().fit(X.repeat(3, axis=0), y)
    assert model.summary()["copies"] > 550
    assert np.sqrt(model.noise_variance_) == pytest.approx(0.3, rel=0.2)


@pytest.mark.parametrize(("seed", "repeats", "level"), [(1, 1, 1.0), (0, 3, 1.3)])
def test_a_region_of_zeros_does_not_flatten_the_map(seed, repeats, level):
    random = np.random.default_rng(seed)
    X, f = field(random, 1000)
    rate = 3 * np.maximum(f - level, 0)
    counts = random.poisson(rate[:700].repeat(repeats))
    model = GaussianModelTree().fit(X[:700].repeat(repeats, axis=0), counts)
    assert rmse(rate[700:], model.predict(X[700:])) < 0.5 * rate.std()


def test_repeats_that_nearly_always_agree_do_not_inflate_the_deviation():
    random = np.random.default_rng(1)
    X, f = field(random, 1000)
    truth = f + random.normal(0, 0.3, 1000)
    y = np.rint(4 * truth[:700].repeat(3) + random.normal(0, 0.005, 2100)) / 4
    model = GaussianModelTree().fit(X[:700].repeat(3, axis=0), y)
    mean, std = model.predict(X[700:], return_std=True)
    assert np.median(std) == pytest.approx(rmse(truth[700:], mean), rel=0.25)


def test_cross_validation_does_not_predict_a_row_from_its_copy():
    random = np.random.default_rng(0)
    X, y = random.random((60, 2)), random.normal(size=60)
    thrice = cross_validate(GaussianModelTree(), X.repeat(3, axis=0), y.repeat(3), folds=3)
    once = cross_validate(GaussianModelTree(), X, y, folds=3)
    assert thrice["methods"][0]["rmse"] == pytest.approx(once["methods"][0]["rmse"], rel=0.01)
