"""Cluster frames (intervals of traffic) into patterns (maps of velocity): the default fit.

A first pass gives each frame its most probable pattern, or opens a new one (`assign`). Then frames
are reassigned by Viterbi's path on held-out densities, and like patterns are merged, by turns.
"""

from copy import copy, deepcopy
from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.flows.chain import Chain, FlowFit, assign
from kriglet.trainer.flows.fast.cross_validation import CrossValidator
from kriglet.trainer.flows.fast.fields import BasisFields
from kriglet.trainer.flows.fast.merging import merged_labels
from kriglet.trainer.flows.fast.online import BasisLearner
from kriglet.trainer.flows.fast.tuning import WORTHWHILE, is_misspecified, starting_point
from kriglet.trainer.flows.filtering import viterbi
from kriglet.trainer.flows.frames import Frames

_SPARE = 8  # patterns that a pass may open beyond the limit, for merging to choose among
# Under a misspecified noise model, so that the first pass splits too much. Without it, both
# recordings of the crossroads have a lower held-out density.
_NOISE_DIVISOR = 4.0
_NOISE_GROWTH = 1.5  # after each forced merge in the first pass, so that such merges are few
_SWEEPS, _CONVERGED = 3, 0.01  # for each number of patterns; the share of frames that may move
_KEPT = 0.7  # the least share of the patterns that one round of merging leaves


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
                elif score / readings < best - 5 * WORTHWHILE:
                    break
            fewest = min(int(_KEPT * len(counts)), most)
            names = merged_labels(validator.fields, counts, most, fewest)
            if names.max() + 1 == len(counts):
                break
            labels = names[labels]
            advance(count - (count := int(names.max()) + 1))
    return chosen
