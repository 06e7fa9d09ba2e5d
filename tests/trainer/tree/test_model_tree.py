import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from kriglet.trainer.core.scores import coverage, log_density, rmse, smse
from kriglet.trainer.tree import GaussianModelTree, Kernel, Part


@pytest.mark.parametrize("method", ["overlap", "paper"])
def test_a_single_leaf_equals_scikit_learns_exact_gp(hills, method):
    (X, y), (queries, _) = hills(200), hills(100, seed=1)
    X[:20] = X[20:40]
    parts = [Part("squared_exponential", 0.7, 1.0), Part("matern32", 0.2, 0.5)]
    tree = GaussianModelTree(method=method, kernel=Kernel(parts, [0.3, 0.6]), noise_variance=0.01)
    kernel = ConstantKernel(0.7) * RBF([0.3, 0.6]) + ConstantKernel(0.2) * Matern([0.15, 0.3])
    exact = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(X, y - y.mean())
    mean, std = exact.predict(queries, return_std=True)
    assert tree.fit(X, y).summary()["leaves"] == 1
    ours = tree.predict(queries, return_std=True, latent=True)
    np.testing.assert_allclose(ours, (y.mean() + mean, std), rtol=0, atol=1e-8)
    np.testing.assert_allclose(tree.predict(queries, True)[1] ** 2, std**2 + 0.01, atol=1e-8)


def test_overlapping_leaves_stay_close_to_the_exact_gp(exact_gp, hills, given_prior):
    (X, y), (queries, _) = hills(1000), hills(500, seed=1)
    tree = GaussianModelTree(leaf_size=128, **given_prior).fit(X, y)
    mean, std = tree.predict(queries, return_std=True)
    exact, _ = exact_gp(given_prior["kernel"], X, y, 0.01, y.mean()).predict(queries)
    assert tree.summary()["leaves"] > 25
    assert np.median(np.abs(mean - exact) / std) < 0.01


def test_no_outlying_point_is_left_out_of_its_own_leaf():
    X = np.random.default_rng(0).standard_cauchy((1500, 2))
    prior = {"kernel": Kernel([Part("exponential", 1, 1)]), "noise_variance": 1e-8}
    tree = GaussianModelTree(leaf_size=32, **prior).fit(X, np.sin(X[:, 0]))
    np.testing.assert_allclose(tree.predict(X), np.sin(X[:, 0]), atol=1e-4)


def test_the_mean_barely_jumps_at_borders(patchy):
    tree, _ = patchy
    line = np.column_stack([np.tile(np.linspace(0, 1, 4000), 5), np.arange(5).repeat(4000) / 5])[
        :, ::-1
    ]
    mean, std = tree.predict(line, return_std=True)
    border = (np.diff(tree.regions(line)) != 0) & (np.diff(line[:, 0]) == 0)
    assert border.sum() > 20
    assert np.median(np.abs(np.diff(mean))[border] / std[1:][border]) < 0.1


def test_intervals_follow_the_local_noise(patchy):
    tree, sample = patchy
    X, y, noise = sample(3000, 1)
    mean, std = tree.predict(X, return_std=True)
    assert np.median(std[noise == 1]) > 3 * np.median(std[noise < 1])
    assert 0.93 < coverage(y, mean, std) < 0.97


def test_leave_one_out_errors_are_as_large_as_fresh_ones(patchy):
    tree, sample = patchy
    X, y, _ = sample(3000, 1)
    mean, std = tree.leave_one_out()
    targets = tree.locations().targets
    assert rmse(targets, mean) == pytest.approx(rmse(y, tree.predict(X)), rel=0.06)
    assert 0.93 < coverage(targets, mean, std) < 0.97


def test_each_regions_centre_lies_in_it(patchy):
    tree, _ = patchy
    np.testing.assert_array_equal(
        tree.regions(tree.region_centres()), range(tree.summary()["leaves"])
    )


def test_tuning_regions_helps_where_the_roughness_varies():
    random = np.random.default_rng(0)
    X, queries = random.random((2, 800, 1))
    y, fresh = (np.sin(150 * x[:, 0] ** 4) + 0.1 * random.normal(size=800) for x in (X, queries))
    shared, tuned = (
        GaussianModelTree(kernel="matern52", leaf_size=64, tune_regions=tune)
        .fit(X, y)
        .predict(queries, return_std=True)
        for tune in (False, True)
    )
    assert rmse(fresh, tuned[0]) < 0.98 * rmse(fresh, shared[0])
    assert log_density(fresh, *tuned) > log_density(fresh, *shared)


@pytest.mark.parametrize(
    ("function", "noise", "lengths"),
    [
        (lambda x: np.sin(6 * x[:, 0]) * np.cos(5 * x[:, 1]), 0.001, [0.4, 0.45]),
        (lambda x: np.sin(40 * x[:, 0]) + x[:, 1], 0.05, [0.075, 4.0]),
        (lambda x: np.sin(3 * x).sum(axis=1), 0.05, [2.0] * 8),
    ],
    ids=["low noise", "anisotropic", "eight inputs"],
)
def test_smooth_data_are_fitted_as_well_as_by_an_exact_gp(function, noise, lengths):
    """The peer has hand-picked lengths, the true noise and the best of three variances."""
    random = np.random.default_rng(0)
    X, queries = random.random((2, 400, len(lengths)))
    y, truth = function(X) + noise * random.normal(size=400), function(queries)
    peers = (
        GaussianProcessRegressor(variance * RBF(lengths), alpha=noise**2, optimizer=None)
        for variance in (1.0, 10.0, 300.0)
    )
    best = min(rmse(truth, y.mean() + gp.fit(X, y - y.mean()).predict(queries)) for gp in peers)
    assert rmse(truth, GaussianModelTree().fit(X, y).predict(queries)) < 1.1 * best


def test_a_large_rough_table_still_gets_a_length_for_each_input():
    random = np.random.default_rng(0)
    X = random.random((4200, 2))
    walks = random.normal(size=(2, 2000)).cumsum(axis=1) / 2000**0.5
    y = walks[0, (2000 * X[:, 0]).astype(int)] + 0.3 * walks[1, (2000 * X[:, 1]).astype(int)]
    kernel = GaussianModelTree(leaf_size=32).fit(X, y + 0.05 * random.normal(size=4200)).kernel_
    assert kernel.lengths[1] > 2 * kernel.lengths[0]


@pytest.mark.parametrize(
    ("file", "major", "most"), [("aadf_2017", False, 0.865), ("aadf_2014", True, 0.802)]
)
def test_defaults_beat_the_published_figures_on_uk_traffic(data, file, major, most):
    table = pd.read_csv(data / "uk_traffic" / f"{file}.csv.gz")
    table = table[table.road_type == "Major"] if major else table
    X, y = table[["easting", "northing"]].to_numpy() / 1000, table.all_motor_vehicles.to_numpy()
    fold, results = np.random.default_rng(0).permutation(len(y)) % 5, []
    for test in fold == np.arange(5)[:, None]:
        mean, std = GaussianModelTree(n_jobs=1).fit(X[~test], y[~test]).predict(X[test], True)
        results.append((smse(y[test], mean), coverage(y[test], mean, std)))
    error, covered = np.mean(results, axis=0)
    assert error <= most
    assert 0.935 <= covered <= 0.965
