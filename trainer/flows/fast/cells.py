"""Sufficient statistics for cross-validating a regression of velocity on basis functions Φ.

Vehicles' readings are binned by fold and by grid cell, so that Φ is evaluated once for each cell.
Shapes use n readings, k patterns (a regression each) and m functions.
"""

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.fast.fields import BasisFields
from kriglet.trainer.flows.frames import Frames

FOLDS = 4  # Each costs a posterior for every pattern.
_CELLS_PER_LENGTH, _MOST_CELLS = 6.0, 40_000  # to a kernel length, at least; in all, for memory


class Cells:
    """index: (n,) each reading's cell. A cell belongs to one fold, and cells are in fold order.
    features, locality: for each fold, those of the basis at its cells, (cells, m).
    passage: (n,) a number for each pair of a vehicle and a square two kernel lengths wide.
    """

    def __init__(self, frames: Frames, fields: BasisFields) -> None:
        tracks = np.unique(frames.tracks, return_inverse=True)[1]
        scaled = (frames.positions - frames.positions.min(axis=0)) / fields.kernel.lengths
        self.passage = _distinct(_distinct(*(scaled / 2).T), tracks)
        fold = _folds(frames, tracks)
        # Where the noise is small, so must be the change of a field across a cell.
        fineness = _CELLS_PER_LENGTH * max(np.sqrt(fields.shared + fields.own) / 2, 1)
        while (index := _distinct(fold, _distinct(*(scaled * fineness).T))).max() >= _MOST_CELLS:
            fineness *= 0.7
        self.index, counts = index, np.bincount(index)
        middles = np.column_stack([np.bincount(index, x) / counts for x in frames.positions.T])
        self._cuts = np.flatnonzero(np.diff(np.bincount(index, fold) / counts)) + 1
        self.features = np.split(fields.basis(middles), self._cuts)
        self.locality = np.split(fields.basis.locality(middles), self._cuts)

    def normal_equations(
        self, pattern: IntArray, weights: FloatArray, y: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """ΦᵀWΦ, (folds, k, m, m), and ΦᵀWy, (folds, k, m, 2), from each reading's pattern."""
        totals = self._totals(pattern, np.column_stack([weights, y * weights[:, None]]))
        grams, moments = [], []
        for features, total in zip(self.features, totals, strict=True):
            roots = (features[w > 0] * np.sqrt(w[w > 0])[:, None] for w in total[..., 0])
            grams.append([root.T @ root for root in roots])
            moments.append(features.T @ total[..., 1:])
        return np.array(grams), np.array(moments)

    def nearby(self, pattern: IntArray, values: FloatArray) -> FloatArray:
        """(folds, k, m, c) sums of (n, c) values, shared out among the basis's centres."""
        totals = self._totals(pattern, values)
        return np.array([near.T @ total for near, total in zip(self.locality, totals, strict=True)])

    def _totals(self, pattern: IntArray, values: FloatArray) -> list[FloatArray]:
        """For each fold, (k, cells, c) sums of (n, c) values."""
        k, cells = pattern.max() + 1, self.index.max() + 1
        key = pattern * cells + self.index
        sums = np.column_stack([np.bincount(key, column, k * cells) for column in values.T])
        return np.split(sums.reshape(k, cells, -1), self._cuts, axis=1)


def _folds(frames: Frames, tracks: IntArray) -> IntArray:
    """(n,) folds that keep together each track, and tracks that pass at about the same time."""
    lengths = np.bincount(tracks)
    middles = np.bincount(tracks, frames.frame_of_reading) / lengths
    usual = np.median(lengths)
    if 1 < usual <= len(frames) / (2 * FOLDS):
        return (middles // usual).astype(np.int64)[tracks] % FOLDS
    return (tracks if len(lengths) >= FOLDS else np.arange(len(tracks))) % FOLDS


def _distinct(first: FloatArray | IntArray, second: FloatArray | IntArray) -> IntArray:
    """(n,) numbers from 0 for the distinct pairs of integer parts. Neither may be negative."""
    rows, columns = (np.minimum(part, 2**30).astype(np.int64) for part in (first, second))
    return np.unique(rows * (columns.max() + 1) + columns, return_inverse=True)[1]
