"""Each correction on the default path, and each warning, against a direct calculation."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import multivariate_normal
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from kriglet import GaussianModelTree, GaussianProcess, Kernel, cross_validate
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.fitting import KernelFit
from kriglet.trainer.gp.observations import merge_rows
from kriglet.trainer.surfaces.postprocess import Postprocess
from kriglet.trainer.tree.data.checks import rows_of
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.posterior import moments_at
from kriglet.trainer.tree.kernel.selection import KernelSearch
from kriglet.trainer.tree.target.back_transform import BackTransform
from kriglet.trainer.tree.target.transform import Moments, Transform
from kriglet.trainer.tree.training.leaf_calibration import calibrate_leaves
from kriglet.trainer.tree.training.smooth_average import smooth_fit

DAY = 86_400


def left_out(covariance, values):
    """Each value's error and its variance, from a solve without it."""
    found = []
    for rest in ~np.eye(len(values), dtype=bool):
        weights = np.linalg.solve(covariance[rest][:, rest], covariance[rest][:, ~rest])[:, 0]
        own = covariance[~rest][0]
        found.append(
            [values[~rest][0] - weights @ values[rest], own[~rest][0] - weights @ own[rest]]
        )
    return np.transpose(found)


def between_blocks(errors):
    """The share of the squared error that is the mean errors of seven equal blocks."""
    return np.mean(errors.reshape(7, -1).mean(axis=1) ** 2) / np.mean(errors**2)


def test_a_leafs_variances_are_scaled_to_its_own_and_the_nearest_errors(hills, given_prior):
    (X, y), kernel = hills(200), given_prior["kernel"]
    y += (X[:, 0] > 0.7) * np.random.default_rng(1).normal(size=200)
    tree, queries = GaussianModelTree(leaf_size=60, **given_prior).fit(X, y), hills(5, seed=1)[0]
    fitted = calibrate_leaves(tree._state(), Workers(1))
    (X, y, _), members, local = tree.locations(), fitted.experts.members, fitted.local
    chi_squared, leaf_factors = np.empty(200), []
    for leaf, rows in enumerate(members):
        error, variance = left_out(kernel(X[rows], X[rows]) + 0.01 * np.eye(60), y[rows] - y.mean())
        leaf_factors.append((np.sum(error**2 / variance) + 8) / (60 + 8))
        is_own = tree.regions(X[rows]) == leaf
        chi_squared[rows[is_own]] = (error**2 / variance)[is_own]
    found = np.transpose(moments_at(fitted, queries, 1))
    for query, leaf, (_, variance, noise) in zip(
        queries, tree.regions(queries), found, strict=True
    ):
        rows, distance = members[leaf], cdist([query], X)[0]
        weights = np.maximum(1 - distance / np.sort(distance)[20], 0)
        factor = weights @ chi_squared + local.prior_rows * leaf_factors[leaf]
        factor /= weights.sum() + local.prior_rows
        gram = kernel(X[rows], X[rows]) + np.diag(0.01 * fitted.experts.data.share[rows])
        cross = kernel(X[rows], query[None])[:, 0]
        own = 0.5 - cross @ np.linalg.solve(gram, cross)
        assert (variance, noise) == pytest.approx((factor * own, factor * 0.01), rel=1e-5)


def test_a_kernel_from_few_rows_is_wider_than_the_likeliest(hills):
    """At the likeliest scale, yᵀC⁻¹y is the number of rows."""
    X, y = hills(45)
    model = GaussianProcess(kernel="matern32", keep_outliers=True).fit(X, y)
    covariance = model.kernel_(X, X) + model.noise_variance_ * np.eye(45)
    misfit = (y - y.mean()) @ np.linalg.solve(covariance, y - y.mean())
    assert 45 / misfit == pytest.approx(1 + 12 / (45 + 3), rel=0.03)


def search_of(X, y):
    return KernelSearch(merge_rows(X, y)[0], y.mean(), [[0], [1]], [], None, Workers(1))


def test_the_noise_is_the_mean_over_the_map_and_not_that_of_a_typical_place():
    random = np.random.default_rng(0)
    X = random.random((1024, 2))
    y = random.normal(size=1024) * np.where(X.max(axis=1) < 0.45, 8, 1)
    model = GaussianModelTree(kernel="exponential", leaf_size=16, keep_outliers=True).fit(X, y)
    assert model.noise_variance_ + model.kernel_.variance == pytest.approx(y.var(), rel=0.1)


def test_a_smooth_kernel_is_mixed_with_a_rough_one_by_their_tempered_likelihoods(hills):
    X, y = hills(30)

    def log_likelihood(kernel, noise):
        return multivariate_normal.logpdf(y - y.mean(), cov=kernel(X, X) + noise * np.eye(30))

    smooth = Kernel([("squared_exponential", 0.3, 0.5)], (1, 1))
    fit = search_of(X, y)._with_rough(KernelFit(smooth, 0.01, log_likelihood(smooth, 0.01)))
    own, rough = fit.kernel.parts
    share = 1 - own.variance / 0.3
    rough = Kernel([rough._replace(variance=rough.variance / share)])
    gain = log_likelihood(rough, (fit.noise - 0.01 * (1 - share)) / share)
    gain -= log_likelihood(smooth, 0.01)
    assert abs(share - 0.5) > 0.05 and share == pytest.approx(expit(gain / 10), rel=1e-4)


def test_a_small_table_is_mixed_with_noise_by_its_leave_one_out_error(hills):
    (X, y), kernel = hills(10), Kernel([("exponential", 0.3, 0.5)], (1, 1))
    error = left_out(kernel(X, X) + 0.01 * np.eye(10), y - y.mean())[0]
    share = 1 / (1 + (y.var() / np.mean(error**2)) ** (10 / 4))
    fit = search_of(X, y).averaged(KernelFit(kernel, 0.01))
    assert 0.01 < share < 0.45
    assert fit.kernel.variance == pytest.approx(0.3 * (1 - share))
    assert fit.noise == pytest.approx(0.01 * (1 - share) + share * y.var())


def test_the_leave_one_out_errors_of_a_plane_are_those_of_least_squares():
    random = np.random.default_rng(0)
    X = random.random((24, 4))
    y = X @ [9, -7, 8, 6] + random.normal(0, 0.1, 24)
    summary = GaussianModelTree().fit(X, y).summary()
    line = np.sqrt(
        np.mean((cross_val_predict(LinearRegression(), X, y, cv=LeaveOneOut()) - y) ** 2)
    )
    assert summary["trend"] == "linear"
    assert summary["leave_one_out"]["linear_rmse"] == pytest.approx(line)
    assert summary["leave_one_out"]["rmse"] == pytest.approx(line, rel=0.1)


def test_an_unseen_level_is_as_uncertain_as_the_levels_differ():
    level, means = np.repeat([1.0, 2, 3], 50), np.array([0, 10, 50])
    y = means.repeat(50) + np.random.default_rng(0).normal(size=150)
    rows = rows_of(level[:, None], y, None, ["kind", "y"], log=False)
    transform = Transform().standardising(0, 3, rows)
    mean, variance, _ = transform.backward(np.zeros((1, 1)), *np.zeros((3, 1)))
    assert (mean[0], variance[0]) == pytest.approx((means.mean(), means.var()), rel=0.02)


def test_a_biased_back_transform_is_brought_to_the_targets_total():
    random, log = np.random.default_rng(0), Transform(0.0)
    normal = Moments(random.normal(size=400), np.zeros(400), np.full(400, 0.04))
    y = 1.3 * np.exp(normal.mean + random.normal(0, 0.2, 400))
    mean = BackTransform.fit(log, normal, y, True).moments(log, normal)[0]
    assert mean.sum() == pytest.approx(y.sum())


@pytest.mark.parametrize(("std", "factor"), [(3.0, 3.0), (0.5, 1.0)])
def test_intervals_are_widened_to_hold_95_per_cent_and_never_narrowed(std, factor):
    y, normal = (
        np.random.default_rng(0).normal(0, std, 5000),
        Moments(*np.outer([0, 0, 1], [1] * 5000)),
    )
    found = BackTransform().covering(Transform(), normal, y)
    assert found.std_factor == pytest.approx(factor, rel=0.03)


def drifting(step):
    """A fortnight of a straight sensor, whose offset moves by about `step` every two days."""
    random = np.random.default_rng(0)
    X = pd.DataFrame({"raw": random.random(336)})
    y = 50 + 40 * X["raw"] + np.repeat(step * np.array([1, -1, 1, 0, -1, 1, -1]), 48)
    times = pd.date_range("2025-03-01", periods=336, freq="h")
    return GaussianModelTree().fit(X, y + random.normal(size=336), times=times)


def test_the_error_between_blocks_widens_the_interval_and_sets_the_rate_of_drift():
    model = drifting(0.3)
    backtest = model._state().backtest
    share = between_blocks(backtest.targets - backtest.mean)
    rate = 6 * (share - 16.8 / 336) / (335 * 3600)
    assert 2**-11 < rate * DAY < 2**-5 and model.surface().drift.rate == pytest.approx(rate)
    backtest = drifting(2.0)._state().backtest
    errors, reach = backtest.targets - backtest.mean, backtest.high - backtest.mean
    assert np.mean(np.abs(errors) <= reach / np.sqrt(1 + between_blocks(errors))) > 0.945


def test_the_smooth_average_favours_the_kernels_that_predict_other_blocks():
    random = np.random.default_rng(0)
    x = random.random((140, 1))
    y = np.sin(7 * x[:, 0]) + random.normal(0, 0.05, 140)
    held_out = smooth_fit(Space(1), x, y, np.ones(140)).held_out
    assert np.std(held_out.mean - y) < 0.06


def test_beyond_the_box_the_mean_is_straight_and_the_deviation_a_parabola():
    rates, limits = np.array([[[-1, 2, 3], [4, 5, 6]]]), np.array([-np.inf, 20])
    last = Postprocess(np.array([[0], [1]]), rates, np.empty((0, 2, 1)), np.empty(0), limits)
    mean, std = last.apply(np.array([[-2], [0.5], [3], [4]]), np.full(4, 10), np.ones(4), False)
    assert mean.tolist() == [8, 10, 18, 20] and std.tolist() == [17, 1, 35, 70]


@pytest.mark.parametrize("signal", [0, 1])
def test_only_a_model_that_learnt_nothing_is_said_to_be_no_better_than_the_mean(signal, caplog):
    random = np.random.default_rng(0)
    x = random.random((240, 1))
    GaussianModelTree().fit(x, signal * np.sin(6 * x[:, 0]) + random.normal(size=240))
    assert ("no better than the target's mean" in caplog.text) == (not signal)


def test_a_model_that_beats_the_line_and_the_raw_sensor_gets_no_warning(caplog):
    random = np.random.default_rng(0)
    x = 1 + random.random((70, 1))
    model = GaussianModelTree().fit(x, x[:, 0] ** 2 + random.normal(0, 0.01, 70), times=range(70))
    assert model.summary()["later"]["raw_input"] == "x0" and "does not beat" not in caplog.text


def test_evaluation_names_the_baseline_that_wins_and_the_side_that_is_missed(caplog):
    x = np.linspace(0, 1, 200)[:, None]
    model = GaussianProcess(kernel=Kernel([("matern32", 0.01, 0.05)]), noise_std=0.01)
    own = cross_validate(model, x, 5 * x[:, 0], latest=30)["methods"][0]
    assert own["below"] == 0 and own["above"] == pytest.approx(1 - own["coverage"])
    assert own["above"] > 0.9 and "intervals hold only" in caplog.text
    assert '"linear" has less error than the model' in caplog.text
