"""The default tree's jumps at leaf borders, and its error beside an exact GP's on smooth data."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from datasets import Dataset, friedman, large_maps
from markdown_table import print_table
from scipy.optimize import minimize
from scipy.spatial import KDTree
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.scores import coverage, rmse
from kriglet.trainer.tree import GaussianModelTree

ROWS = 2000
FIRST_ROWS, POLISHING_STEPS = 500, 12  # From scratch on all rows, scikit-learn takes minutes.


def _waves(x: FloatArray) -> FloatArray:
    return np.sin(6 * x[:, 0]) * np.cos(5 * x[:, 1])


def _ridges(x: FloatArray) -> FloatArray:
    return np.sin(40 * x[:, 0]) + x[:, 1]


def _all_eight(x: FloatArray) -> FloatArray:
    return np.sin(3 * x).sum(axis=1) + 2 * x[:, 0] * x[:, 7]


# The function, the noise's standard deviation, and good lengths for scikit-learn to start from.
CASES: dict[str, tuple[Callable[[FloatArray], FloatArray], float, list[float]]] = {
    "smooth": (_waves, 0.2, [0.3, 0.3]),
    "low noise": (_waves, 0.001, [0.4, 0.4]),
    "anisotropic": (_ridges, 0.05, [0.07, 5.0]),
    "8 inputs, 5 matter": (friedman, 0.5, [1.5] * 3 + [10.0] * 2 + [100.0] * 3),
    "8 inputs, all matter": (_all_eight, 0.05, [1.5] * 8),
}


def jumps(data: Dataset) -> FloatArray:
    """|Δ mean| / std across borders, found by bisection between neighbours in different leaves."""
    model = GaussianModelTree().fit(data.X, data.y)
    points, random = model.locations().points, np.random.default_rng(0)
    a = points[random.integers(len(points), size=20_000)]
    b = points[KDTree(points).query(a, 6)[1][np.arange(len(a)), random.integers(1, 6, len(a))]]
    apart = model.regions(a) != model.regions(b)
    a, b = a[apart], b[apart]
    side = model.regions(a)
    for _ in range(30):
        middle = (a + b) / 2
        same = (model.regions(middle) == side)[:, None]
        a, b = np.where(same, middle, a), np.where(same, b, middle)
    mean, std = model.predict(a, return_std=True)
    return np.abs(mean - model.predict(b)) / std


def exact_gp(X: FloatArray, y: FloatArray, lengths: list[float]) -> GaussianProcessRegressor:
    """scikit-learn's GP. Its kernel is fitted to the first rows, then for a few steps to all."""

    def briefly(loss: Any, theta: FloatArray, bounds: FloatArray) -> tuple[FloatArray, float]:
        best = minimize(loss, theta, jac=True, bounds=bounds, options={"maxfun": POLISHING_STEPS})
        return best.x, best.fun

    start = ConstantKernel() * RBF(lengths) + WhiteKernel(0.01, (1e-9, 1e2))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        rough = GaussianProcessRegressor(start, normalize_y=True).fit(
            X[:FIRST_ROWS], y[:FIRST_ROWS]
        )
        return GaussianProcessRegressor(rough.kernel_, optimizer=briefly, normalize_y=True).fit(
            X, y
        )


def seam_rows() -> Iterator[list[str]]:
    for data in large_maps():
        jump = jumps(data)
        yield [data.name, f"{len(jump):,}", *(f"{q:.1%}" for q in np.percentile(jump, [50, 95]))]


def smooth_rows() -> Iterator[list[str]]:
    for name, (function, noise, lengths) in CASES.items():
        random = np.random.default_rng(0)
        X, queries = random.random((2, ROWS, len(lengths)))
        y, fresh = (function(x) + noise * random.normal(size=ROWS) for x in (X, queries))
        started = time.perf_counter()
        tree = GaussianModelTree().fit(X, y)
        seconds = time.perf_counter() - started
        mean, std = tree.predict(queries, return_std=True)
        exact = exact_gp(X, y, lengths).predict(queries)
        ours, theirs = rmse(function(queries), mean), rmse(function(queries), exact)
        errors = f"{theirs:.3g}", f"{ours:.3g}", f"{ours / theirs:.2f}"
        covered, size = coverage(fresh, mean, std), tree.summary()["points_per_leaf"]
        yield [name, *errors, f"{covered:.1%}", f"{size:,}", f"{seconds:.1f}"]


if __name__ == "__main__":
    print_table(["Data", "Borders sampled", "Median jump", "95th percentile"], seam_rows())
    header = ["Function", "Exact GP", "Tree", "Ratio", "Coverage", "Points a leaf", "Fit, s"]
    print_table(header, smooth_rows())
