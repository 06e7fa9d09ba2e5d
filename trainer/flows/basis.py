"""A fixed set of functions that spans a kernel where the traffic is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.kernels import Kernel

MAX_FUNCTIONS = 256
_CANDIDATES, _JITTER, _FAINT = 3000, 1e-8, 1e-20


@dataclass(frozen=True)
class Basis:
    """φ(x) = L⁻¹ k(centres, x), with LLᵀ = k(centres, centres), so that φ(a)·φ(b) ≈ k(a, b)."""

    kernel: Kernel
    centres: FloatArray

    @classmethod
    def covering(
        cls, kernel: Kernel, positions: FloatArray, tolerance: float, random: np.random.Generator
    ) -> Self:
        """Add centres until the mean of 1 − |φ|² is under `tolerance`.

        Each is drawn in proportion to the variance left at it: a randomly pivoted Cholesky
        factorisation, which follows the traffic and is not drawn to stray positions.
        """
        points = positions[random.permutation(len(positions))[:_CANDIDATES]]
        factor, left = np.empty((MAX_FUNCTIONS, len(points))), np.ones(len(points))
        chosen: list[int] = []
        while len(chosen) < MAX_FUNCTIONS and (not chosen or left.mean() > tolerance):
            m, odds = len(chosen), np.cumsum(left**2)
            pivot = int(np.searchsorted(odds, random.random() * odds[-1]))
            row = kernel(points[[pivot]], points)[0] + _FAINT - factor[:m, pivot] @ factor[:m]
            factor[m] = row / np.sqrt(left[pivot] + _JITTER)
            left = np.maximum(left - factor[m] ** 2, 0)
            chosen.append(pivot)
        return cls(kernel, points[chosen])

    def __len__(self) -> int:
        return len(self.centres)

    def __call__(self, positions: FloatArray) -> FloatArray:
        """(n, m) features."""
        return self._correlations(positions) @ self._whitening

    def nearness(self, positions: FloatArray) -> FloatArray:
        """(n, m) each position's shares among the centres near it. They fade far from all."""
        closeness = self._correlations(positions) ** 4
        return closeness / (closeness.sum(axis=1, keepdims=True) + 1e-3)

    def _correlations(self, positions: FloatArray) -> FloatArray:
        """Never quite 0, because products of denormal numbers are a hundred times as slow."""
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
