"""Exact scalar GP regression of mean zero, updated with one batch of readings (a frame) at a time.

"The paper" is Chakraborty, Guha, Lei and Nguyen (arXiv:2102.07695). `add` replaces arrays and never
writes into them, so a shallow copy is independent.
"""

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.kernels import Kernel


class GrowingProcess:
    """A GP on readings anywhere, whose Cholesky factor grows by a block for each frame.

    With LLᵀ = K + σ²I and V = L⁻¹K*, a frame adds the rows [Vᵀ, L*] to L, where
    L*L*ᵀ = K** + σ²I − VᵀV is the Schur complement of the paper's block inverse.
    """

    def __init__(self, kernel: Kernel, variance: float, noise: float) -> None:
        self._kernel, self._variance, self._noise = kernel, variance, noise
        self._points, self._whitened = np.zeros((0, 2)), np.zeros(0)
        self._rows: tuple[tuple[FloatArray, FloatArray], ...] = ()  # each frame's Vᵀ and L*⁻¹
        self._asked: tuple[FloatArray, FloatArray] | None = None  # the last positions, and their V

    def marginal(self, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The means and variances, each (n,)."""
        v = self._projected(positions)
        return v.T @ self._whitened, np.maximum(self._variance - (v**2).sum(axis=0), 0)

    def joint(self, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The means (n,) and covariances (n, n)."""
        if self._asked is None or self._asked[0] is not positions:
            self._asked = positions, self._projected(positions)
        v = self._asked[1]
        return v.T @ self._whitened, self._variance * self._kernel(positions, positions) - v.T @ v

    def add(self, positions: FloatArray, values: FloatArray) -> None:
        mean, covariance = self.joint(positions)
        assert self._asked is not None
        identity = np.eye(len(values))
        corner = scipy.linalg.cholesky(covariance + self._noise * identity, lower=True)
        inverse = scipy.linalg.solve_triangular(corner, identity, lower=True)
        self._rows, self._asked = (*self._rows, (self._asked[1].T, inverse)), None
        self._whitened = np.append(self._whitened, inverse @ (values - mean))
        self._points = np.vstack([self._points, positions])

    def _projected(self, positions: FloatArray) -> FloatArray:
        """V, by forward substitution a frame at a time."""
        v = self._variance * self._kernel(self._points, positions)
        for left, inverse in self._rows:
            size, done = left.shape
            v[done : done + size] = inverse @ (v[done : done + size] - left @ v[:done])
        return v


class SpectralProcess:
    """Readings at the same sites in every frame: the paper's lemma C.2.

    With K = UΛUᵀ, and c frames whose values sum to s, the mean is K*ᵀU (cΛ + σ²)⁻¹ Uᵀs and the
    covariance is K** − c · K*ᵀU (cΛ + σ²)⁻¹ UᵀK*. Nothing grows, and nothing is inverted.
    """

    def __init__(self, kernel: Kernel, variance: float, noise: float, sites: FloatArray) -> None:
        self._kernel, self._variance, self._noise, self._sites = kernel, variance, noise, sites
        values, self._vectors = np.linalg.eigh(kernel(sites, sites))
        self._values, self._count, self._total = np.maximum(values, 0), 0, np.zeros(len(sites))

    def marginal(self, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The means and variances, each (n,)."""
        cross = self._variance * self._kernel(positions, self._sites) @ self._vectors
        explained = self._count * cross**2 @ self._gains
        return cross @ (self._gains * self._total), np.maximum(self._variance - explained, 0)

    def joint(self, _sites: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The means (n,) and covariances (n, n) at the sites, where K* = K** = K."""
        scaled = self._vectors * (self._variance * self._values * self._gains)
        return scaled @ self._total, self._noise * scaled @ self._vectors.T

    def add(self, _sites: FloatArray, values: FloatArray) -> None:
        self._count, self._total = self._count + 1, self._total + values @ self._vectors

    @property
    def _gains(self) -> FloatArray:
        return 1 / (self._count * self._variance * self._values + self._noise)
