"""scikit-learn's Gaussian processes to convert: each kind of kernel, with 1 to 8 inputs."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import datasets
import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from kriglet.trainer.core.arrays import FloatArray

ROWS, HELD_OUT, NOISE = 500, 2000, 0.1
FOLDS = {"Meuse": 5, "energy": 2}  # of five; a fit to energy is slow


class Case(NamedTuple):
    """A fitted model, and rows that it has not seen."""

    model: Any
    queries: FloatArray
    truth: FloatArray


def smooth(u: FloatArray) -> FloatArray:
    """Waves along every input, each shallower than the last, and products of neighbours."""
    ranks = 1 + np.arange(u.shape[1])
    waves = np.sin(2 * np.pi * u / np.sqrt(ranks) + ranks) / np.sqrt(ranks)
    return waves.sum(axis=1) + (u * np.roll(u, 1, axis=1)).sum(axis=1)


def seasons(u: FloatArray) -> FloatArray:
    """Twelve cycles that grow, on a slope."""
    phase = 24 * np.pi * u[:, 0]
    return (1 + u[:, 0] / 2) * (np.sin(phase) + 0.4 * np.cos(2 * phase)) + 2 * u[:, 0]


def cycles(u: FloatArray) -> FloatArray:
    return np.sin(24 * np.pi * u[:, 0]) + 0.4 * np.cos(48 * np.pi * u[:, 0])


def _periodic() -> Any:
    return ExpSineSquared(1.0, 1 / 12, periodicity_bounds="fixed")


# A kernel for d inputs. ExpSineSquared is a valid kernel for one input only.
KERNELS: dict[str, Callable[[int], Any]] = {
    "RBF": lambda d: RBF(np.ones(d)),
    "Matérn 1/2": lambda d: Matern(np.ones(d), nu=0.5),
    "Matérn 3/2": lambda d: Matern(np.ones(d), nu=1.5),
    "Matérn 5/2": lambda d: Matern(np.ones(d), nu=2.5),
    "rational quadratic": lambda d: RationalQuadratic(),
    "dot product²": lambda d: DotProduct() ** 2,
    "RBF + dot product": lambda d: RBF(np.ones(d)) + ConstantKernel() * DotProduct(),
    "Matérn 3/2 × dot product": lambda d: Matern(nu=1.5) * DotProduct(),
}
PERIODIC = {
    "periodic": (cycles, _periodic),
    "periodic × RBF + dot product": (seasons, lambda: _periodic() * RBF() + DotProduct()),
}


def _regressor(kernel: Any) -> GaussianProcessRegressor:
    return GaussianProcessRegressor(ConstantKernel() * kernel + WhiteKernel(0.1), normalize_y=True)


def simulated(function: Callable[[FloatArray], FloatArray], inputs: int, kernel: Any) -> Case:
    random = np.random.default_rng(inputs)
    u = random.random((ROWS + HELD_OUT, inputs))
    y = function(u) + random.normal(0, NOISE, len(u))
    with warnings.catch_warnings(action="ignore"):
        return Case(_regressor(kernel).fit(u[:ROWS], y[:ROWS]), u[ROWS:], y[ROWS:])


def real(name: str, kernel: str, fold: int) -> Case:
    """A GP behind a StandardScaler, fitted to one fold of Meuse or energy."""
    data = datasets.uci(name) if name == "energy" else datasets.meuse()
    train, test = list(data.folds())[fold]
    model = make_pipeline(StandardScaler(), _regressor(KERNELS[kernel](data.X.shape[1])))
    with warnings.catch_warnings(action="ignore"):
        return Case(model.fit(data.X[train], data.y[train]), data.X[test], data.y[test])


def cases() -> dict[tuple[str, str], list[Callable[[], Case]]]:
    """(kernel, data) -> for each fold, a function that fits its model."""
    found: dict[tuple[str, str], list[Callable[[], Case]]] = {}
    for name, kernel in KERNELS.items():
        for inputs in (1, 2, 4, 8):
            found[name, str(inputs)] = [partial(simulated, smooth, inputs, kernel(inputs))]
        for data, folds in FOLDS.items():
            found[name, data] = [partial(real, data, name, fold) for fold in range(folds)]
    for name, (function, periodic) in PERIODIC.items():
        found[name, "1"] = [partial(simulated, function, 1, periodic())]
    return found
