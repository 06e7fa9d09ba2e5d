"""Score a potential beside simpler ones, on the velocities of held-out stretches of track."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.progress import progress
from kriglet.trainer.core.scores import coverage, rmse, without_outliers
from kriglet.trainer.potential.basis import Basis
from kriglet.trainer.potential.fitting import Mixture
from kriglet.trainer.potential.selection import CANDIDATES, NO_DRIFT, stretches
from kriglet.trainer.potential.steps import Steps

_STRETCHES_PER_FOLD = 4  # Short stretches are predicted from nearly all that came before them.


def cross_validate(
    steps: Steps, weights: FloatArray, basis: Basis, components: int, folds: int, seed: int
) -> dict[str, Any]:
    """Four stretches a fold, or one for a mixture. Each is predicted from the steps before it.

    The weights (n,) count in each fit, and in no score.
    """
    count = len(steps.waits)
    if not 2 <= folds <= count // _STRETCHES_PER_FOLD:
        raise InputError(f"--folds must be from 2 to {count // _STRETCHES_PER_FOLD:,} here.")
    parts = list(stretches(count, folds * (_STRETCHES_PER_FOLD if components == 1 else 1)))
    later, believed = steps.take(rest := slice(parts[0][1].start, None)), weights[rest] == 1
    alone = steps._replace(places=steps.places[:, :1])  # without the attractors
    name = basis.form + (" with attractors" if basis.form_size and basis.attractors else "")
    models = {f"mixture of {components}": (steps, basis, components)} if components > 1 else {}
    models[name] = (steps, basis, 1)
    for form in reversed(CANDIDATES):
        models.setdefault(form, (alone, replace(basis, form=form, attractors=0), 1))
    rows = []

    def score(method: str, mean: FloatArray, variance: FloatArray, density: FloatArray) -> None:
        row = {"method": method, "rmse": rmse(later.velocity, mean)}
        row |= without_outliers(later.velocity, mean, believed)
        row["log_density"] = float(density.mean())
        rows.append(row | {"coverage": coverage(later.velocity, mean, np.sqrt(variance))})

    with progress("Cross-validating", len(models) * len(parts)) as advance:
        for method, (used, functions, mixed) in models.items():
            found, weighted = [], used.weighted(weights)
            for past, own in parts:
                mixture = Mixture.fit(weighted.take(past), functions, mixed, seed)
                held = used.take(own)
                density = scipy.special.logsumexp(mixture.log_joint(held), axis=1)
                found.append((*mixture.drift(held.places, held.waits), density))
                advance(1)
            score(method, *map(np.concatenate, zip(*found, strict=True)))
    # With no drift, σ² is the earlier steps' mean of velocity² · Δt.
    squares = (steps.velocity**2).mean(axis=1) * steps.waits
    rates = np.concatenate(
        [np.full(own.stop - own.start, (squares * weights)[past].mean()) for past, own in parts]
    )
    rates = np.maximum(rates, 1e-6 * (squares * weights).mean())
    density = np.log(later.waits / (2 * np.pi * rates)) - squares[-len(rates) :] / rates
    score(NO_DRIFT, 0 * later.velocity, (rates / later.waits)[:, None], density)
    doubted = {} if believed.all() else {"doubted": int((~believed).sum())}
    return {"steps": count, **doubted, "folds": folds, "methods": rows}
