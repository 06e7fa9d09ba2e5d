"""Merge the rows at each distinct location into one observation: their weighted mean.

The mean and the scatter about it are sufficient statistics, so a GP costs as much as its locations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Observations:
    """values = f(points) + an error of variance share · σ² + known, where σ² is one row's noise.

    points: (..., d). Every other array: (...).
    counts: the rows that each value averages. known: from the variances that the user stated.
    scatter: those rows' sum of squares about their mean, which tells of σ² alone.
    row_known: their mean known variance, so that scatter ~ (σ² + row_known) · χ²(counts − 1).
    """

    points: FloatArray
    values: FloatArray
    share: FloatArray
    known: FloatArray
    counts: FloatArray
    scatter: FloatArray
    row_known: FloatArray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: IntArray | slice) -> Self:
        """A subset; with an index of shape (B, m), a stack of subsets."""
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    def at(self, points: FloatArray) -> Self:
        """The same values in other coordinates."""
        return replace(self, points=points)

    def standardised(self, origin: FloatArray, lengths: Sequence[float], mean: float) -> Self:
        """As a zero-mean GP with unit lengths takes them: (x − origin) / lengths, and y − mean."""
        return replace(self, points=(self.points - origin) / lengths, values=self.values - mean)

    def error_variance(self, noise: FloatArray | float) -> FloatArray:
        """The variance of each value about f, if one row's is `noise`."""
        return self.share * noise + self.known

    def mean(self) -> float:
        """The mean of the rows."""
        first = self.values.flat[0]  # A constant target stays exactly constant.
        return float(first + np.average(self.values - first, weights=1 / self.share))

    def variance(self) -> float:
        """The variance of the rows."""
        squares = (self.values - self.mean()) ** 2 / self.share + self.scatter
        return float(squares.sum() / (1 / self.share).sum())


def merge_rows(
    points: FloatArray,
    values: FloatArray,
    known: FloatArray | None = None,
    precisions: FloatArray | None = None,
    copies: FloatArray | None = None,
) -> tuple[Observations, IntArray]:
    """Rows (n, d), (n,) as observations, and the observation that each row went into.

    The result is sorted, so that it does not depend on the order of the rows. Averaging the rows
    at a location leaves the posterior as it was, if their `known` variances are equal. If not,
    the weights rest on an estimate of σ², and the variance stated for the average is still true.

    precisions: a row's noise is σ² over this. copies: how many rows are one and the same reading.
    """
    known = np.zeros(len(values)) if known is None else known
    order = sorted_rows(points, values, known)
    points, values, known = points[order] + 0.0, values[order], known[order]
    is_first = starts_location(points)
    group = np.cumsum(is_first) - 1

    def total(terms: FloatArray) -> FloatArray:
        return np.bincount(group, terms).astype(float)

    precisions = np.ones(len(values)) if precisions is None else precisions[order]
    copies = np.ones(len(values)) if copies is None else copies[order]
    counts, offsets = np.round(total(1 / copies)), values - values[is_first][group]
    weights = precisions / total(precisions)[group]  # of each row, in its location's mean
    scatter = total(precisions * (offsets - total(weights * offsets)[group]) ** 2) * (counts > 1)
    row_known, share = total(weights * known), 1 / total(precisions)
    if known.any() and (repeated := counts > 1).any():  # Estimate σ², and weigh by 1/variance.
        excess = np.median(scatter[repeated] / (counts[repeated] - 1) - row_known[repeated])
        weights = precisions / (known + max(excess, 1e-3 * known[known > 0].min()))
        weights /= total(weights)[group]
        share = total(weights**2 / precisions)
    means, known = values[is_first] + total(weights * offsets), total(weights**2 * known * copies)
    merged = Observations(points[is_first], means, share, known, counts, scatter, row_known)
    location = np.empty(len(order), np.int64)
    location[order] = group
    return merged, location


def starts_location(points: FloatArray) -> BoolArray:
    """Which of the sorted points (n, d) differ from the one before. The first does."""
    return np.append(True, (points[1:] != points[:-1]).any(axis=1))


def sorted_rows(points: FloatArray, values: FloatArray, known: FloatArray) -> IntArray:
    """The lexicographic order. Only rows that tie on the first input need the slow sort."""
    order = np.argsort(points[:, 0])
    same = np.diff(points[order, 0]) == 0
    tied = np.append(same, False) | np.append(False, same)
    rows = order[tied]
    order[tied] = rows[np.lexsort((known[rows], values[rows], *points[rows].T[::-1]))]
    return order
