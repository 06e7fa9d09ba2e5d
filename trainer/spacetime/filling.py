"""Every sensor's estimate at every step of the record, from those that move with it and from its
own readings at several time scales."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.network.adaptive.kin import Prior
from kriglet.trainer.network.pooled import FOLDS, folds_of
from kriglet.trainer.spacetime.bridging import bridge

_FEWEST_READINGS = 48  # A sensor with fewer is left to the GP.
_NEIGHBOURS, _CANDIDATES = 8, 24
_PRIOR_READINGS = 30.0  # that the distances count for, in choosing candidates
_RIDGES = (1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 100.0)
_MOST_ROWS = 6000


class _Others(NamedTuple):
    """Each (steps, n). A hole has the sensor's own estimate and its variance; a reading, 0."""

    residuals: FloatArray
    variances: FloatArray
    curves: FloatArray


@dataclass(frozen=True, eq=False)
class Filling:
    """filled: (n,) the sensors that it has. The rest are (steps, those), as 32-bit floats.

    shifts: the estimate less the profile. stds: of a new reading. noise: its share of the variance.
    """

    filled: BoolArray
    shifts: FloatArray
    stds: FloatArray
    noise: FloatArray

    @classmethod
    def fit(
        cls,
        values: FloatArray,
        profile: FloatArray,
        unseen: FloatArray,
        scale: FloatArray,
        prior: Prior,
        period: int,
    ) -> Self | None:
        """All (steps, n). unseen: the profile of other days. scale: a residual's usual size."""
        filled = np.sum(~np.isnan(values), axis=0) >= _FEWEST_READINGS
        if not filled.any():
            return None
        values, profile, unseen, scale = (a[:, filled] for a in (values, profile, unseen, scale))
        seen, columns = ~np.isnan(values), np.flatnonzero(filled)
        residuals = (values - unseen) / scale
        curves = (unseen - unseen.mean(axis=0)) / scale.mean(axis=0)
        if np.ptp(scale, axis=0).any():  # The profile's shape is then no guide to a residual.
            curves[:] = 0
        alone, alone_variance = bridge(residuals + curves, curves, curves, period)
        others = _Others(np.where(seen, residuals, alone - curves), ~seen * alone_variance, curves)
        guides, heard = curves.copy(), np.zeros(values.shape)
        alike = _correlations(others.residuals)

        def by_distance(sensors: IntArray) -> FloatArray:
            return prior(columns[sensors])[:, columns]

        for j in range(len(columns)):
            found = _guide(j, residuals[:, j], others, alike[j], by_distance, period)
            guides[:, j] += found[0]
            heard[:, j] = seen[:, found[1]] @ found[2]
        mean, variance = bridge(residuals + curves, guides, curves, period)
        variance += (1 - heard) * np.maximum(alone_variance - variance, 0)
        noise = np.minimum(_noise(residuals + curves - guides) / variance, 0.9)
        mean = np.where(seen, residuals + noise * (mean - curves - residuals), mean - curves)
        variance *= np.where(seen, noise * (2 - noise), 1)
        noise = np.where(seen, 1 / (2 - noise), noise)
        parts = unseen - profile + scale * mean, scale * np.sqrt(variance), noise
        small: list[Any] = [part.astype(np.float32) for part in parts]
        return cls(filled, *small)

    def to_record(self) -> Record:
        return Record({}, dict(vars(self)), version=2)

    @classmethod
    def from_record(cls, record: Record, shape: tuple[int, ...]) -> Self:
        found = cls(**record.arrays)
        parts = found.shifts, found.stds, found.noise
        if not (
            found.filled.dtype == bool
            and found.filled.shape == shape[1:]
            and all(p.shape == (shape[0], found.filled.sum()) for p in parts)
            and np.isfinite(parts).all()
        ):
            raise ValueError("the estimates do not fit the readings")
        return found


def _correlations(values: FloatArray) -> FloatArray:
    values = values[:: len(values) // _MOST_ROWS + 1].astype(np.float32)
    values = values / (np.linalg.norm(values, axis=0) + np.float32(1e-9))
    return np.asarray(values.T @ values)


def _guide(
    own: int,
    residuals: FloatArray,
    others: _Others,
    alike: FloatArray,
    prior: Prior,
    period: int,
) -> tuple[FloatArray, IntArray, FloatArray]:
    """A sensor's residual as others' foretell it; those sensors; and their shares in it.

    alike: (n,) its correlation with each in the readings. The ridge draws the weights toward
    those of kriging by distance, by as much as best predicts days left out.
    """
    steps, rows = len(residuals), np.flatnonzero(~np.isnan(residuals))
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    expected = prior(np.array([own]))[0]
    scores = np.abs(alike) + (expected - np.abs(alike)) / (1 + len(rows) / 8 / _PRIOR_READINGS)
    order = np.argsort(-scores, kind="stable")
    candidates, targets = order[order != own][:_CANDIDATES], residuals[rows]
    known = _completed(others.residuals[:, candidates], others.variances[:, candidates])
    picks = _most_telling(known[rows], targets)
    chosen, among = candidates[picks], prior(candidates)[:, candidates]
    np.fill_diagonal(among, 1)
    kriging = np.linalg.solve(among, expected[candidates])
    padded = np.pad(known[:, picks], ((1, 1), (0, 0)), mode="edge")
    design = np.column_stack(
        [
            known @ kriging,
            padded[1:-1],
            (padded[:-2] + padded[2:]) / 2,
            others.curves[:, np.r_[own, chosen]],
        ]
    )
    both, folds = np.column_stack([design[rows], targets]), folds_of(rows, period, steps)
    grams = np.array([both[folds == k].T @ both[folds == k] for k in range(FOLDS)])
    whole = grams.sum(axis=0)
    sizes = np.diag(np.r_[1e-4, np.ones(design.shape[1] - 1)] * (np.diag(whole)[:-1] + 1))

    def solved(gram: FloatArray, ridge: float) -> FloatArray:
        weights = np.linalg.solve(gram[..., :-1, :-1] + ridge * sizes, gram[..., :-1, -1:])
        return np.concatenate([weights, -np.ones((*gram.shape[:-2], 1, 1))], axis=-2)

    def loss(ridge: float) -> float:
        misses = solved(whole - grams, ridge)
        return float(np.sum(misses.mT @ grams @ misses))

    ridge = min(_RIDGES, key=loss)
    weights = solved(whole, ridge)[:-1, 0]
    # Each day's guide is of a fit without that day, so that its errors at readings are honest.
    without = solved(whole - grams, ridge)[:, :-1, 0]
    guide = np.sum(design * without[folds_of(np.arange(steps), period, steps)], axis=1)
    shares = np.abs(weights[0] * kriging) + 1e-9
    shares[picks] += np.abs(weights[1 : 1 + len(chosen)])
    return guide, candidates, shares / shares.sum()


def _completed(residuals: FloatArray, variances: FloatArray) -> FloatArray:
    """Neighbours' residuals, with each one's holes informed by the rest."""
    some = residuals[:: len(residuals) // _MOST_ROWS + 1]
    among = some.T @ some / len(some)
    sizes = np.diag(among) + 1e-9
    precision, found = np.linalg.inv(among + 0.05 * np.diag(sizes)), residuals.copy()
    holes = [np.flatnonzero(column) for column in variances.T]
    for _ in range(3):
        for k, rows in enumerate(holes):
            own = 1 / np.minimum(variances[rows, k], sizes[k])
            told = precision[k, k] * found[rows, k] - found[rows] @ precision[k]
            total = precision[k, k] + own - 1 / (1.05 * sizes[k])
            found[rows, k] = (told + own * residuals[rows, k]) / total
    return found


def _most_telling(columns: FloatArray, targets: FloatArray) -> IntArray:
    """Greedily, those that explain most of what the earlier ones leave."""
    left = np.column_stack([columns, targets])
    left = left.T @ left
    ridge = 0.1 * np.diag(left)[:-1] + 1e-9
    chosen: list[int] = []
    for _ in range(min(_NEIGHBOURS, columns.shape[1])):
        totals = np.diag(left)[:-1] + ridge
        gains = left[-1, :-1] ** 2 / totals
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        left -= np.outer(left[best], left[best]) / totals[best]
    return np.array(chosen, np.int64)


def _noise(residuals: FloatArray) -> FloatArray:
    """(n,) the part of the variance that no step shares with the next."""
    halves = []
    for lag in (1, 2):
        squares = (residuals[lag:] - residuals[:-lag]) ** 2 / 2
        halves.append(np.nansum(squares, axis=0) / np.maximum(np.sum(squares >= 0, axis=0), 1))
    return np.asarray(np.clip(2 * halves[0] - halves[1], 0.05 * halves[0], halves[0]) + 1e-12)
