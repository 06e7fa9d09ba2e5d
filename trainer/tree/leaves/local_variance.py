"""Heteroscedastic variance: scale a local GP's (leaf's) variances by nearby held-out errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.observations import Observations

NEIGHBOURS = 20  # A variance from so many errors is good to about a third: √(2 / 20).
_PRIOR_ROWS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)  # the grid that is searched
_SAMPLE = 4000  # locations on which it is searched
_WORTHWHILE = 10.0  # the log density that the sample must gain, well past what chance gives
_QUERIES_AT_ONCE = 1 << 14  # bounds memory


@dataclass(frozen=True)
class LocalVariance:
    """A factor on variances, from the leave-one-out errors of the 20 nearest locations.

        factor(x) = (Σ wⱼ χ²ⱼ + prior_rows · leaf(x)) / (Σ wⱼ countsⱼ + prior_rows)

    leaf(x) is the factor of x's whole leaf. With r the distance, wⱼ = 1 − rⱼ/r₂₁ reaches zero as
    a location leaves the 20, so it adds no jump.
    chi_squared: (n,) each location's squared errors over their predicted variance, summed.
    stretch: (d,) multiplies the points for this purpose. The noise may change along an input
        that the mean ignores, and that the kernel has therefore squashed.
    """

    points: FloatArray
    chi_squared: FloatArray
    counts: FloatArray
    prior_rows: float
    stretch: FloatArray

    @classmethod
    def fit(
        cls, data: Observations, chi_squared: FloatArray, leaf: FloatArray, spread: FloatArray
    ) -> Self | None:
        """Choose `prior_rows` and `stretch` by likelihood; None if the `leaf` factors suffice.

        spread: (d,) the points' deviations. If they differ threefold, dividing by them is tried.
        """
        if len(data) < 2 * NEIGHBOURS:
            return None
        points, counts = data.points, data.counts
        chi_squared = chi_squared.astype(np.float32).astype(float)  # As it is stored.
        some = slice(None, None, 1 + len(points) // _SAMPLE)

        def loss(factor: FloatArray) -> float:
            return 0.5 * float((chi_squared[some] / counts[some] / factor + np.log(factor)).sum())

        best, least = None, loss(leaf[some]) - _WORTHWHILE
        is_squashed = spread.max() > 3 * spread.min()
        for stretch in [np.ones(len(spread)), *([1 / spread] if is_squashed else [])]:
            trial = cls(points, chi_squared, counts, 0.0, stretch)
            total, rows = trial._sums(points[some], leave_out=True, jobs=1)
            for prior in _PRIOR_ROWS:
                if (value := loss((total + prior * leaf[some]) / (rows + prior))) < least:
                    best, least = replace(trial, prior_rows=prior), value
        return best

    def factor(
        self, queries: FloatArray, leaf: FloatArray, *, leave_out: bool = False, jobs: int = 1
    ) -> FloatArray:
        """factor(x) at the queries. With `leave_out` they are training points, each left out."""
        total, rows = self._sums(queries, leave_out, jobs)
        return (total + self.prior_rows * leaf) / (rows + self.prior_rows)

    def to_record(self) -> Record:
        values = {"prior_rows": self.prior_rows, "stretch": self.stretch.tolist()}
        return Record(values, {"surprise": self.chi_squared.astype(np.float32)})

    @classmethod
    def from_record(cls, record: Record, points: FloatArray, counts: FloatArray) -> Self:
        chi_squared, prior = record.floats("surprise", len(points)), record.values["prior_rows"]
        stretch = np.array(record.values.get("stretch", [1] * points.shape[1]), float)
        require(stretch.shape == points.shape[1:], len(points) >= 2 * NEIGHBOURS)
        require(chi_squared.min() >= 0, 0 < prior < np.inf, *(0 <= s < np.inf for s in stretch))
        return cls(points, chi_squared, counts, float(prior), stretch)

    def _sums(self, queries: FloatArray, leave_out: bool, jobs: int) -> FloatArray:
        """(2, q) Σ wⱼ χ²ⱼ and Σ wⱼ countsⱼ, over each query's nearest locations."""
        sums, jobs = np.empty((2, len(queries))), jobs if len(queries) > 1000 else 1
        ranks = np.arange(1, NEIGHBOURS + 2) + leave_out  # A location's nearest is itself.
        for first in range(0, len(queries), _QUERIES_AT_ONCE):
            some = slice(first, first + _QUERIES_AT_ONCE)
            distance, near = self._tree.query(queries[some] * self.stretch, ranks, workers=jobs)
            weights = 1 - distance / (distance[:, -1:] + 1e-300)
            for total, values in zip(sums, (self.chi_squared, self.counts), strict=True):
                total[some] = np.einsum("ij,ij->i", weights, values[near])
        return sums

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.points * self.stretch, leafsize=24, balanced_tree=False)
