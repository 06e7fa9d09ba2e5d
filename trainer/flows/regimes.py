"""A held-out test of whether traffic patterns are real regimes, or one field with a wide scatter.

A pattern is a map (field) of velocity, and a frame is a short interval. Any crowd seems to have
patterns, since the same vehicles fill frame after frame. A real regime, seen in some vehicles,
predicts the others. So patterns are fitted on alternate blocks of time; in the other blocks, each
vehicle is scored under the pattern that other vehicles show.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.flows.filtering import ForwardFilter
from kriglet.trainer.flows.frames import Frames

_SIGNIFICANT = 2.5  # standard errors: a one-sided normal p of 0.006
_BEYOND_DOUBT = 6.0  # standard errors from the first half, at which the second fit is saved
_BLOCKS, _GROUPS, _MOST_READINGS = 8, 4, 10_000  # of time; of vehicles; in each half


class RegimeTest(NamedTuple):
    """evidence: by how many standard errors the patterns beat one field. patterns: how many."""

    evidence: float
    patterns: int

    @property
    def has_regimes(self) -> bool:
        return self.evidence > _SIGNIFICANT

    def summary(self) -> dict[str, Any]:
        finding = f"{'better' if self.has_regimes else 'no better'} than one field"
        return {"held_out": finding, "evidence": self.evidence, "patterns_tried": self.patterns}


def evidence_of_regimes(frames: Frames, fit: Callable[[Frames], ForwardFilter]) -> float | None:
    """z = Σ sᵥ / √(2 Σ sᵥ²) over vehicles' scores: a score test against one field, the patterns'
    average. None if the frames are too few.
    """
    if len(frames) < 2 * _BLOCKS:
        return None
    starts = np.arange(_BLOCKS) * len(frames) // _BLOCKS
    block = np.searchsorted(starts, np.arange(len(frames)), side="right") - 1
    early = frames.starts - frames.starts[starts][block] < 2 * _MOST_READINGS // _BLOCKS
    halves = [frames.take(early & (block % 2 == half)) for half in range(2)]
    scores, evidence = np.zeros(0), 0.0
    for training, test in (halves, halves[::-1]):
        scores = np.append(scores, _scores(fit(training), training, test))
        # Two vehicles each count in the other's score, which doubles the variance.
        evidence = float(scores.sum() / np.sqrt(2 * (scores**2).sum() + 1e-300))
        if evidence > _BEYOND_DOUBT:
            break
    return evidence


def _scores(hmm: ForwardFilter, training: Frames, test: Frames) -> FloatArray:
    """sᵥ = Σ (p − p̄) · (r − r̄) over each vehicle's readings, which has mean 0 under one field.

    p: (k + 1,) the filter's probabilities from the other groups of vehicles.
    r: (k + 1,) the reading's likelihood under each pattern, over that under their average.
    Vehicles seen in training score 0, unless they hold half of the readings or more.
    """
    each = hmm.reading_evidence(test.positions, test.velocities)
    frame = test.frame_of_reading
    vehicles = np.unique(test.tracks, return_inverse=True)[1]
    groups, posterior = np.random.default_rng(0).permutation(vehicles.max() + 1) % _GROUPS, 0 * each
    for group in range(_GROUPS):
        held = groups[vehicles] == group
        posterior[held] = hmm.forward(test.totals(each * ~held[:, None]))[0][frame[held]]
    average = posterior.mean(axis=0) + 1e-3
    ratios = scipy.special.softmax(each + np.log(average), axis=1) / average
    terms = ((posterior - posterior.mean(axis=0)) * (ratios - ratios.mean(axis=0))).sum(axis=1)
    unseen = ~np.isin(test.tracks, training.tracks)
    return np.asarray(np.bincount(vehicles, terms * (unseen if unseen.mean() > 0.5 else 1)), float)
