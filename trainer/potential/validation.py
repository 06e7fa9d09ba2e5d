"""Forward validation in time: it chooses the form of a potential, or no drift, and scores it.

A potential H gives a mover the drift (mean velocity) −∇H. Each stretch of track is predicted from
the steps before it alone. Later positions hold the sum of the steps between, so a fit that saw
them would seem to find a drift in any random walk.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.progress import progress
from kriglet.trainer.core.scores import coverage, rmse, without_outliers
from kriglet.trainer.potential.basis import Basis
from kriglet.trainer.potential.fitting import Mixture, autocorrelation_time
from kriglet.trainer.potential.steps import Steps

NO_DRIFT = "no drift"
CANDIDATES = ("linear", "bowl", "quadratic", "spline")  # the simplest first
_MIN_Z = 2.8  # to beat no drift; a standard normal passes it once in 400
_MIN_GAIN = 1.0  # nats, to be preferred to a simpler drift: the AIC's cost of a parameter
_ERROR_RATIOS = 2.0 ** np.arange(-3, 9)  # to try: a fix's variance over that of a usual step
_MIN_ERROR_GAIN = 3.0  # nats, to allow for such an error: a likelihood ratio test at about 1 %
_STRETCHES, _MIXTURE_STRETCHES = 12, 2  # A mixture is slow to fit.
_FIRST_SHARE = 0.15  # of the steps, which only train
_MOST_STEPS, _PIECES = 30_000, 10  # A longer table is judged on so many pieces.
_STRETCHES_PER_FOLD = 4  # Short stretches are predicted from nearly all that came before them.


class FormChoice(NamedTuple):
    """best: the form that won, or `NO_DRIFT`. evidence: each one's z-score."""

    best: str
    evidence: dict[str, float]

    @property
    def has_drift(self) -> bool:
        return self.best != NO_DRIFT

    def summary(self) -> dict[str, Any]:
        finding = "better than no drift" if self.has_drift else "no better than no drift"
        return {"held_out": finding, "evidence": self.evidence}


def stretches(count: int, number: int) -> Iterator[tuple[slice, slice]]:
    """So many folds of `count` steps: each as the rows that train, and the later rows that test."""
    ends = np.unique(np.linspace(max(_FIRST_SHARE * count, 4), count, number + 1).astype(int))
    return ((slice(first), slice(first, end)) for first, end in pairwise(ends.tolist()))


def choose(
    steps: Steps, basis: Basis, forms: Sequence[str], components: int, seed: int
) -> FormChoice:
    """Pick a form: each replaces the best so far if its z is higher and it predicts better."""
    if (count := len(steps.waits)) > _MOST_STEPS:
        steps = steps.take(np.arange(count) % (count // _PIECES) < _MOST_STEPS // _PIECES)
    parts = list(stretches(len(steps.waits), _STRETCHES if components == 1 else _MIXTURE_STRETCHES))
    later = steps.take(slice(parts[0][1].start, None))
    best, drifts, evidence = NO_DRIFT, {}, {}
    for form in forms:
        shrunk = []
        for past, test in parts:
            mixture = Mixture.fit(steps.take(past), replace(basis, form=form), components, seed)
            mean, variance = mixture.drift(steps.places[test], None)
            square = (mean**2).sum(axis=1, keepdims=True)  # Shrink an uncertain drift toward 0.
            shrunk.append(mean * square / (square + variance.sum(axis=1, keepdims=True) + 1e-300))
        drifts[form] = np.vstack(shrunk)
        evidence[form] = _z_score(later, drifts[form])
        if form == "bowl" and components == 1:
            # A pull toward the mean place so far shows a home range before the bowl can be fitted:
            # in 17 of 20 short simulated tracks, against 12 without it.
            places = steps.places[:, 0]
            means = np.cumsum(places, axis=0) / np.arange(1, len(places) + 1)[:, None]
            evidence[form] = max(evidence[form], _z_score(steps, means - places))
        is_surer = evidence[form] > evidence.get(best, _MIN_Z)
        if is_surer and (best == NO_DRIFT or _gain(later, drifts[form], drifts[best]) > _MIN_GAIN):
            best = form
    return FormChoice(best, evidence)


def _z_score(steps: Steps, drift: FloatArray) -> float:
    """z = Σ drift · move / √Σ (drift · move)², for a drift (n, 2) predicted from earlier steps.
    With no true drift the sum is a martingale, and z about standard normal.

    Two things would pass for a drift, and are taken out first: steps are autocorrelated, and a
    fix's error is undone by the next step, as if by a pull. That error is allowed for only if it
    shows clearly, since fixes that are far apart in a home range look like nothing but error.
    """
    plain = _regress(steps, drift, 0.0)
    noisy = (_regress(steps, drift, ratio * np.median(steps.waits)) for ratio in _ERROR_RATIOS)
    best = max(noisy, key=lambda fit: fit.log_likelihood)
    is_noisy = best.log_likelihood > plain.log_likelihood + _MIN_ERROR_GAIN
    _, drift, moves, slope = best if is_noisy else plain
    terms = (drift * moves).sum(axis=1, keepdims=True)
    if not terms.any():
        return 0.0
    residuals = terms - slope * (drift**2).sum(axis=1, keepdims=True)
    return float(terms.sum() / np.sqrt((terms**2).sum() * autocorrelation_time(residuals)))


class _MoveRegression(NamedTuple):
    """drift, moves: (n, 2) whitened; moves less their AR(1) part. slope: of moves on drift."""

    log_likelihood: float
    drift: FloatArray
    moves: FloatArray
    slope: float


def _regress(steps: Steps, drift: FloatArray, error: float) -> _MoveRegression:
    """Regress each move on the one before and on the drift, if a fix's variance is σ² `error`.

    A move then has the variance σ² (Δt + 2 error), and shares −σ² error with the next. Dividing by
    that matrix's lower Cholesky factor whitens it from the past alone.
    """
    roots, joined = np.sqrt(steps.waits)[:, None], np.diff(steps.tracks, prepend=-1) == 0
    before = np.roll(roots * steps.velocity, 1, axis=0) * joined[:, None]
    bands = np.array([steps.waits + 2 * error, -error * np.roll(joined, -1)])
    factor = scipy.linalg.cholesky_banded(bands, lower=True)
    columns = roots * np.hstack([roots * steps.velocity, before, roots * drift])
    moves, before, drift = np.hsplit(scipy.linalg.solve_banded((1, 0), factor, columns), 3)
    both = np.column_stack([before.ravel(), drift.ravel()])
    sizes = np.linalg.norm(both, axis=0) + 1e-300
    persistence, slope = np.linalg.lstsq(both / sizes, moves.ravel())[0] / sizes
    moves = moves - persistence * before
    variance = np.mean((moves - slope * drift) ** 2) + 1e-300
    log_likelihood = -len(moves) * np.log(variance) - 2 * np.log(factor[0]).sum()
    return _MoveRegression(log_likelihood, drift, moves, slope)


def _gain(steps: Steps, richer: FloatArray, simpler: FloatArray) -> float:
    """The log likelihood ratio of two (n, 2) drifts, over the residuals' autocorrelation time."""
    roots = np.sqrt(steps.waits)[:, None]
    residuals, others = (roots * (steps.velocity - drift) for drift in (richer, simpler))
    variance = np.mean(residuals**2) * autocorrelation_time(residuals) + 1e-300
    return float((others**2 - residuals**2).sum() / (2 * variance))


def cross_validate(
    steps: Steps, weights: FloatArray, basis: Basis, components: int, folds: int, seed: int
) -> dict[str, Any]:
    """Score this model and simpler ones on four stretches a fold (one for a mixture), each
    predicted from the steps before it. Outliers' `weights` (n,) count in fits, not in scores."""
    count = len(steps.waits)
    if not 2 <= folds <= count // _STRETCHES_PER_FOLD:
        raise InputError(f"--folds must be from 2 to {count // _STRETCHES_PER_FOLD:,} here.")
    parts = list(stretches(count, folds * (_STRETCHES_PER_FOLD if components == 1 else 1)))
    later, inliers = steps.take(rest := slice(parts[0][1].start, None)), weights[rest] == 1
    alone = steps._replace(places=steps.places[:, :1])  # without the attractors
    name = basis.form + (" with attractors" if basis.form_size and basis.attractors else "")
    models = {f"mixture of {components}": (steps, basis, components)} if components > 1 else {}
    models[name] = (steps, basis, 1)
    for form in reversed(CANDIDATES):
        models.setdefault(form, (alone, replace(basis, form=form, attractors=0), 1))
    rows = []

    def score(method: str, mean: FloatArray, variance: FloatArray, density: FloatArray) -> None:
        row = {"method": method, "rmse": rmse(later.velocity, mean)}
        row |= without_outliers(later.velocity, mean, inliers)
        row["log_density"] = float(density.mean())
        rows.append(row | {"coverage": coverage(later.velocity, mean, np.sqrt(variance))})

    with progress("Cross-validating", len(models) * len(parts)) as advance:
        for method, (used, functions, mixed) in models.items():
            predicted, weighted = [], used.weighted(weights)
            for past, test in parts:
                mixture = Mixture.fit(weighted.take(past), functions, mixed, seed)
                held = used.take(test)
                density = scipy.special.logsumexp(mixture.log_joint(held), axis=1)
                predicted.append((*mixture.drift(held.places, held.waits), density))
                advance(1)
            score(method, *map(np.concatenate, zip(*predicted, strict=True)))
    # With no drift, σ² is the earlier steps' mean of velocity² · Δt.
    squares = (steps.velocity**2).mean(axis=1) * steps.waits
    rates = np.concatenate(
        [np.full(test.stop - test.start, (squares * weights)[past].mean()) for past, test in parts]
    )
    rates = np.maximum(rates, 1e-6 * (squares * weights).mean())
    density = np.log(later.waits / (2 * np.pi * rates)) - squares[-len(rates) :] / rates
    score(NO_DRIFT, 0 * later.velocity, (rates / later.waits)[:, None], density)
    doubted = {} if inliers.all() else {"doubted": int((~inliers).sum())}
    return {"steps": count, **doubted, "folds": folds, "methods": rows}
