"""Whether the traffic has regimes at all, or one field with a wide scatter.

Any crowd falls into patterns, since the same vehicles fill frame after frame. A regime is more: it
shows in some vehicles, and foretells the others. So patterns are fitted on half of the time, and
tried on the other half, where each vehicle is scored under the pattern that others show.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.flows.filtering import Filter
from kriglet.trainer.flows.frames import Frames

NEEDED = 2.5  # standard errors
_BEYOND_DOUBT = 6.0
_BLOCKS, _GROUPS, _MOST_READINGS = 8, 4, 10_000  # of time; of vehicles; in each half


class Verdict(NamedTuple):
    """evidence: by how many standard errors the patterns beat one field. patterns: how many."""

    evidence: float
    patterns: int

    @property
    def has_regimes(self) -> bool:
        return self.evidence > NEEDED

    def summary(self) -> dict[str, Any]:
        finding = f"{'better' if self.has_regimes else 'no better'} than one field"
        return {"held_out": finding, "evidence": self.evidence, "patterns_tried": self.patterns}


def evidence_of_regimes(frames: Frames, fit: Callable[[Frames], Filter]) -> float | None:
    """A score test against one field, the patterns' average. None if the frames are too few."""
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


def _scores(recogniser: Filter, training: Frames, test: Frames) -> FloatArray:
    """For each vehicle: Σ (the others' belief − its mean) · the reading's likelihood ratios."""
    each = recogniser.reading_evidence(test.positions, test.velocities)
    frame = np.repeat(np.arange(len(test)), test.sizes)
    vehicles = np.unique(test.tracks, return_inverse=True)[1]
    groups, beliefs = np.random.default_rng(0).permutation(vehicles.max() + 1) % _GROUPS, 0 * each
    for group in range(_GROUPS):
        own = groups[vehicles] == group
        beliefs[own] = recogniser.forward(test.totals(each * ~own[:, None]))[0][frame[own]]
    usual = beliefs.mean(axis=0) + 1e-3
    ratios = scipy.special.softmax(each + np.log(usual), axis=1) / usual
    terms = ((beliefs - beliefs.mean(axis=0)) * (ratios - ratios.mean(axis=0))).sum(axis=1)
    unseen = ~np.isin(test.tracks, training.tracks)
    return np.asarray(np.bincount(vehicles, terms * (unseen if unseen.mean() > 0.5 else 1)), float)
