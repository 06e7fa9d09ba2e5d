"""One problem of a `Stack` behind a plain interface, for tests to hold against other solvers."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pytest

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.fitting import KernelFit, first_guess, maximise_likelihood, spread_of
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.gp.observations import Observations, merge_rows
from kriglet.trainer.gp.stack import Stack, StackParameters


class ExactGP:
    """f ~ GP(mean, kernel), given values = f(points) + errors of variance `noise`.

    points: (n, d). values: (n,). noise: one variance, or one for each row.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: FloatArray,
        values: FloatArray,
        noise: FloatArray | float,
        mean: float = 0.0,
    ) -> None:
        self.kernel, self.points, self.noise, self.mean = kernel, points, noise, mean
        ones, centred = np.ones((1, len(points))), np.asarray(values, float) - mean
        data = Observations(
            self._scaled(points)[None], centred[None], ones, noise * ones, ones, 0 * ones, 0 * ones
        )
        self._stack = Stack(StackParameters.of(kernel, 0.0), data)

    @classmethod
    def fit(
        cls,
        points: FloatArray,
        values: FloatArray,
        shapes: Sequence[str] = ("matern52",),
        *,
        known: FloatArray | None = None,
        isotropic: bool = False,
    ) -> Self:
        """The GP about the values' mean, with the kernel and noise of `fit_kernel`."""
        kernel, noise, _ = fit_kernel(points, values, shapes, known=known, isotropic=isotropic)
        errors = noise if known is None else noise + known
        return cls(kernel, points, values, errors, float(np.mean(values)))

    @property
    def alpha(self) -> FloatArray:
        """(K + diag(noise))⁻¹ (values − mean)."""
        return self._stack.alpha[0]

    @property
    def log_likelihood(self) -> float:
        """log N(values | mean, K + diag(noise))."""
        terms = np.log(np.diag(self._stack.whitener[0])) - 0.5 * self._stack.whitened[0] ** 2
        return float(terms.sum() - 0.5 * len(terms) * np.log(2 * np.pi))

    def predict(self, queries: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of f, without noise, at queries (q, d)."""
        mean, variance = self._stack.predict(self._scaled(queries), np.array([0, len(queries)]))
        return self.mean + mean, variance

    def covariance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """k(a, b) − k(a, X) (K + diag(noise))⁻¹ k(X, b), of shape (len(a), len(b))."""
        left, right = (self._stack.whitener[0].T @ self.kernel(self.points, x) for x in (a, b))
        return self.kernel(a, b) - left.T @ right

    def leave_one_out(self) -> tuple[FloatArray, FloatArray]:
        """Each value minus its prediction from the others, and the variance of f there."""
        residual, variance = self._stack.leave_one_out()
        return residual[0], variance[0]

    def _scaled(self, points: FloatArray) -> FloatArray:
        return (points - self.points[0]) / self.kernel.lengths


def fit_kernel(
    points: FloatArray,
    values: FloatArray,
    shapes: Sequence[str] = ("matern52",),
    *,
    known: FloatArray | None = None,
    mean: float | None = None,
    isotropic: bool = False,
) -> KernelFit:
    """The most likely sum of `shapes`, and noise, for rows (n, d), (n,).

    known: (n,) each row's variance on top of the fitted noise.
    mean: the prior mean. The default is the values' own.
    isotropic: one length for all inputs, as suits coordinates in metres.
    """
    data, _ = merge_rows(np.asarray(points, float), np.asarray(values, float), known)
    mean = data.mean() if mean is None else mean
    inputs = range(data.points.shape[1])
    groups = [list(inputs)] if isotropic else [[axis] for axis in inputs]
    lengths = spread_of(data.points, groups)
    starts = [first_guess(data, shapes, lengths, mean, reach) for reach in (1.0, 5.0)]
    fits = [maximise_likelihood(data, start, mean, groups=groups) for start in starts]
    return max(fits, key=lambda fit: fit.log_likelihood)


@pytest.fixture(scope="session")
def exact_gp():
    return ExactGP


@pytest.fixture(scope="session", name="fit_kernel")
def _fit_kernel():
    return fit_kernel
