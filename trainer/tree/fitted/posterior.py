"""The GP's predictive moments, from a tree's leaves or from a committee of experts.

In a tree, the expert of the query's region answers, and its variances are multiplied by the factor
that was calibrated for that neighbourhood. In a committee, all experts answer:

    1/σ² = Σ βₖ/σₖ² + γ/σ²_prior        μ = σ² Σ βₖ μₖ/σₖ²

"plain" weights have βₖ = 1, and "generalised" βₖ = 1/experts, both with γ = 0. "robust" has
βₖ = ½ log(σ²_prior/σₖ²) and γ = 1 − Σβₖ (Deisenroth and Ng, 2015).
"""

from collections.abc import Iterable, Iterator

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import Advance, progress
from kriglet.trainer.gp.stack import NOISE_FLOOR
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.target.back_transform import Moments

_QUERIES_AT_ONCE = 1 << 18  # bounds memory


def moments_at(
    fitted: Fitted, points: FloatArray, with_variance: bool, jobs: int | None
) -> Moments:
    """At inputs (q, d), on the scale of the target's power or logarithm."""
    problem, found = fitted.problem, np.empty((3, len(points)))
    ask = _ask_committee if fitted.committee else _ask_leaves
    # Each pass may solve every expert again, so a large model takes more at once.
    step = max(_QUERIES_AT_ONCE, len(problem.data))
    with Workers(jobs) as workers, progress("Predicting", len(points)) as advance:
        for first in range(0, len(points), step):
            queries = problem.scale(points[first : first + step])
            found[:, first : first + step] = ask(fitted, queries, with_variance, workers, advance)
    mean, variance, noise = found
    modelled = (problem.mean + mean, variance, noise + problem.typical_known)
    return Moments(*problem.transform.backward(points, *modelled))


def moments_left_out(fitted: Fitted, rows: IntArray, workers: Workers) -> Moments:
    """At distinct training locations, each predicted without itself, on the GP's own scale."""
    experts, points = fitted.experts, fitted.experts.data.points[rows]
    if fitted.committee:
        members = (np.full(len(rows), k) for k in range(len(experts)))
        return _combined(fitted, (experts.predict_unseen(rows, k, workers) for k in members))
    leaf = fitted.partition.route(experts.data.points, points, workers.jobs)
    mean, variance = experts.predict_unseen(rows, leaf, workers)
    factor = experts.inflation[leaf]
    if fitted.local is not None:
        factor = fitted.local.factor(points, factor, unseen=True, jobs=workers.jobs)
    return Moments(mean, factor * variance, factor * experts.row_noise[leaf])


def _ask_leaves(
    fitted: Fitted, queries: FloatArray, with_variance: bool, workers: Workers, advance: Advance
) -> Moments:
    leaf = fitted.partition.route(fitted.experts.data.points, queries, workers.jobs)
    mean, variance = fitted.experts.predict(queries, leaf, with_variance, workers, advance)
    factor = fitted.experts.inflation[leaf]
    if with_variance and fitted.local is not None:
        factor = fitted.local.factor(queries, factor, jobs=workers.jobs)
    return Moments(mean, factor * variance, factor * fitted.experts.row_noise[leaf])


def _ask_committee(
    fitted: Fitted, queries: FloatArray, _: bool, workers: Workers, advance: Advance
) -> Moments:
    experts, count = fitted.experts, len(queries)

    def ask(expert: int) -> tuple[FloatArray, FloatArray]:
        return experts.predict(queries, np.full(count, expert), True, Workers(1))

    def answers() -> Iterator[tuple[FloatArray, FloatArray]]:
        for k, answer in enumerate(workers.map_here(ask, range(len(experts)))):
            advance(count * (k + 1) // len(experts) - count * k // len(experts))
            yield answer

    return _combined(fitted, answers())


def _combined(fitted: Fitted, answers: Iterable[tuple[FloatArray, FloatArray]]) -> Moments:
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
    noise = np.full(len(precision), fitted.experts.row_noise[0])
    return Moments(weighted / precision, 1 / precision, noise)
