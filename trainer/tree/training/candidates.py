"""Fit one candidate regressor (a target transform, a kernel, and experts or local GPs); score it.

`steps` makes several candidates, and keeps the one with the least leave-one-out error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import progress
from kriglet.trainer.gp.fitting import KernelFit
from kriglet.trainer.gp.observations import merge_rows
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.posterior import moments_left_out
from kriglet.trainer.tree.fitted.quality import leave_one_row_out
from kriglet.trainer.tree.fitted.state import Fitted, Problem
from kriglet.trainer.tree.kernel.fitter import FixedParameters, KernelFitter
from kriglet.trainer.tree.kernel.selection import SMALL_TABLE
from kriglet.trainer.tree.target.back_transform import BackTransform, may_be_skewed
from kriglet.trainer.tree.target.transform import Moments, Transform

# Anisotropy has two parameters, so chance gains this much log likelihood once in 1,000 tables.
_ANISOTROPY_EVIDENCE = 6.9


class Candidate(NamedTuple):
    """A fit to some rows.

    location: (n,) the index of each row's distinct location.
    start: the maximum-likelihood kernel and noise, to warm-start other fits; None if one was fixed.
    """

    rows: Rows
    location: IntArray
    fitted: Fitted
    start: KernelFit | None


class Scored(NamedTuple):
    """A candidate, its leave-one-out predictions of some rows, and their mean squared error."""

    candidate: Candidate
    mean: FloatArray
    std: FloatArray
    error: float


@dataclass(frozen=True)
class CandidateFitter:
    """Makes and scores the candidates of one training.

    build: chooses the experts. is_adaptive: whether a fit may be reweighted and calibrated.
    """

    inputs: tuple[str, ...]
    target: str
    given: FixedParameters
    build: Callable[[Problem, KernelFitter, Workers], Fitted]
    is_adaptive: Callable[[Fitted], bool]
    workers: Workers

    def fit(
        self,
        rows: Rows,
        space: Space,
        transform: Transform,
        start: KernelFit | None = None,
        like: Fitted | None = None,
    ) -> Candidate:
        """Fit the kernel, from any `start`, and choose the experts. The leaves of `like`, a fit to
        the same locations, are reused if the lengths hardly move."""
        problem, location = self._problem(rows, rows.points, space, transform)
        with progress("Fitting the kernel", 1):
            search = KernelFitter(problem.data, space, self.given, self.workers)
            fit = search.fit() if start is None else search.fit_from(start)
            if start is None and (anisotropy := search.anisotropy(fit)) is not None:
                rotated = replace(space, anisotropy=anisotropy)
                other = KernelFitter(problem.data, rotated, self.given, self.workers)
                gain = (other_fit := other.fit()).log_likelihood - fit.log_likelihood
                if len(problem.data) > SMALL_TABLE or gain > _ANISOTROPY_EVIDENCE:
                    space, search, fit = rotated, other, other_fit
            problem = replace(problem, space=space).with_prior(search.finished(fit))
        if like is not None and _may_share_leaves(like, problem):
            fitted = Fitted.of(problem, like.experts.members, like.partition)
        else:
            fitted = self.build(problem, search, self.workers)
        return Candidate(rows, location, fitted, fit if search.is_free else None)

    def with_kernel(self, rows: Rows, space: Space, transform: Transform, fit: KernelFit) -> Fitted:
        """A fit with this kernel and noise, so that only the experts are chosen."""
        problem = self._problem(rows, rows.points, space, transform)[0].with_prior(fit)
        given = FixedParameters(fit.kernel, None, fit.noise)
        search = KernelFitter(problem.data, space, given, self.workers)
        return self.build(problem, search, self.workers)

    def exact(
        self, rows: Rows, places: FloatArray, space: Space, transform: Transform, fit: KernelFit
    ) -> Candidate:
        """One exact GP with this kernel, in which each row is moved to its point in `places`."""
        problem, location = self._problem(rows, places, space, transform)
        fitted = Fitted.of(problem.with_prior(fit), [np.arange(len(problem.data))])
        return Candidate(rows, location, fitted, None)

    def scored(self, candidate: Candidate, sample: IntArray) -> Scored:
        """Calibrate the back-transform and the intervals on those rows' leave-one-out errors."""
        rows, location, fitted, start = candidate
        places, which = np.unique(location[sample], return_inverse=True)
        normal = moments_left_out(fitted, places, self.workers).of(which)
        held_out = leave_one_row_out(fitted.problem, rows, location, sample, normal)
        if start is not None:
            inliers = held_out.of(rows.weights[sample] == 1), rows[sample].inliers.targets
            is_skewed = may_be_skewed(rows.inliers.targets)
            back = BackTransform.fit(fitted.problem.transform, *inliers, is_skewed)
            fitted = replace(fitted, calibration=back if back.intervals else None)
        return score(candidate._replace(fitted=fitted), held_out, rows[sample])

    def _problem(
        self, rows: Rows, places: FloatArray, space: Space, transform: Transform
    ) -> tuple[Problem, IntArray]:
        """The rows merged by location, with no kernel yet; and the index of each row's location."""
        values, known = transform.forward(rows.points, rows.targets, rows.known)
        data, location = merge_rows(places, values, known, rows.precisions, rows.copies)
        plain, weights = rows.targets if transform.power else np.log(rows.targets), rows.precisions
        offsets = rows.targets - rows.targets.min()
        offsets -= np.average(offsets, weights=weights)
        spread, means = float(np.sqrt(np.average(offsets**2, weights=weights))), None
        if not transform.is_plain:
            means = np.bincount(location, weights * plain) / np.bincount(location, weights)
        names = self.inputs, self.target
        return Problem(*names, transform, space, data, data.mean(), spread, means), location


def _may_share_leaves(fitted: Fitted, problem: Problem) -> bool:
    """Whether `fitted`'s leaves suit `problem`: the ratios of the lengths moved by under 10 %.

    Large leaves need the kernel refitted, and tuned leaves have their own, so those never do.
    """
    experts = fitted.experts
    moves = np.divide(problem.kernel.lengths, fitted.problem.kernel.lengths)
    is_plain = experts.sizes.max() <= SMALL_TABLE and not np.ptp(experts.parameters.noise)
    return bool(len(experts) > 1 and is_plain and np.ptp(np.log(moves)) < 0.1)


def score(candidate: Candidate, held_out: Moments, rows: Rows) -> Scored:
    """The weighted mean squared error of held-out moments; of the logarithm, with `log`."""
    is_log = candidate.fitted.problem.log
    mean, std = candidate.fitted.in_target_units(held_out)
    misses = held_out.mean - np.log(rows.targets) if is_log else mean - rows.targets
    return Scored(candidate, mean, std, float(np.average(misses**2, weights=rows.precisions)))
