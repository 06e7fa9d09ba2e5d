import numpy as np
import pytest
from scipy.stats import lognorm, norm
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_score

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tree import (
    GaussianModelTree,
    InformativeVectorMachine,
    cross_validate,
    grid_search,
)
from kriglet.trainer.tree.evaluation import paper_grid
from kriglet.trainer.tree.folds import Folds


def held_out(model, X, y):
    fold, guesses = np.random.default_rng(0).permutation(len(y)) % 5, np.empty((2, len(y)))
    for test in fold == np.arange(5)[:, None]:
        guesses[:, test] = model.fit(X[~test], y[~test]).predict(X[test], return_std=True)
    return PredefinedSplit(fold), *guesses


def test_scores_match_an_independent_loop(hills, given_prior):
    (X, y), model = hills(200), GaussianModelTree(**given_prior)
    result = cross_validate(model, X, y)
    tree, neighbours, linear, flat = result["methods"]
    split, mean, std = held_out(model, X, y)
    for row, peer in ((tree, model), (linear, LinearRegression())):
        assert row["smse"] == pytest.approx(1 - cross_val_score(peer, X, y, cv=split).mean())
    assert tree["log_density"] == pytest.approx(norm.logpdf(y, mean, std).mean())
    assert tree["coverage"] == np.mean(np.abs(y - mean) < 1.959964 * std)
    assert tree["points"] == 160
    assert tree["smse"] < neighbours["smse"] < linear["smse"] < flat["smse"]
    squares = sum(region["rows"] * region["rmse"] ** 2 for region in result["regions"])
    assert squares == pytest.approx(((y - mean) ** 2).sum())


def test_a_log_target_is_scored_as_a_log_normal(hills, given_prior):
    X, z = hills(150)
    _, mu, s = held_out(GaussianModelTree(**given_prior), X, z)
    expected, y = lognorm(s, scale=np.exp(mu)), np.exp(z)
    tree = cross_validate(GaussianModelTree(log=True, **given_prior), X, y)["methods"][0]
    assert tree["log_density"] == pytest.approx(expected.logpdf(y).mean())
    assert tree["rmse"] == pytest.approx(np.sqrt(np.mean((y - expected.mean()) ** 2)))


def test_blocks_keep_neighbours_and_repeats_together(hills, given_prior):
    X, y = hills(200)
    X, y, model = X.repeat(2, axis=0), y.repeat(2), GaussianModelTree(**given_prior)
    fold = Folds.of(model, X, y, None, 5, blocks=10).fold
    assert np.array_equal(fold[::2], fold[1::2])
    assert np.bincount(fold).tolist() == [80] * 5
    rows, blocks = (cross_validate(model, X, y, blocks=b)["methods"][0] for b in (None, 10))
    assert blocks["rmse"] > 1.5 * rows["rmse"]


def test_the_region_with_the_largest_error_stands_out(hills, given_prior):
    X, y = hills(200)
    y += (X.min(axis=1) > 0.6) * np.random.default_rng(1).normal(size=200)
    regions = cross_validate(GaussianModelTree(**given_prior), X, y, regions=4)["regions"]
    assert min(max(regions, key=lambda region: region["rmse"])["centre"]) > 0.6


def test_the_search_puts_the_best_setting_first(hills):
    grid = {"size": [3, 40], "paper_lengths": [[0.3], [50.0]]}
    rows = grid_search(InformativeVectorMachine(), *hills(120), grid=grid, folds=3)
    assert len(rows) == 4
    assert rows[0]["parameters"] == {"size": 40, "paper_lengths": [0.3]}


def test_the_papers_grid_ties_latitude_to_longitude():
    plain = paper_grid(GaussianModelTree(), ["a", "b"])
    assert np.prod([len(values) for values in plain.values()]) == 16 * 4 * 4
    tied = paper_grid(GaussianModelTree(latitude="a", longitude="b"), ["a", "b"])
    assert tied["paper_lengths"] == [[0.5, 0.5], [1, 1], [2, 2], [5, 5]]
    with pytest.raises(InputError, match="65,536 kernels"):
        paper_grid(GaussianModelTree(), list("abcdefgh"))


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (3, {}, "at least 4 rows"),
        (10, {"folds": 11}, "from 2 to 10"),
        (10, {"blocks": 3}, "from 5"),
        (10, {"blocks": 30}, "there are 10"),
    ],
)
def test_impossible_splits_are_refused(hills, rows, settings, message):
    with pytest.raises(InputError, match=message):
        cross_validate(GaussianModelTree(), *hills(rows), **settings)
