"""The scoreboard: the default tree beside LightGBM, GPBoost, PyKrige and scikit-learn's GP.

    python benchmarks/regression.py [--folds N] [--data WORD] [--peers NAME,...]

Needs the `benchmark` extra. Every method gets the same columns. Each peer tries its settings on
the first fold's held-out rows, which favours it, and keeps the best. Seconds are processor seconds
on one thread, to fit and predict one fold.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import datasets
import gpboost
import lightgbm
import numpy as np
import pandas as pd
import pykrige.ok3d
from pykrige.ok import OrdinaryKriging
from pykrige.ok3d import OrdinaryKriging3D
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import TargetEncoder
from threadpoolctl import threadpool_limits

from kriglet import GaussianModelTree, read_table
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.scores import rmse, smse

Prediction = tuple[FloatArray, ...]  # the mean, and if there is one the 95 % interval
Method = Callable[[pd.DataFrame, FloatArray, pd.DataFrame], Prediction]

_BY_RMSE = ("SIC", "concrete", "energy")  # as is customary for those
_EXACT_ROWS, _VARIOGRAM_ROWS = 1200, 4000
# In three dimensions PyKrige always works out diagnostics, which take hours and change no answer.
pykrige.ok3d._find_statistics = lambda *_: np.ones((3, 2))


def kriglet(X: pd.DataFrame, y: FloatArray, Q: pd.DataFrame, **settings: Any) -> Prediction:
    model = GaussianModelTree(n_jobs=1, **settings).fit(X, y)
    columns = model.predict_table(read_table(Q))
    return columns["mean"], columns["low"], columns["high"]


def boosted(trees: int, leaves: int, X: pd.DataFrame, y: FloatArray, Q: pd.DataFrame) -> Prediction:
    kinds = {
        name: pd.CategoricalDtype(X[name].unique()) for name in X.select_dtypes(exclude="number")
    }
    settings = {"learning_rate": 0.05, "max_bin": 1023, "min_child_samples": min(leaves, 20)}
    model = lightgbm.LGBMRegressor(
        n_estimators=trees, num_leaves=leaves, n_jobs=1, verbose=-1, **settings
    )
    return (model.fit(X.astype(kinds), y).predict(Q.astype(kinds)),)


def as_numbers(X: pd.DataFrame, y: FloatArray, Q: pd.DataFrame) -> tuple[FloatArray, ...]:
    """The coordinates of both, then their other columns, with cross-fitted means for levels."""
    encoder = TargetEncoder(target_type="continuous", random_state=0)
    columns = make_column_transformer(
        (encoder, make_column_selector(dtype_exclude="number")), remainder="passthrough"
    )
    place = [name for name in X if name.startswith("x")]
    own, asked = (frame.drop(columns=place).assign(one=1.0) for frame in (X, Q))
    unit = X[place].std().to_numpy() if len(place) > 2 else 1
    return (
        X[place].to_numpy() / unit,
        Q[place].to_numpy() / unit,
        columns.fit_transform(own, y),
        columns.transform(asked),
    )


def normal(mean: FloatArray, variance: FloatArray) -> Prediction:
    return mean, mean - 1.96 * np.sqrt(variance), mean + 1.96 * np.sqrt(variance)


def vecchia(shape: float, X: pd.DataFrame, y: FloatArray, Q: pd.DataFrame) -> Prediction:
    """A Matérn GP, with the other columns as fixed effects."""
    middle, unit = y.mean(), y.std()
    points, queries, own, asked = as_numbers(X, (y - middle) / unit, Q)
    model = gpboost.GPModel(
        gp_coords=points,
        cov_function="matern_ard" if points.shape[1] > 2 else "matern",
        cov_fct_shape=shape,
        gp_approx="vecchia" if len(y) > _EXACT_ROWS else "none",
        num_neighbors=20,
        num_parallel_threads=1,
    )
    model.fit(y=(y - middle) / unit, X=own)
    answer = model.predict(
        gp_coords_pred=queries, X_pred=asked, predict_var=True, predict_response=True
    )
    return normal(middle + unit * answer["mu"], unit**2 * answer["var"])


def kriging(variogram: str, X: pd.DataFrame, y: FloatArray, Q: pd.DataFrame) -> Prediction:
    """Regression kriging from the 40 nearest rows. PyKrige holds every pair of rows in memory, so
    a large table gives it a subset."""
    points, queries, own, asked = as_numbers(X, y, Q)
    if points.shape[1] > 3:  # It has no more dimensions.
        return (np.full(len(Q), np.inf),)
    trend, rows = LinearRegression().fit(own, y), subset(len(y), _VARIOGRAM_ROWS)
    places, which = np.unique(points[rows], axis=0, return_inverse=True)
    left = np.bincount(which, (y - trend.predict(own))[rows]) / np.bincount(which)
    kind = OrdinaryKriging if points.shape[1] == 2 else OrdinaryKriging3D
    model = kind(
        *places.T, left, variogram_model=variogram, nlags=30, weight=True, exact_values=False
    )
    mean, variance = model.execute("points", *queries.T, backend="loop", n_closest_points=40)
    return normal(trend.predict(asked) + mean.data, np.maximum(variance.data, 0))


def exact(shape: float, X: pd.DataFrame, y: FloatArray, Q: pd.DataFrame) -> Prediction:
    """With a length for each column. The kernel is fitted on a subset, and used on a larger one."""
    points, queries, own, asked = as_numbers(X, y, Q)
    points, queries = np.c_[points, own[:, :-1]], np.c_[queries, asked[:, :-1]]
    points, queries = points / points.std(axis=0), queries / points.std(axis=0)
    kernel = 1.0 * Matern(np.ones(points.shape[1]), nu=shape) + WhiteKernel(0.3)
    few, more = subset(len(y), _EXACT_ROWS // 2), subset(len(y), _VARIOGRAM_ROWS)
    kernel = GaussianProcessRegressor(kernel, normalize_y=True).fit(points[few], y[few]).kernel_
    model = GaussianProcessRegressor(kernel, normalize_y=True, optimizer=None).fit(
        points[more], y[more]
    )
    mean, std = model.predict(queries, return_std=True)
    return normal(mean, std**2)


def subset(rows: int, most: int) -> FloatArray:
    return np.random.default_rng(0).permutation(rows)[:most]


PEERS: dict[str, list[Method]] = {
    "--keep-outliers": [partial(kriglet, keep_outliers=True)],
    "LightGBM": [partial(boosted, *size) for size in ((500, 63), (150, 31), (150, 6))],
    "GPBoost": [partial(vecchia, shape) for shape in (0.5, 1.5)],
    "PyKrige": [partial(kriging, name) for name in ("exponential", "spherical")],
    "scikit-learn GP": [partial(exact, shape) for shape in (0.5, 1.5)],
}


def cell(settings: list[Method], data: datasets.Dataset, X: pd.DataFrame, folds: int) -> str:
    """SMSE or RMSE, coverage and seconds."""

    score = rmse if data.name.startswith(_BY_RMSE) else smse

    def scored(method: Method, train: FloatArray, test: FloatArray) -> list[float]:
        started, truth = time.process_time(), data.y[test]
        mean, *ends = method(X[train], data.y[train], X[test])
        held = np.mean((ends[0] <= truth) & (truth <= ends[1])) if ends else np.nan
        return [score(truth, mean), 100 * held, time.process_time() - started]

    first, *others = islice(data.folds(), folds)
    tries = [scored(method, *first) for method in settings]
    best = int(np.nanargmin([row[0] for row in tries]))
    error, held, seconds = np.mean(
        [tries[best], *(scored(settings[best], *f) for f in others)], axis=0
    )
    if not np.isfinite(error):
        return ""
    return f"{error:#.4g}" + f", {held:.0f} %" * bool(held > 0) + f", {seconds:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=int, default=datasets.FOLDS)
    parser.add_argument("--data", default="", help="only the sets with this in their name")
    parser.add_argument("--peers", default=",".join(PEERS), help="only these, or none if empty")
    arguments = parser.parse_args()
    methods = {"kriglet": [kriglet]} | {
        name: PEERS[name] for name in arguments.peers.split(",") if name
    }
    small = datasets.small_maps()
    cell(
        [kriglet], small[1], small[1].frame(True), 1
    )  # Load compiled code before any clock starts.
    print("| Data | Columns | " + " | ".join(methods) + " |\n|---|---|" + "--:|" * len(methods))
    for data in [datasets.france(), *small, *datasets.large_maps()]:
        for with_more in (False, True)[
            : (1 + (data.more is not None)) * (arguments.data in data.name)
        ]:
            X = data.frame(with_more)
            cells = (cell(settings, data, X, arguments.folds) for settings in methods.values())
            print(f"| {data.name} | {X.shape[1]} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        logging.disable(logging.WARNING)
        main()
