"""Update fitted traffic patterns with new frames (intervals of readings), and none of the old.

This is `partial_fit` for the default method. Settled patterns are those of the last whole fit.
"""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.flows.chain import FlowFit, assign
from kriglet.trainer.flows.fast.fields import BasisFields
from kriglet.trainer.flows.fast.merging import merged_labels
from kriglet.trainer.flows.fast.noise import robust_terms
from kriglet.trainer.flows.fast.online import BasisLearner
from kriglet.trainer.flows.filtering import log_student, viterbi
from kriglet.trainer.flows.frames import Frames, chunks

_BATCH = 100  # frames between merges
_YOUNG = 10  # frames for which a new pattern that is still going on is spared from merging


def extend(
    fit: FlowFit[BasisFields], frames: Frames, follows: BoolArray, most: int
) -> FlowFit[BasisFields]:
    """A single pass decides whether a frame is of a new pattern. If not, Viterbi's path chooses
    among the settled patterns, which keep their numbers. Later ones merge if they turn out alike.
    """
    with progress("Assigning frames", len(frames)) as advance:
        for part in chunks(len(frames), _BATCH):
            fit = _batch(fit, frames.between(part.start, part.stop), follows[part], most)
            advance(len(follows[part]))
    return fit


def _batch(
    fit: FlowFit[BasisFields], frames: Frames, follows: BoolArray, most: int
) -> FlowFit[BasisFields]:
    fields, settled = fit.fields, fit.fields.settled
    learner, chain = BasisLearner(fields, fields.common), deepcopy(fit.chain)
    pairs = zip(frames, follows, strict=True)
    labels = np.array([assign(chain, learner, frame, joined, most)[0] for frame, joined in pairs])

    means, variances, noises = fields.predict(frames.positions)
    errors = (frames.velocities @ fields.axes)[:, None] - means
    evidence = frames.totals(log_student(errors, variances + noises, fit.freedom))[:, :settled]
    matrix, shares = fit.chain.matrix()[:settled, :settled], fit.chain.shares()[:settled]
    # The path starts from `shares`; this makes it start from the frame before instead.
    start = fit.chain.after(fit.chain.current if follows[0] else -1)[:settled]
    evidence[0] += np.log(start / shares)
    path, _ = viterbi(evidence, np.append(False, follows[1:]), shares, matrix)
    labels = np.where(labels < settled, path, labels)

    chain = deepcopy(fit.chain)
    chain.walk(labels, follows)
    pattern = np.repeat(labels, frames.sizes)
    own = np.arange(len(pattern)), np.minimum(pattern, len(fields))
    squares = errors[own] ** 2 / (1 + variances[own] / noises[own]) / fields.noise
    fields = _with_readings(fields, frames, pattern, squares)
    young = chain.current >= settled and chain.visits[chain.current] < _YOUNG
    names = merged_labels(fields, chain, most, 1, settled, chain.current if young else -1)
    labels = names[np.append(fit.labels, labels)]
    return FlowFit(fields.relabelled(names), chain.relabelled(names), labels, fit.freedom)


def _with_readings(
    fields: BasisFields, frames: Frames, pattern: IntArray, squares: FloatArray
) -> BasisFields:
    """Add readings to their patterns' sufficient statistics. `squares` (n, 2) are their squared
    prediction errors over the noise.
    """
    more = ((0, max(pattern.max() + 1 - len(fields), 0)), (0, 0), (0, 0))
    grams, moments, sums = (
        np.pad(part, more) for part in (fields.grams, fields.moments, fields.scatter.sums)
    )
    weights, terms = robust_terms(squares, fields.full_weight)
    for k in np.unique(pattern):
        rows = pattern == k
        features = fields.basis(frames.positions[rows])
        grams[k] += features.T @ (features * weights[rows, None])
        moments[k] += features.T @ (fields.values(frames.velocities[rows]) * weights[rows, None])
        if k < len(fields):  # errors from the common field say nothing of a new pattern's noise
            locality = fields.basis.locality(frames.positions[rows])
            sums[k] += locality.T @ terms[rows] / fields.design_effect
    return replace(fields, grams=grams, moments=moments, scatter=replace(fields.scatter, sums=sums))
