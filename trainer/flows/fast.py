"""The default method: algorithm 1 on a fixed basis, then sweeps that put its mistakes right."""

from copy import copy, deepcopy
from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.flows.chain import Chain
from kriglet.trainer.flows.fields import BasisFields
from kriglet.trainer.flows.filtering import best_path
from kriglet.trainer.flows.frames import Frames
from kriglet.trainer.flows.merging import merged_names
from kriglet.trainer.flows.online import BasisLearner
from kriglet.trainer.flows.refinement import Judge
from kriglet.trainer.flows.sequential import Fit, assign
from kriglet.trainer.flows.tuning import is_rough, starting_point

_SPARE = 8  # patterns that a pass may open beyond the limit, for merging to choose among
_EAGERNESS = 4.0  # by which a first pass over rough data understates the noise
_WARIER = 1.5
_SWEEPS, _SETTLED = 3, 0.01  # for each number of patterns; the share of frames that may move
_KEPT = 0.7  # the least share of the patterns that one round of merging leaves
_WORTHWHILE = 0.02  # nats a reading, that more patterns must gain


def fit(
    frames: Frames, chain: Chain, noise: float | None, most: int, seed: int, full_weight: float
) -> Fit[BasisFields]:
    """Learn at most `most` patterns. `chain` is empty; `noise` is a deviation, or None."""
    fields, judge = starting_point(frames, noise, seed, full_weight)
    labels = np.zeros(len(frames), np.int64)
    if most > 1:
        # Merging can mend a pattern found twice, but nothing splits two taken for one.
        eager = _with_noise(fields, 1 / _EAGERNESS) if is_rough(judge) else fields
        common = judge.fields.posterior.weights[-1]
        labels = _first_pass(eager, deepcopy(chain), frames, most, common)
        labels, judge = _refine(judge, labels, chain, most)
    names = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))  # the commonest first
    fields = replace(judge.exact_fields(labels).renamed(names), settled=len(names))
    return Fit(fields, chain.recounted(names[labels], frames.follows), names[labels], judge.tails)


def _with_noise(fields: BasisFields, factor: float) -> BasisFields:
    return replace(fields, noise=fields.noise * factor, own=fields.own / factor)


def _first_pass(
    fields: BasisFields, chain: Chain, frames: Frames, most: int, common: FloatArray
) -> IntArray:
    """Algorithm 1, merging the most alike patterns whenever the room for new ones runs out.

    Each time, it grows less ready to open another, so that merges are few.
    """
    labels, follows = np.zeros(len(frames), np.int64), frames.follows
    learner = BasisLearner(fields, common)
    with progress("Assigning frames", len(frames)) as advance:
        for t, (positions, velocities) in enumerate(frames):
            chain.current = chain.current if follows[t] else -1
            labels[t], _ = assign(chain, learner, positions, velocities, most + _SPARE)
            if len(chain) == most + _SPARE:
                fields = _with_noise(learner.fields(), _WARIER)
                names = merged_names(fields, chain, most, most - min(_SPARE, most // 2))
                chain, labels = chain.renamed(names), names[labels]
                learner = BasisLearner(fields.renamed(names), common)
            advance(1)
    return labels


def _refine(judge: Judge, labels: IntArray, chain: Chain, most: int) -> tuple[IntArray, Judge]:
    """Reassign and merge by turns. On rough data the evidence merges too much, since it sees no
    difference in scatter; there, keep the fewest patterns that predict about the best."""
    follows, readings = judge.frames.follows, len(judge.frames.tracks)
    best, chosen = -np.inf, (labels, judge)
    with progress("Merging patterns", count := int(labels.max()) + 1) as advance:
        while True:
            for sweep in range(_SWEEPS):
                counts = chain.recounted(labels, follows)
                start, matrix = counts.shares()[:-1], counts.matrix()[:-1, :-1]
                path, score = best_path(judge.evidence(labels), follows, start, matrix)
                moved = np.mean(path != labels) > _SETTLED or len(set(path)) < len(counts)
                if not moved or sweep == _SWEEPS - 1:
                    break
                labels = np.unique(path, return_inverse=True)[1]
            if len(counts) <= most:
                best = max(best, score / readings)
                if score / readings >= best - _WORTHWHILE or not is_rough(judge):
                    chosen = labels, copy(judge)
                elif score / readings < best - 5 * _WORTHWHILE:
                    break
            fewest = min(int(_KEPT * len(counts)), most)
            names = merged_names(judge.fields, counts, most, fewest)
            if names.max() + 1 == len(counts):
                break
            labels = names[labels]
            advance(count - (count := int(names.max()) + 1))
    return chosen
