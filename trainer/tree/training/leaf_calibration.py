"""Calibrate the variance of each leaf (the local GP of one region) on its leave-one-out errors, and
optionally tune its kernel. A location is a distinct training point, with one or more rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import progress
from kriglet.trainer.gp.fitting import spread_of
from kriglet.trainer.gp.likelihood import negative_log_likelihood
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.gp.stack import Stack, StackParameters
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.leaves.experts import Experts
from kriglet.trainer.tree.leaves.local_variance import LocalVariance

Result = TypeVar("Result")

_PRIOR_ROWS = 8.0  # the weight, in rows, of the prior that a leaf's inflation is 1
_STEADY_ROWS = 2.0  # its least value when rows are reweighted: noisy weights harm the mean
_TUNING_WIDTH = 0.3  # the prior deviation of a leaf's log parameters
_TUNING_STEPS = 2  # of Fisher scoring, which starts near the optimum
_BATCHES_PER_TASK = 4  # so that a task outweighs the cost of sending it


class LeafResiduals(NamedTuple):
    """Leave-one-out results for each of the n locations, within its own leaf.

    home: its leaf. residual: its value less the prediction. variance: that of f there.
    chi_squared: χ², the sum over its rows of squared error / predicted variance.
    inflation: (leaves,) the factor on variances that brings a leaf's mean χ² to 1.
    """

    home: IntArray
    residual: FloatArray
    variance: FloatArray
    chi_squared: FloatArray
    inflation: FloatArray


def tune_leaves(experts: Experts, fit_noise: bool, workers: Workers) -> Experts:
    """The same leaves, each with its own kernel fitted by `_tuned`."""
    parameters = experts.parameters[np.arange(len(experts))]
    for batch, tuned in _each(partial(_tuned, fit_noise=fit_noise), experts, workers, "Tuning"):
        parameters.variances[batch], parameters.scales[batch] = tuned.variances, tuned.scales
        parameters.noise[batch] = tuned.noise
    return replace(experts, parameters=parameters)


def leaf_residuals(fitted: Fitted, workers: Workers) -> LeafResiduals:
    """Predict every location from the rest of its leaf."""
    experts, data = fitted.experts, fitted.experts.data
    home = fitted.region_of(data.points, workers.jobs)
    inflation, table = np.ones(len(experts)), np.full((3, len(data)), np.nan)
    validated = experts.validated()
    for batch, results in _each(_left_out, experts, workers, "Fitting"):
        rows = experts.rows(batch)
        total, count = results[2].sum(axis=1), data.counts[rows].sum(axis=1)
        inflation[batch] = (total + _PRIOR_ROWS) / (count + _PRIOR_ROWS)
        for k in np.flatnonzero(np.isin(batch, validated)):
            experts.left_out[int(batch[k])] = results[:2, k]
        is_home = home[rows] == batch[:, None]
        table[:, rows[is_home]] = results[:, is_home]
    # A location that its own leaf does not reach gets the prior's values.
    prior = 0 * data.counts, experts.parameters.signal[home], inflation[home] * data.counts
    residual, variance, chi_squared = np.where(np.isnan(table), prior, table)
    return LeafResiduals(home, residual, variance, chi_squared, inflation)


def calibrate_leaves(
    fitted: Fitted, workers: Workers, found: LeafResiduals | None = None
) -> Fitted:
    """Scale each leaf's variances to its leave-one-out errors.

    If the errors also vary within leaves, a row's noise is scaled by its neighbours' errors, and
    that is kept if it lowers the leave-one-out error. A row's own error never sets its noise, as
    that would bias the mean of a skewed target.
    """
    if len(fitted.experts) == 1:
        return fitted
    found = found or leaf_residuals(fitted, workers)
    experts, data, space = fitted.experts, fitted.experts.data, fitted.problem.space
    experts, by_leaf = replace(experts, inflation=found.inflation), found.inflation[found.home]
    experts.left_out = fitted.experts.left_out
    spread = spread_of(data.points, space.groups)
    spread[space.numeric :] = spread[0]
    local = LocalVariance.fit(data, found.chi_squared, by_leaf, spread)
    if local is not None:
        steady = replace(local, prior_rows=max(local.prior_rows, _STEADY_ROWS))
        factor = steady.factor(data.points, by_leaf, leave_out=True, jobs=workers.jobs) / by_leaf
        data = replace(data, share=(data.share * factor).astype(np.float32).astype(float))
        weighted = replace(experts, data=data)
        rows = np.flatnonzero(np.isin(found.home, experts.validated()))
        errors = data.values[rows] - weighted.predict_left_out(rows, found.home[rows], workers)[0]
        width = fitted.problem.transform.scaling_at(fitted.problem.data.points[rows]).width
        if np.sum((width * errors) ** 2) < np.sum((width * found.residual[rows]) ** 2):
            experts = weighted
    return replace(fitted, experts=experts, local=local)


def _each(
    function: Callable[..., Result], experts: Experts, workers: Workers, doing: str
) -> Iterator[tuple[IntArray, Result]]:
    """Each batch of leaves, and the function's result for it, which a cluster may compute."""
    batches = list(experts.batches())
    runs = [batches[i : i + _BATCHES_PER_TASK] for i in range(0, len(batches), _BATCHES_PER_TASK)]
    tasks = ([(experts.parameters[b], experts.data[experts.rows(b)]) for b in run] for run in runs)
    with progress(f"{doing} leaves", len(experts)) as advance:
        for run, results in zip(runs, workers.map(partial(_apply, function), tasks), strict=True):
            yield from zip(run, results, strict=True)
            advance(sum(map(len, run)))


def _apply(function: Callable[..., Result], run: list[tuple[Any, ...]]) -> list[Result]:
    return [function(*batch) for batch in run]


def _left_out(parameters: StackParameters, data: Observations) -> FloatArray:
    """(3, B, m) each point's residual, variance and χ², as in `LeafResiduals`."""
    stack = Stack(parameters, data)
    residual, variance = stack.leave_one_out()
    noise = parameters.row_noise[:, None]
    chi_squared = residual**2 / (variance + stack.errors) + data.scatter / (noise + data.row_known)
    return np.array([residual, variance, chi_squared])


def _tuned(shared: StackParameters, data: Observations, fit_noise: bool) -> StackParameters:
    """Fisher scoring on each leaf's own likelihood, under a prior that holds it near `shared`.

    A leaf's few points cannot fix a kernel alone. The prior lets all variances move together
    freely, and each log parameter stray from that by about `_TUNING_WIDTH`.
    """
    count, parts = shared.variances.shape
    together = np.array([1.0] * parts + [0.0] * parts + [float(fit_noise)])
    prior = np.linalg.inv(_TUNING_WIDTH**2 * np.eye(len(together)) + np.outer(together, together))
    theta, tuned = np.zeros((count, len(together))), shared
    for _ in range(_TUNING_STEPS):
        _, gradient, information = negative_log_likelihood(tuned, data)
        if not fit_noise:
            gradient[:, -1] = information[:, -1] = information[:, :, -1] = 0
        step = np.linalg.solve(information + prior, (gradient + theta @ prior)[:, :, None])[:, :, 0]
        theta -= step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        factor = np.exp(theta)
        tuned = replace(
            shared,
            variances=shared.variances * factor[:, :parts],
            scales=shared.scales * factor[:, parts:-1],
            noise=shared.noise * factor[:, -1],
        )
    return tuned
