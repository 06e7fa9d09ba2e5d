"""Which rows to doubt, and how much: a likelihood with a heavier tail than the data's own.

An ordinary error is Student-t, with the degrees of freedom that the table's errors show. So a long
tail that runs through the data is no fault. A faulty reading may lie anywhere. A row that is more
likely faulty than ordinary keeps its place in the fit, with a noise of up to its own error.
"""

from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.surfaces.intervals import Z95

# The t distributions that are told apart. Real errors are seldom lighter in the tail than ν = 6,
# and a small table could not show it.
_FREEDOMS = np.geomspace(6, 0.5, 30)
_FEWEST_ROWS = 12  # for the quantiles to tell anything
_SUSPECT = 4.0  # times the error that one row in twenty has: 7.8 deviations, if errors are normal
_FALSE_DOUBTS = 0.01  # the rows of a sound table that are expected to be doubted
_CHANCE = 0.05  # the level of the test that suspects lie together
_WIDEST = 3.0  # medians. A lone row at the edge has a deviation that would excuse any error.
_LEVEL_SCATTER = 0.3  # how much a level's rows may scatter, as a share of how far out it lies


class Tail(NamedTuple):
    """large: the error that one row in twenty exceeds, by a t distribution with that `freedom`.

    seen: the same, as if the errors were normal past the quantile that was measured.
    """

    large: float
    freedom: float
    seen: float

    @classmethod
    def of(cls, scores: FloatArray, values: FloatArray, step: float) -> "Tail":
        """From the ratio of two quantiles of |scores|, neither among the two largest.

        Rows at the commonest value, such as dry days, do not show what error is usual. Nor is an
        error of one `step` of the values' resolution ever unusual.
        """
        distinct, counts = np.unique(values, return_counts=True)
        sizes = np.sort(np.abs(scores[values != distinct[counts.argmax()]]))
        if len(sizes) < _FEWEST_ROWS:
            return cls(np.inf, 1.0, np.inf)
        ranks = np.array([len(sizes) * 2 // 3, len(sizes) - 1 - max(2, len(sizes) // 20)])
        shares = (ranks + 0.5) / len(sizes)
        common, large = scipy.special.stdtrit(_FREEDOMS, (1 + shares[:, None]) / 2)
        ratio = sizes[ranks[1]] / max(sizes[ranks[0]], 1e-300)
        freedom = float(np.interp(ratio, large / common, _FREEDOMS))
        scale = sizes[ranks[1]] / scipy.special.stdtrit(freedom, (1 + shares[1]) / 2)
        fitted = scale * scipy.special.stdtrit(freedom, 0.975)
        seen = sizes[ranks[1]] * Z95 / scipy.special.ndtri((1 + shares[1]) / 2)
        return cls(max(float(fitted), step / 2), freedom, max(float(seen), step / 2))

    def suspects(self, scores: FloatArray) -> BoolArray:
        """Rows to set aside for a trial fit. A faulty row drags its neighbours' predictions along,
        which makes the tail look longer than it is."""
        return np.abs(scores) > _SUSPECT * self.seen

    def doubts(self, scores: FloatArray) -> FloatArray:
        """(n,) from 0 to 1: P(faulty) − P(ordinary), where that is positive.

        The odds of a fault are `_FALSE_DOUBTS` over the number of ordinary rows that are expected
        so far out, n · P(|t| > |score|): a soft form of Chauvenet's criterion.
        """
        doubts, rows = np.zeros(len(scores)), self.suspects(scores)
        reach = np.abs(scores[rows]) / self.large * scipy.special.stdtrit(self.freedom, 0.975)
        expected = 2 * len(scores) * scipy.special.stdtr(self.freedom, -reach)
        doubts[rows] = np.maximum((_FALSE_DOUBTS - expected) / (_FALSE_DOUBTS + expected), 0)
        return doubts


def resolution(values: FloatArray) -> float:
    """The least gap between two of them."""
    gaps = np.diff(np.unique(values))
    return float(gaps.min()) if len(gaps) else 1.0


def standardised(
    errors: FloatArray, stds: FloatArray, values: FloatArray, levels: FloatArray
) -> FloatArray:
    """(n,) errors in deviations, beside what is usual for their own resolution and level.

    One step of the target's resolution is at most 1. A level of a category whose median lies far
    from the rest, as a motorway's among lanes, may scatter in proportion. levels: (n, c).
    """
    variances = np.minimum(stds, _WIDEST * np.median(stds)) ** 2 + resolution(values) ** 2
    for column in levels.T.astype(int):
        order, counts = np.lexsort((values, column)), np.bincount(column)
        medians = values[order][np.maximum(np.cumsum(counts) - counts // 2 - 1, 0)]
        variances = variances + (_LEVEL_SCATTER * (medians - np.median(values)))[column] ** 2
    return errors / np.sqrt(variances + 1e-300)


def borne_out(places: FloatArray, scores: FloatArray, suspects: BoolArray) -> BoolArray:
    """(n,) the suspects that bear each other out, as two stations under one plume do.

    Faults strike rows at random. If so, the chance that a suspect has one of its own sign as near
    as it has is uniform. Fisher's method tests that, counting each pair once. places: (n, k).
    """
    rows, found = np.flatnonzero(suspects), np.zeros(len(scores), bool)
    if len(rows) < 2:
        return found
    tree, chances = scipy.spatial.KDTree(places, balanced_tree=False), np.ones(len(rows))
    for alike in (scores[rows] > 0, scores[rows] < 0):
        if len(own := places[rows[alike]]) > 1:
            gaps = scipy.spatial.KDTree(own).query(own, 2)[0][:, 1]
            nearer = tree.query_ball_point(own, gaps * (1 + 1e-9), return_length=True) - 1
            chances[alike] = -np.expm1(-nearer * (len(rows) - 1) / len(scores))
    if scipy.special.gammaincc(len(rows) / 2, -np.log(chances).sum() / 2) < _CHANCE:
        found[rows] = chances < 0.5
    return found
