"""Predict with a fitted regressor: the GP's moments, then the target's mean and interval.

In a tree, the expert (local GP) of the query's region answers, and its variances are multiplied by
the factor that was calibrated for that neighbourhood. In a committee, all experts answer:

    1/σ² = Σ βₖ/σₖ² + γ/σ²_prior        μ = σ² Σ βₖ μₖ/σₖ²

"plain" weights have βₖ = 1, and "generalised" βₖ = 1/experts, both with γ = 0. "robust" has
βₖ = ½ log(σ²_prior/σₖ²) and γ = 1 − Σβₖ (Deisenroth and Ng, 2015).
"""

from collections.abc import Iterable, Iterator

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, FloatPair, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import Advance, progress
from kriglet.trainer.gp.stack import NOISE_FLOOR
from kriglet.trainer.surfaces.intervals import interval_ends
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.target.transform import Moments

_QUERIES_AT_ONCE = 1 << 18  # bounds memory


def predict(
    fitted: Fitted, at: FloatArray, jobs: int | None, with_std: bool = True, latent: bool = False
) -> FloatPair:
    """The final mean and deviation `at` inputs (q, d). `latent` leaves the noise out."""
    normal = moments_at(fitted, at, jobs, with_std or bool(fitted.back_transform.intervals))
    return postprocessed(fitted, at, *fitted.in_target_units(normal, latent))


def postprocessed(
    fitted: Fitted, points: FloatArray, mean: FloatArray, std: FloatArray
) -> FloatPair:
    postprocess, never_negative = fitted.postprocess, bool(fitted.back_transform.intervals)
    return postprocess.apply(points, mean, std, never_negative) if postprocess else (mean, std)


def interval(fitted: Fitted, mean: FloatArray, std: FloatArray, latent: bool = False) -> FloatPair:
    """The 95 % interval's ends. With `latent`, quantiles fitted to noisy rows are not used."""
    intervals, limiter = fitted.back_transform.intervals, fitted.postprocess
    intervals = intervals.usual(intervals.log) if intervals and latent else intervals
    low, high = interval_ends(intervals, mean, std)
    return (limiter.limited(low), limiter.limited(high)) if limiter else (low, high)


def moments_at(
    fitted: Fitted, points: FloatArray, jobs: int | None, with_variance: bool = True
) -> Moments:
    """The GP's moments at inputs (q, d), on the scale of the target's power or logarithm.

    Where the model extrapolates, they are those at the nearest point of the training range.
    """
    points = np.clip(points, *fitted.postprocess.box) if fitted.postprocess else points
    problem, moments = fitted.problem, np.empty((3, len(points)))
    ask = _ask_committee if fitted.committee else _ask_leaves
    # Each pass may solve every expert again, so a large model takes more at once.
    step = max(_QUERIES_AT_ONCE, len(problem.data))
    with Workers(jobs) as workers, progress("Predicting", len(points)) as advance:
        for first in range(0, len(points), step):
            queries = problem.scale(points[first : first + step])
            moments[:, first : first + step] = ask(fitted, queries, with_variance, workers, advance)
    mean, variance, noise = moments
    noise = noise + problem.typical_known
    return problem.transform.backward(points, problem.mean + mean, variance, noise)


def moments_left_out(fitted: Fitted, rows: IntArray, workers: Workers) -> Moments:
    """Leave-one-out moments of some distinct training locations, on the GP's own scale."""
    experts, points = fitted.experts, fitted.experts.data.points[rows]
    if fitted.committee:
        members = (np.full(len(rows), k) for k in range(len(experts)))
        return _combined(fitted, (experts.predict_left_out(rows, k, workers) for k in members))
    leaf = fitted.region_of(points, workers.jobs)
    mean, variance = experts.predict_left_out(rows, leaf, workers)
    factor = fitted.variance_factor(points, leaf, workers.jobs, leave_out=True)
    return Moments(mean, factor * variance, factor * experts.parameters.row_noise[leaf])


def _ask_leaves(
    fitted: Fitted, queries: FloatArray, with_variance: bool, workers: Workers, advance: Advance
) -> Moments:
    leaf = fitted.region_of(queries, workers.jobs)
    mean, variance = fitted.experts.predict(queries, leaf, with_variance, workers, advance)
    factor = fitted.variance_factor(queries, leaf, workers.jobs) if with_variance else 1.0
    return Moments(mean, factor * variance, factor * fitted.experts.parameters.row_noise[leaf])


def _ask_committee(
    fitted: Fitted, queries: FloatArray, _: bool, workers: Workers, advance: Advance
) -> Moments:
    experts, count = fitted.experts, len(queries)

    def ask(expert: int) -> FloatPair:
        return experts.predict(queries, np.full(count, expert), True, Workers(1))

    def answers() -> Iterator[FloatPair]:
        for k, answer in enumerate(workers.map_here(ask, range(len(experts)))):
            advance(count * (k + 1) // len(experts) - count * k // len(experts))
            yield answer

    return _combined(fitted, answers())


def _combined(fitted: Fitted, answers: Iterable[FloatPair]) -> Moments:
    """A committee's moments, from each expert's (μₖ, σₖ²)."""
    prior, is_robust = fitted.problem.kernel.variance, fitted.committee == "robust"
    precision, weighted = np.array([[is_robust / prior], [0.0]])
    beta: FloatArray | float = 1.0 if fitted.committee == "plain" else 1 / len(fitted.experts)
    for mean, variance in answers:
        variance = np.maximum(variance, NOISE_FLOOR * prior)
        if is_robust:
            beta = 0.5 * np.log(prior / variance)
            precision = precision - beta / prior
        precision, weighted = precision + beta / variance, weighted + beta * mean / variance
    noise = np.full(len(precision), fitted.experts.parameters.row_noise[0])
    return Moments(weighted / precision, 1 / precision, noise)
