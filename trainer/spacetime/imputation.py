"""Fills gaps: estimates every known sensor at every step of the training record.

Each sensor's standardised residual from its weekly profile is regressed on its neighbours', which
gives a baseline. Then `interpolate` adds what its own readings to either side say. Where it has a
reading, the estimate is the precision-weighted mean of that and the reading.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.network.missing import column_means, count_seen
from kriglet.trainer.network.pooled.neighbours import Prior
from kriglet.trainer.network.stats import ridge
from kriglet.trainer.spacetime.interpolation import interpolate

_MIN_READINGS = 48  # A sensor with fewer is left to the GP.
_NEIGHBOURS, _CANDIDATES = 8, 24  # Forward selection picks the first from the second.
_PRIOR_READINGS = 30.0  # the weight of the kernel's correlation beside the sample's
_RIDGES = (1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 100.0)  # chosen among by cross-validation
_MAX_ROWS = 6000  # A longer record is thinned, for speed.


class _Filled(NamedTuple):
    """Each (steps, n): residuals with holes interpolated, their variance, the centred profile."""

    residuals: FloatArray
    variances: FloatArray
    curves: FloatArray


@dataclass(frozen=True, eq=False)
class Imputation:
    """Estimates at every step. All but `filled` are (steps, filled sensors), as 32-bit floats."""

    filled: BoolArray  # (n,) which sensors have estimates
    shifts: FloatArray  # the estimate less the profile
    stds: FloatArray  # of a new reading
    noise: FloatArray  # the white noise's share of that variance

    @classmethod
    def fit(
        cls,
        values: FloatArray,
        profile: FloatArray,
        held_out: FloatArray,
        scale: FloatArray,
        prior: Prior,
        period: int,
    ) -> Self | None:
        """The estimates, or None if no sensor has enough readings. All arrays are (steps, n).
        held_out: the profile fitted without each day. scale: the residual's deviation.
        """
        filled = count_seen(values) >= _MIN_READINGS
        if not filled.any():
            return None
        tables = values, profile, held_out, scale
        values, profile, held_out, scale = (table[:, filled] for table in tables)
        seen, columns = ~np.isnan(values), np.flatnonzero(filled)
        residuals = (values - held_out) / scale
        curves = (held_out - held_out.mean(axis=0)) / scale.mean(axis=0)
        if np.ptp(scale, axis=0).any():  # The profile's shape is then no guide to a residual.
            curves[:] = 0
        alone, alone_variance = interpolate(residuals + curves, curves, curves, period)
        both = np.where(seen, residuals, alone - curves), ~seen * alone_variance
        filled_in = _Filled(*both, curves)
        baselines, present = curves.copy(), np.zeros(values.shape)
        some = filled_in.residuals[:: len(values) // _MAX_ROWS + 1].astype(np.float32)
        some = some / (np.linalg.norm(some, axis=0) + np.float32(1e-9))
        correlations = some.T @ some

        def kernel(sensors: IntArray) -> FloatArray:
            return prior(columns[sensors])[:, columns]

        for j in range(len(columns)):
            given = residuals[:, j], filled_in, correlations[j], kernel, period
            estimate, neighbours, shares = _regress_on_neighbours(j, *given)
            baselines[:, j] += estimate
            present[:, j] = seen[:, neighbours] @ shares  # the neighbours' weight that reported
        mean, variance = interpolate(residuals + curves, baselines, curves, period)
        # Where the neighbours are silent too, the variance is that of interpolation alone.
        variance += (1 - present) * np.maximum(alone_variance - variance, 0)
        noise = np.minimum(_nugget(residuals + curves - baselines) / variance, 0.9)
        mean = np.where(seen, residuals + noise * (mean - curves - residuals), mean - curves)
        variance *= np.where(seen, noise * (2 - noise), 1)
        noise = np.where(seen, 1 / (2 - noise), noise)
        parts = held_out - profile + scale * mean, scale * np.sqrt(variance), noise
        small: list[Any] = [part.astype(np.float32) for part in parts]
        return cls(filled, *small)

    def to_record(self) -> Record:
        return Record({}, dict(vars(self)), version=2)

    @classmethod
    def from_record(cls, record: Record, shape: tuple[int, ...]) -> Self:
        loaded = cls(**record.arrays)
        parts = loaded.shifts, loaded.stds, loaded.noise
        require(
            loaded.filled.dtype == bool,
            loaded.filled.shape == shape[1:],
            all(p.shape == (shape[0], loaded.filled.sum()) for p in parts),
            np.isfinite(parts).all(),
        )
        return loaded


def _regress_on_neighbours(
    own: int,
    residuals: FloatArray,
    filled_in: _Filled,
    correlations: FloatArray,
    prior: Prior,
    period: int,
) -> tuple[FloatArray, IntArray, FloatArray]:
    """A sensor's residual (steps,) as its neighbours predict it; those; and their shares in it.

    correlations: (n,) the sample's, with this sensor. The features are a simple kriging estimate,
    which is not shrunk; the chosen neighbours at this step and the two beside it; and profiles.
    """
    steps, rows = len(residuals), np.flatnonzero(~np.isnan(residuals))
    rows = rows[:: len(rows) // _MAX_ROWS + 1]
    expected = prior(np.array([own]))[0]
    sample = np.abs(correlations)
    scores = sample + (expected - sample) / (1 + len(rows) / 8 / _PRIOR_READINGS)
    order = np.argsort(-scores, kind="stable")
    candidates, targets = order[order != own][:_CANDIDATES], residuals[rows]
    known = _impute(filled_in.residuals[:, candidates], filled_in.variances[:, candidates])
    both = np.column_stack([known[rows], targets])
    gram, target = both.T @ both, len(candidates)
    picks = ridge.forward_selection(gram, 0.1 * np.diag(gram) + 1e-9, target, _NEIGHBOURS + 1)[1:]
    chosen, among = candidates[picks], prior(candidates)[:, candidates]
    np.fill_diagonal(among, 1)
    kriging = np.linalg.solve(among, expected[candidates])
    padded = np.pad(known[:, picks], ((1, 1), (0, 0)), mode="edge")
    beside, curves = (padded[:-2] + padded[2:]) / 2, filled_in.curves[:, np.r_[own, chosen]]
    design = np.column_stack([known @ kriging, padded[1:-1], beside, curves])
    both, folds = np.column_stack([design[rows], targets]), ridge.folds_of(rows, period, steps)
    grams = np.array([both[folds == k].T @ both[folds == k] for k in range(ridge.FOLDS)])
    whole = grams.sum(axis=0)
    sizes = np.diag(np.r_[1e-4, np.ones(design.shape[1] - 1)] * (np.diag(whole)[:-1] + 1))
    penalty = sizes * min(_RIDGES, key=lambda r: ridge.held_out_losses(grams, r * sizes).sum())
    weights = ridge.ridge_solution(whole, penalty)[:-1, 0]
    # Each day's baseline is of a fit without that day, so that its errors are out of sample.
    without = ridge.ridge_solution(whole - grams, penalty)[:, :-1, 0]
    baseline = np.sum(design * without[ridge.folds_of(np.arange(steps), period, steps)], axis=1)
    shares = np.abs(weights[0] * kriging) + 1e-9
    shares[picks] += np.abs(weights[1 : 1 + len(chosen)])
    return baseline, candidates, shares / shares.sum()


def _impute(residuals: FloatArray, variances: FloatArray) -> FloatArray:
    """(steps, k) residuals, with each hole moved to its conditional mean given the other columns.

    Three Gauss–Seidel sweeps. A hole's interpolated value and its variance are its prior.
    """
    some = residuals[:: len(residuals) // _MAX_ROWS + 1]
    among = some.T @ some / len(some)
    sizes = np.diag(among) + 1e-9
    precision, imputed = np.linalg.inv(among + 0.05 * np.diag(sizes)), residuals.copy()
    holes = [np.flatnonzero(column) for column in variances.T]
    for _ in range(3):
        for k, rows in enumerate(holes):
            prior = 1 / np.minimum(variances[rows, k], sizes[k])
            from_others = precision[k, k] * imputed[rows, k] - imputed[rows] @ precision[k]
            total = precision[k, k] + prior - 1 / (1.05 * sizes[k])
            imputed[rows, k] = (from_others + prior * residuals[rows, k]) / total
    return imputed


def _nugget(residuals: FloatArray) -> FloatArray:
    """(n,) the white noise's variance: the semivariogram at lags 1 and 2, extrapolated to 0."""
    one, two = (column_means((residuals[k:] - residuals[:-k]) ** 2 / 2) for k in (1, 2))
    return np.asarray(np.clip(2 * one - two, 0.05 * one, one) + 1e-12)
