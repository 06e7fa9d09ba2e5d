"""Cluster frames (intervals of traffic) into patterns (maps of velocity): the default fit.

A first pass gives each frame its most probable pattern, or opens a new one (`assign`). Then frames
are reassigned by Viterbi's path on held-out densities, and like patterns are merged, by turns.
`extend` adds later frames without going back to these, whose patterns are then "settled".
"""

from copy import copy, deepcopy
from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.flows.chain import Chain, FlowFit, assign
from kriglet.trainer.flows.fast.cross_validation import CrossValidator
from kriglet.trainer.flows.fast.fields import BasisFields
from kriglet.trainer.flows.fast.merging import merged_labels
from kriglet.trainer.flows.fast.noise import robust_terms
from kriglet.trainer.flows.fast.online import BasisLearner
from kriglet.trainer.flows.fast.tuning import WORTHWHILE, is_misspecified, starting_point
from kriglet.trainer.flows.filtering import log_student, viterbi
from kriglet.trainer.flows.frames import Frames, chunks

_SPARE = 8  # patterns that a pass may open beyond the limit, for merging to choose among
# Under a misspecified noise model, so that the first pass splits too much. Without it, both
# recordings of the crossroads have a lower held-out density.
_NOISE_DIVISOR = 4.0
_NOISE_GROWTH = 1.5  # after each forced merge in the first pass, so that such merges are few
_SWEEPS, _CONVERGED = 3, 0.01  # for each number of patterns; the share of frames that may move
_KEPT = 0.7  # the least share of the patterns that one round of merging leaves
_BATCH = 100  # frames between merges
_YOUNG = 10  # frames for which a new pattern that is still going on is spared from merging


def fit(
    frames: Frames, chain: Chain, noise: float | None, most: int, seed: int, full_weight: float
) -> FlowFit[BasisFields]:
    """Learn at most `most` patterns. `chain` is empty; `noise` is a deviation, or None."""
    fields, validator = starting_point(frames, noise, seed, full_weight)
    labels = np.zeros(len(frames), np.int64)
    if most > 1:
        # Merging can mend a pattern found twice, but nothing splits two taken for one.
        eager = _with_noise(fields, 1 / _NOISE_DIVISOR) if is_misspecified(validator) else fields
        labels = _first_pass(eager, deepcopy(chain), frames, most, validator.fields.common)
        labels, validator = _refine(validator, labels, chain, most)
    names = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))  # the commonest first
    fields = replace(validator.exact_fields(labels).relabelled(names), settled=len(names))
    labels = names[labels]
    return FlowFit(fields, chain.recounted(labels, frames.follows), labels, validator.freedom)


def _with_noise(fields: BasisFields, factor: float) -> BasisFields:
    """The noise times `factor`, with the patterns' absolute variance as it was."""
    return replace(fields, noise=fields.noise * factor, own=fields.own / factor)


def _first_pass(
    fields: BasisFields, chain: Chain, frames: Frames, most: int, common: FloatArray
) -> IntArray:
    """(t,) labels. The most alike patterns are merged whenever the room for new ones runs out."""
    labels, follows = np.zeros(len(frames), np.int64), frames.follows
    learner = BasisLearner(fields, common)
    with progress("Assigning frames", len(frames)) as advance:
        for t, frame in enumerate(frames):
            labels[t], _ = assign(chain, learner, frame, follows[t], most + _SPARE)
            if len(chain) == most + _SPARE:
                fields = _with_noise(learner.fields(), _NOISE_GROWTH)
                names = merged_labels(fields, chain, most, most - min(_SPARE, most // 2))
                chain, labels = chain.relabelled(names), names[labels]
                learner = BasisLearner(fields.relabelled(names), common)
            advance(1)
    return labels


def _refine(
    validator: CrossValidator, labels: IntArray, chain: Chain, most: int
) -> tuple[IntArray, CrossValidator]:
    """Reassign frames by Viterbi and merge patterns, by turns.

    Merging sees no difference in scatter, so it goes too far under a misspecified noise model.
    There, keep the fewest patterns whose held-out score is within `WORTHWHILE` of the best.
    """
    follows, readings = validator.frames.follows, len(validator.frames.tracks)
    best, chosen = -np.inf, (labels, validator)
    with progress("Merging patterns", count := int(labels.max()) + 1) as advance:
        while True:
            for sweep in range(_SWEEPS):
                counts = chain.recounted(labels, follows)
                start, matrix = counts.shares()[:-1], counts.matrix()[:-1, :-1]
                path, score = viterbi(validator.evidence(labels), follows, start, matrix)
                moved = np.mean(path != labels) > _CONVERGED or len(set(path)) < len(counts)
                if not moved or sweep == _SWEEPS - 1:
                    break
                labels = np.unique(path, return_inverse=True)[1]
            if len(counts) <= most:
                best = max(best, score / readings)
                if score / readings >= best - WORTHWHILE or not is_misspecified(validator):
                    chosen = labels, copy(validator)
                elif score / readings < best - 5 * WORTHWHILE:  # far past the best: stop merging
                    break
            fewest = min(int(_KEPT * len(counts)), most)
            names = merged_labels(validator.fields, counts, most, fewest)
            if names.max() + 1 == len(counts):
                break
            labels = names[labels]
            advance(count - (count := int(names.max()) + 1))
    return chosen


def extend(
    fit: FlowFit[BasisFields], frames: Frames, follows: BoolArray, most: int
) -> FlowFit[BasisFields]:
    """Add later frames. One pass decides which are of new patterns, and Viterbi's path assigns the
    rest to settled patterns, which keep their numbers. New ones merge if they turn out alike."""
    with progress("Assigning frames", len(frames)) as advance:
        for part in chunks(len(frames), _BATCH):
            fit = _batch(fit, frames.between(part.start, part.stop), follows[part], most)
            advance(len(follows[part]))
    return fit


def _batch(
    fit: FlowFit[BasisFields], frames: Frames, follows: BoolArray, most: int
) -> FlowFit[BasisFields]:
    """`extend` for one batch: label its frames, add them to the fields, and merge new patterns."""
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
    index = np.arange(len(pattern)), np.minimum(pattern, len(fields))
    squares = errors[index] ** 2 / (1 + variances[index] / noises[index]) / fields.noise
    fields = _with_readings(fields, frames, pattern, squares)
    young = chain.current >= settled and chain.visits[chain.current] < _YOUNG
    names = merged_labels(fields, chain, most, 1, settled, chain.current if young else -1)
    labels = names[np.append(fit.labels, labels)]
    return FlowFit(fields.relabelled(names), chain.relabelled(names), labels, fit.freedom)


def _with_readings(
    fields: BasisFields, frames: Frames, pattern: IntArray, squares: FloatArray
) -> BasisFields:
    """Add readings to their patterns' sufficient statistics. `squares` (n, 2) are their squared
    prediction errors over the noise."""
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
