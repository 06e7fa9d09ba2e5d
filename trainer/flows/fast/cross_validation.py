"""Held-out log densities of each frame under each traffic pattern, and the variances to match.

A frame is an interval's n readings of velocity, and a pattern is a regression of velocity on
position (`BasisFields`). Each reading is scored by fits without its vehicle and those that passed
with it. Otherwise a pattern could hold on to frames by overfitting the vehicles in them.
"""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.fast.fields import LEAST_SIGNAL, MOST_SIGNAL, BasisFields
from kriglet.trainer.flows.fast.noise import PRIOR_COUNTS, NoiseMap, robust_terms
from kriglet.trainer.flows.filtering import FREEDOMS, best_freedom, log_student
from kriglet.trainer.flows.frames import Frames

_CHUNK = 8192  # readings at a time
FOLDS = 4  # Each costs a posterior for every pattern.
_CELLS_PER_LENGTH, _MOST_CELLS = 6.0, 40_000  # to a kernel length, at least; in all, for memory


class CrossValidator:
    """Scores frames by cross-validation. Each `evidence` refits `fields` and Student's ν too."""

    def __init__(self, frames: Frames, fields: BasisFields, fixed_noise: bool) -> None:
        self.fields, self.freedom, self.frames = fields, FREEDOMS[-1], frames
        self._fixed_noise = fixed_noise
        self._least_noise = fields.noise * (fields.shared + fields.own) / MOST_SIGNAL
        self._y = fields.values(frames.velocities)
        squares = self._y**2 / (fields.noise * (1 + fields.shared + fields.own))
        self._weights = robust_terms(squares, fields.full_weight)[0]
        self._cells = Cells(frames, fields)

    def evidence(self, labels: IntArray) -> FloatArray:
        """(t, k) each frame's held-out log density under each pattern that `labels` define."""
        pattern, cell = np.repeat(labels, self.frames.sizes), self._cells.index
        means, variances = self._cross_fit(pattern)
        errors = (self._y - means[cell, pattern]) / np.sqrt(variances[cell, pattern])[:, None]
        self._fit_variances(errors)
        predictive = self._fit_scatter(pattern, errors) * variances[..., None]
        totals = []
        for k in range(means.shape[1]):
            mean, variance = means[:, k].take(cell, axis=0), predictive[:, k].take(cell, axis=0)
            totals.append(self.frames.totals(log_student(self._y - mean, variance, self.freedom)))
        return np.column_stack(totals)

    def exact_fields(self, labels: IntArray) -> BasisFields:
        """`fields` from the readings' own positions, in place of their cells'."""
        fields, pattern = self.fields, np.repeat(labels, self.frames.sizes)
        grams, moments = np.zeros_like(fields.grams), np.zeros_like(fields.moments)
        for k in range(len(grams)):
            mine = np.flatnonzero(pattern == k)
            for rows in np.array_split(mine, -(-len(mine) // _CHUNK)):
                root = np.sqrt(self._weights[rows])[:, None]
                features = fields.basis(self.frames.positions[rows]) * root
                grams[k] += features.T @ features
                moments[k] += features.T @ (self._y[rows] * root)
        return replace(fields, grams=grams, moments=moments)

    def _cross_fit(self, pattern: IntArray) -> tuple[FloatArray, FloatArray]:
        """At each cell, from the other folds: the means (cells, k, 2), and a reading's variances
        over the noise (cells, k)."""
        grams, moments = self._cells.normal_equations(pattern, self._weights, self._y)
        whole = self.fields = replace(self.fields, grams=grams.sum(0), moments=moments.sum(0))
        tables = []
        for gram, moment, features in zip(grams, moments, self._cells.features, strict=True):
            others = replace(whole, grams=whole.grams - gram, moments=whole.moments - moment)
            tables.append(others.at(features, slice(len(whole))))
        means, variances = (np.concatenate(table) for table in zip(*tables, strict=True))
        return means, 1 + variances

    def _fit_variances(self, errors: FloatArray) -> None:
        """Re-estimate the noise, the design effect and `own`, the prior variance of a pattern's
        weights wₖ about the common ones g, from (n, 2) held-out errors."""
        fields, noise = self.fields, self.fields.noise
        self._weights, terms = robust_terms(errors**2 / noise, fields.full_weight)
        if not self._fixed_noise:
            noise = np.maximum(noise * terms[:, 1:].mean(axis=0), self._least_noise)

        # The design effect: the variance of the summed errors of one vehicle at one place, over
        # what it would be if they were independent.
        scaled = errors * self._weights[:, None] / np.sqrt(noise)
        together = sum((np.bincount(self._cells.passage, along) ** 2).sum() for along in scaled.T)
        design_effect = max(together / max((scaled**2).sum(), 1e-300), 1.0)

        # MacKay's update: own = Σ |wₖ − g|² / noise, over the effective number of parameters.
        change = float(np.mean(fields.noise / noise))
        own = fields.own * change
        if len(fields) > 1:
            weights, covariances = fields.posterior
            effective = np.vdot(fields.grams, covariances[:-1]) / fields.design_effect
            effective -= len(fields.basis) - np.trace(covariances[-1]) / fields.shared
            own = ((weights[:-1] - weights[-1]) ** 2 / noise).sum() / (2 * max(effective, 1))
        shared, own = np.clip([fields.shared * change, own], LEAST_SIGNAL, MOST_SIGNAL).tolist()
        self.fields = replace(
            fields, noise=noise, shared=shared, own=own, design_effect=design_effect
        )

    def _fit_scatter(self, pattern: IntArray, errors: FloatArray) -> FloatArray:
        """Choose the noise map's prior count and ν by held-out likelihood.

        Returns the noise at each cell from the other folds, (cells, k, 2).
        """
        fields, cells = self.fields, self._cells
        terms = robust_terms(errors**2 / fields.noise, fields.full_weight)[1]
        sums = cells.nearby(pattern, terms) / fields.design_effect
        total = sums.sum(axis=0)
        near = np.concatenate(
            [NoiseMap(total - s).near(n) for s, n in zip(sums, cells.locality, strict=True)]
        )

        def tried(prior_count: float) -> tuple[float, int, NoiseMap, FloatArray]:
            scatter = NoiseMap(total, prior_count)
            table = fields.noise * scatter.shrunk(near)[:, :-1]
            freedom = FREEDOMS if np.isfinite(fields.full_weight) else FREEDOMS[-1:]
            return *best_freedom(errors, table[cells.index, pattern], freedom), scatter, table

        fits = map(tried, PRIOR_COUNTS[-1:] if self._fixed_noise else PRIOR_COUNTS)
        _, self.freedom, scatter, table = max(fits, key=lambda fit: fit[0])
        self.fields = replace(fields, scatter=scatter)
        return table


class Cells:
    """Readings binned by fold and by grid cell, so that the basis Φ is evaluated once a cell.

    index: (n,) each reading's cell. A cell belongs to one fold, and cells are in fold order.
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
            fineness *= 0.7  # about halves the number of cells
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
    median_length = np.median(lengths)
    if 1 < median_length <= len(frames) / (2 * FOLDS):
        return (middles // median_length).astype(np.int64)[tracks] % FOLDS
    return (tracks if len(lengths) >= FOLDS else np.arange(len(tracks))) % FOLDS


def _distinct(first: FloatArray | IntArray, second: FloatArray | IntArray) -> IntArray:
    """(n,) numbers from 0 for the distinct pairs of integer parts. Neither may be negative."""
    rows, columns = (np.minimum(part, 2**30).astype(np.int64) for part in (first, second))
    return np.unique(rows * (columns.max() + 1) + columns, return_inverse=True)[1]
