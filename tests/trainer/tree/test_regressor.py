import logging
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.stats import lognorm
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.scores import coverage, rmse
from kriglet.trainer.tree import (
    GaussianModelTree,
    GaussianProcess,
    InformativeVectorMachine,
    Kernel,
    Part,
    ProductOfExperts,
)
from kriglet.trainer.units import geo

BASELINES = [GaussianProcess, InformativeVectorMachine, ProductOfExperts]


@pytest.mark.parametrize(
    "model",
    [GaussianModelTree(), *(baseline(paper_lengths=[1.0]) for baseline in BASELINES)],
    ids=lambda model: model.kind,
)
def test_scikit_learns_estimator_checks_pass(model):
    results = check_estimator(model.set_params(n_jobs=1), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_grid_search_works_through_a_pipeline(hills):
    pipeline = make_pipeline(StandardScaler(), GaussianModelTree())
    grid = {"gaussianmodeltree__paper_lengths": [[0.001], [0.3], [100.0]]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(*hills(120))
    assert list(search.best_params_.values()) == [[0.3]]
    assert search.best_estimator_.predict(hills(5)[0], return_std=True)[1].shape == (5,)


def test_column_names_are_remembered_and_checked(hills, given_prior):
    X, y = hills(30)
    frame = pd.DataFrame(X, columns=["east", "north"])
    named = GaussianModelTree(**given_prior).fit(frame, pd.Series(y, name="flow"))
    assert (named.surface().inputs, named.surface().outputs) == (("east", "north"), ("flow",))
    with pytest.raises(ValueError, match="same order"):
        named.predict(frame[["north", "east"]])
    summary = GaussianModelTree(**given_prior).fit(X, y).summary()
    assert (summary["inputs"], summary["target"], summary["rows"]) == (["x0", "x1"], "y", 30)


def test_rows_at_one_location_give_their_mean_and_spread():
    y = np.random.default_rng(0).normal(10, 2, 5000)
    mean, std = GaussianModelTree().fit(np.ones((5000, 2)), y).predict([[1, 1]], return_std=True)
    assert (mean[0], std[0]) == pytest.approx((y.mean(), y.std()), rel=0.01)


@pytest.mark.parametrize("value", [0.0, 0.1, -3e9])
@pytest.mark.parametrize("model", [GaussianModelTree, *BASELINES])
def test_a_constant_target_is_predicted_with_certainty(hills, model, value, caplog):
    mean, std = model().fit(hills(300)[0], np.full(300, value)).predict([[0.5, 9]], return_std=True)
    assert mean[0] == value
    assert 0 < std[0] <= 2e-6 * max(abs(value), 1)
    assert "the same in every row" in caplog.text


@pytest.mark.parametrize("model", [GaussianModelTree, *BASELINES])
def test_one_row_is_predicted_everywhere_but_not_with_certainty(model, caplog):
    with caplog.at_level(logging.WARNING):
        mean, std = model().fit([[1.0, 2.0]], [40.0]).predict([[1, 2], [9, 9]], return_std=True)
    assert mean.tolist() == [40, 40]
    assert 10 < std[0] < std[1] <= 40.001
    assert "only a guess" in caplog.text


def test_tiny_tables_are_not_overconfident(hills):
    queries, truth = hills(200, seed=99)
    fits = (GaussianModelTree(n_jobs=1).fit(*hills(3 + seed % 6, seed)) for seed in range(18))
    assert np.mean([coverage(truth, *fit.predict(queries, True)) for fit in fits]) > 0.88


def test_a_constant_input_changes_nothing(hills):
    X, y = hills(80)
    padded = np.column_stack([X, np.full(80, 2017.0)])
    plain = GaussianModelTree(kernel="matern52").fit(X, y).predict(X)
    same = GaussianModelTree(kernel="matern52").fit(padded, y).predict(padded)
    np.testing.assert_allclose(same, plain, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_epoch_milliseconds_and_extreme_units_lose_no_precision(unit):
    steps = np.arange(0.0, 300, 3)[:, None]
    y = np.sin(steps[:, 0] / 20) + 0.01 * np.random.default_rng(0).normal(size=100)
    plain = GaussianModelTree().fit(steps, y).predict(steps + 1, return_std=True)
    epoch = GaussianModelTree().fit(1.7e12 + steps, unit * y).predict(1.7e12 + steps + 1, True)
    np.testing.assert_allclose(np.divide(epoch, unit), plain, atol=1e-6)


def test_a_million_queries_take_bounded_memory(hills, given_prior):
    tree = GaussianModelTree(leaf_size=16, n_jobs=2, **given_prior).fit(*hills(40))
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 1000)] * 2), axis=-1).reshape(-1, 2)
    tracemalloc.start()
    try:
        mean, _ = tree.predict(grid, return_std=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 70e6  # One 10⁶ × 16 matrix would take 128 MB.
    np.testing.assert_allclose(mean[::9973], tree.predict(grid[::9973]))


def test_a_query_far_outside_gets_the_prior(hills, given_prior):
    X, y = hills(400)
    mean, std = GaussianModelTree(**given_prior).fit(X, y).predict([[1e300, -1e9]], True)
    assert (mean[0], std[0] ** 2) == pytest.approx((y.mean(), 0.51))


@pytest.mark.parametrize("centre", [(60, 10), (-17, 180), (89.99, 0)])
def test_latitude_and_longitude_give_true_distances(hills, centre):
    X, y = hills(150)
    metres = 20_000 * (X - 0.5)
    degrees = np.column_stack(geo.Projection(*centre).to_degrees(metres))
    prior = {"kernel": Kernel([Part("matern32", 0.5, 8000)]), "noise_variance": 0.01}
    flat = GaussianModelTree(**prior).fit(metres[:100], y[:100]).predict(metres[100:], True)
    globe = GaussianModelTree(latitude=0, longitude=1, **prior).fit(degrees[:100], y[:100])
    np.testing.assert_allclose(globe.predict(degrees[100:], True), flat, atol=1e-4)


def test_global_data_have_no_seam():
    random = np.random.default_rng(0)
    north, east = np.degrees(np.arcsin(random.uniform(-1, 1, 400))), random.uniform(-180, 180, 400)
    truth = np.sin(geo.geocentric(north, east)[:, 1] / 3e6)
    X = np.column_stack([east, north])
    tree = GaussianModelTree(latitude=1, longitude=0, kernel="matern52", leaf_size=64)
    tree.fit(X[:300], truth[:300] + 0.01 * random.normal(size=300))
    assert rmse(truth[300:], tree.predict(X[300:])) < 0.03
    assert np.ptp(tree.predict([[180, 5], [-180, 5]])) < 1e-9


def test_the_surface_unwraps_longitudes_and_measures_in_metres(given_prior):
    X, y = [[60, 179.5], [60, -179.5], [60, 179.9]], [1.0, 2.0, 4.0]
    tree = GaussianModelTree(latitude=0, longitude=1, log=True, **given_prior).fit(X, y)
    surface = tree.surface()
    assert sorted(surface.points[:, 1]) == [179.5, 179.9, 180.5]
    assert surface.metric == pytest.approx([111_412, 55_800], abs=1)
    assert (surface.periods.tolist(), surface.spread[0]) == ([0, 360], pytest.approx(np.std(y)))
    assert surface.predict(np.array([[60, 180.5]]))[0] == pytest.approx(np.log(2), abs=0.01)


def test_a_log_target_gives_the_moments_of_the_log_normal(hills, given_prior):
    X, z = hills(50)
    mu, s = GaussianModelTree(**given_prior).fit(X, z).predict(2 * X, return_std=True)
    model = GaussianModelTree(log=True, **given_prior).fit(X, np.exp(z))
    mean, std = model.predict(2 * X, return_std=True)
    expected = lognorm(s, scale=np.exp(mu))
    np.testing.assert_allclose((mean, std), (expected.mean(), expected.std()))
    np.testing.assert_allclose(model.predict(2 * X), mean)
    same, latent = model.predict(2 * X, return_std=True, latent=True)
    np.testing.assert_allclose((same, latent), (mean, mean * np.sqrt(np.expm1(s**2 - 0.01))))


def test_per_row_deviations_add_to_the_noise(exact_gp, hills, given_prior):
    X, y = hills(60)
    y_std = np.linspace(0, 1, 60)
    mean, variance = exact_gp(given_prior["kernel"], X, y, 0.01 + y_std**2, y.mean()).predict(X)
    tree = GaussianModelTree(**given_prior).fit(X, y, y_std)
    np.testing.assert_allclose(tree.predict(X, True, latent=True), (mean, np.sqrt(variance)))
    total = variance + 0.01 + np.median(y_std**2)
    np.testing.assert_allclose(tree.predict(X, return_std=True)[1] ** 2, total)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GaussianModelTree(method="best"), "overlap, paper"),
        (GaussianModelTree(leaf_size=10**6), "from 2 to 10,000"),
        (GaussianModelTree(centres=5), "only the paper's method"),
        (GaussianModelTree(kernel="rbf"), '"rbf" is not a kernel'),
        (GaussianModelTree(kernel="matern32", paper_lengths=[1]), "one of the two"),
        (GaussianModelTree(paper_lengths=[1, 2, 3]), "3 lengths for 2 inputs"),
        (GaussianModelTree(paper_lengths=[0]), "positive"),
        (GaussianModelTree(noise_variance=float("nan")), "noise variance"),
        (GaussianModelTree(latitude=0), "both name an input"),
        (GaussianModelTree(random_state=-1), "seed"),
        (GaussianModelTree(log=True), "zero or negative in 1 of 20 rows"),
        (GaussianProcess(size=0), "size"),
        (ProductOfExperts(weights="equal"), "plain, generalised, robust"),
    ],
)
def test_a_bad_parameter_is_named(hills, model, message):
    with pytest.raises(InputError, match=message):
        model.fit(hills(20)[0], np.arange(20.0))


def test_numbers_that_would_overflow_are_refused(hills):
    X, y = hills(20)
    with pytest.raises(InputError, match='"y" is too large'):
        GaussianModelTree().fit(X, 1e200 * y)
