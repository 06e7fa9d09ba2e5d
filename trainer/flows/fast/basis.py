"""A Nyström (inducing point) approximation of a kernel, accurate where the positions are dense."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.kernels import Kernel

MAX_FUNCTIONS = 256  # A frame's cost grows with the square of this.
_CANDIDATES, _JITTER = 3000, 1e-8  # positions that centres are chosen among; added to the diagonal
_FAINT = 1e-20  # the least correlation: products of denormal numbers are a hundred times as slow


@dataclass(frozen=True)
class NystromBasis:
    """φ(x) = L⁻¹ k(centres, x), with LLᵀ = k(centres, centres), so that φ(a)·φ(b) ≈ k(a, b)."""

    kernel: Kernel
    centres: FloatArray

    @classmethod
    def covering(
        cls, kernel: Kernel, positions: FloatArray, tolerance: float, random: np.random.Generator
    ) -> Self:
        """Add centres until the mean of 1 − |φ|² is under `tolerance`.

        Each is drawn in proportion to the square of its residual variance: a randomly pivoted
        Cholesky factorisation, which follows the traffic and is not drawn to stray positions.
        """
        points = positions[random.permutation(len(positions))[:_CANDIDATES]]
        factor, residual = np.empty((MAX_FUNCTIONS, len(points))), np.ones(len(points))
        chosen: list[int] = []
        while len(chosen) < MAX_FUNCTIONS and (not chosen or residual.mean() > tolerance):
            m, cumulative = len(chosen), np.cumsum(residual**2)
            pivot = int(np.searchsorted(cumulative, random.random() * cumulative[-1]))
            row = kernel(points[[pivot]], points)[0] + _FAINT - factor[:m, pivot] @ factor[:m]
            factor[m] = row / np.sqrt(residual[pivot] + _JITTER)
            residual = np.maximum(residual - factor[m] ** 2, 0)
            chosen.append(pivot)
        return cls(kernel, points[chosen])

    def __len__(self) -> int:
        return len(self.centres)

    def __call__(self, positions: FloatArray) -> FloatArray:
        """(n, m) features."""
        return self._correlations(positions) @ self._whitening

    def locality(self, positions: FloatArray) -> FloatArray:
        """(n, m) weights ∝ k(x, centre)⁴ for local means. They sum to 1, or to 0 far from all."""
        closeness = self._correlations(positions) ** 4
        return closeness / (closeness.sum(axis=1, keepdims=True) + 1e-3)

    def _correlations(self, positions: FloatArray) -> FloatArray:
        return np.maximum(self.kernel(positions, self.centres), _FAINT)

    @cached_property
    def _whitening(self) -> FloatArray:
        identity = np.eye(len(self))
        factor = scipy.linalg.cholesky(self._correlations(self.centres) + _JITTER * identity)
        return np.ascontiguousarray(scipy.linalg.solve_triangular(factor, identity))

    def to_record(self) -> Record:
        record = Record(arrays={"centres": self.centres})
        record.put("kernel", self.kernel.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(Kernel.from_record(record.part("kernel")), record.arrays["centres"])
