"""The steps of fitting a Gaussian-process (GP) regressor, in order.

1. Merge duplicate rows. A handful of rows gets a curve or a plane, and skips to step 6.
2. Fit the kernel, and choose the leaves: local GPs, each of which answers for one region.
3. Downweight outliers, and calibrate each leaf's variance.
4. Try transforms of the inputs and the target. Each stays if it lowers the leave-one-out error.
5. If the rows have times, select and calibrate the model on held-out blocks of time.
6. Fit the extrapolation, the limits and the drift, and rank the inputs.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space, skewed_inputs
from kriglet.trainer.tree.fitted import quality
from kriglet.trainer.tree.fitted.drift_rate import with_dates
from kriglet.trainer.tree.fitted.posterior import interval
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.fitted.summary import counts_of
from kriglet.trainer.tree.target import curve
from kriglet.trainer.tree.target.back_transform import may_be_skewed
from kriglet.trainer.tree.target.transform import RARE_ROWS, Transform
from kriglet.trainer.tree.training import duplicates, smooth_average
from kriglet.trainer.tree.training.candidates import CandidateFitter, Scored
from kriglet.trainer.tree.training.few_rows import fit_few_rows, fit_standards
from kriglet.trainer.tree.training.leaf_calibration import calibrate_leaves
from kriglet.trainer.tree.training.outliers import reweight_extreme_inputs, reweight_outliers
from kriglet.trainer.tree.training.postprocess import postprocess_of
from kriglet.trainer.tree.training.time_validation import select_by_time

_FEWEST_LOCATIONS, _FEWEST_FOR_SCALES = 4, 60  # for leave-one-out errors to tell anything
_FEW_LEVELS = 8  # Up to this many levels of a category may each get a scale, even if most are rare.
_UNLIKE = 0.15  # Such scales are tried if the deviation of their logarithms is above this.
_FAR_WIDER = 3.0  # They are used without a trial if a rare level's is this many times the usual.
# Two squared errors are a close call if they differ by less than 7 / rows, kept within these
# shares. The plainer model then wins, except that a trend is safer between the rows.
_CLOSE_CALL, _CLOSE_SHARES = 7.0, (0.002, 0.07)
_MOSTLY_LINEAR = 0.5  # the share of the variance that a plane must explain, to be tried as a trend


class Trained(NamedTuple):
    """A fit, its weighted rows, and (n,) each row's leave-one-out mean, or else its own target."""

    fitted: Fitted
    rows: Rows
    expected: FloatArray


@dataclass(frozen=True)
class Training:
    """One fit. log: model the target's logarithm. robust: downweight outliers and copied rows."""

    fitter: CandidateFitter
    log: bool
    robust: bool

    def run(self, rows: Rows, space: Space, is_dated: bool) -> Trained:
        """Run steps 1 to 6, except those that would change a kernel or noise fixed by the user."""
        fitted, rows, expected = self._fit(rows, space)
        jobs, extrapolates = self.fitter.workers.jobs, self.fitter.given.fits_kernel
        post = postprocess_of(fitted, rows, expected, extrapolates, self.robust, jobs)
        fitted = replace(fitted, postprocess=post, findings=counts_of(rows) | fitted.findings)
        fitted.findings["importance"] = quality.importance(fitted, rows.points, jobs)
        return Trained(with_dates(fitted, rows, jobs) if is_dated else fitted, rows, expected)

    def _fit(self, rows: Rows, space: Space) -> Trained:
        """Steps 1 to 5."""
        fitter, given, workers = self.fitter, self.fitter.given, self.fitter.workers
        plain = Transform(0.0 if self.log else 1.0)
        if given.is_automatic and (fitted := fit_standards(fitter, rows, space, plain)):
            return Trained(fitted, rows, rows.targets)
        if self.robust and given.noise is None and given.paper_lengths is None:
            rows = duplicates.with_places_merged(rows)
            rows = replace(rows, copies=duplicates.multiplicity(rows))
            rows = reweight_extreme_inputs(rows, space) if given.is_automatic else rows
        is_tiny = (1 / rows.copies).sum() < curve.MOST_ROWS + 0.5 and np.ptp(rows.targets) > 0
        if given.is_automatic and is_tiny and len(space.plain_axes(rows.points)) == space.inputs:
            return Trained(fit_few_rows(fitter, rows, space, plain), rows, rows.targets)

        transform_of = partial(self._first_transform, plain, space)
        candidate, resid, expected = fitter.fit(rows, space, transform_of(rows)), None, rows.targets
        is_adaptive = candidate.start is not None and fitter.is_adaptive(candidate.fitted)
        if is_adaptive and self.robust:
            candidate, resid, expected = reweight_outliers(fitter, candidate, transform_of)
            expected = np.exp(expected) if self.log else expected
        if is_adaptive:
            fitted = calibrate_leaves(candidate.fitted, workers, resid)
            candidate = candidate._replace(fitted=fitted)
        rows = candidate.rows
        if len(candidate.fitted.problem.data) < _FEWEST_LOCATIONS:
            return Trained(candidate.fitted, rows, expected)

        sample = quality.validation_rows(candidate.fitted, candidate.location, workers.jobs)
        best = fitter.scored(candidate, sample)
        best = self._with_best_transforms(best, sample) if is_adaptive else best
        if rows.times is not None and len(np.unique(rows.times)) >= smooth_average.FEWEST_ROWS:
            candidate = select_by_time(fitter, best.candidate, is_adaptive and given.is_automatic)
            best = fitter.scored(candidate._replace(start=None), sample)
        fitted = best.candidate.fitted
        ends = interval(fitted, best.mean, best.std)
        errors = quality.errors_beside_simple_fits(space, rows[sample], best.mean, *ends)
        return Trained(replace(fitted, findings={"leave_one_out": errors}), rows, expected)

    def _first_transform(self, plain: Transform, space: Space, rows: Rows) -> Transform:
        """`plain`, or with a scale for each level if a rare one is far wider than the rest.

        Its few rows would otherwise set the kernel for all, and could not win a trial either.
        """
        is_free = self.fitter.given.fits_kernel and self.fitter.given.noise is None
        for scaled in _level_scales(plain, space, rows) if is_free else ():
            level = rows.points[:, scaled.category].astype(int)
            is_rare = (level > 0) & (np.bincount(level)[level] < RARE_ROWS)
            if (is_rare & (scaled.scaling_at(rows.points).width > _FAR_WIDER)).any():
                return scaled
        return plain

    def _with_best_transforms(self, best: Scored, sample: IntArray) -> Scored:
        """Try in turn: logarithms of skewed inputs, a linear trend, a scale for each level of a
        category, and the square root of a skewed target."""
        fitter, rows = self.fitter, best.candidate.rows
        close = np.clip(_CLOSE_CALL / len(sample), *_CLOSE_SHARES)

        def better(
            transform: Transform, space: Space | None = None, slack: float = -close
        ) -> Scored:
            """Fit a trial, and return it if its error is under e^slack times `best`'s; else `best`.
            Given a `space`, the kernel is fitted afresh; otherwise it starts from `best`'s."""
            if space is None:
                _, _, like, start = best.candidate
                trial = fitter.fit(rows, like.problem.space, transform, start, like)
            else:
                trial = fitter.fit(rows, replace(space, anisotropy=None), transform)
            trial = trial._replace(fitted=calibrate_leaves(trial.fitted, fitter.workers))
            other = fitter.scored(trial, sample)
            return other if other.error < np.exp(slack) * best.error else best

        problem = best.candidate.fitted.problem
        plain, axes = problem.transform, problem.space.plain_axes(rows.points)
        if logs := skewed_inputs(rows.points, axes):
            best = better(plain, replace(problem.space, logs=logs))
        space = best.candidate.fitted.problem.space
        if axes and len(problem.data) > len(axes) + 2:
            trended = plain.with_trend(space, rows)
            before, after = (
                np.cov(each.forward(rows.points, rows.targets, None)[0], aweights=rows.precisions)
                for each in (plain, trended)
            )
            if 1e-16 * before < after < (1 - _MOSTLY_LINEAR) * before:
                best = better(trended, space, slack=2 * close)
        if (len(rows) if space.levels else len(problem.data)) < _FEWEST_FOR_SCALES:
            return best

        def rescaled(transform: Transform) -> Scored:
            has_trend = best.candidate.fitted.problem.transform.trend is not None
            return better(transform.with_trend(space, rows) if has_trend else transform)

        scaled = _level_scales(plain, space, rows)
        contrasts = [float(np.log(each.scaling_at(rows.points).width).std()) for each in scaled]
        if plain.category is None and max(contrasts, default=0) > _UNLIKE:
            best = rescaled(scaled[int(np.argmax(contrasts))])
        # Over a range that is small beside its distance from 0, a root is a straight line.
        is_wide = (inliers := rows.inliers.targets).std() > 0.2 * inliers.mean()
        if not self.log and rows.targets.min() >= 0 and is_wide and may_be_skewed(inliers):
            root = Transform(0.5, float(np.average(rows.targets, weights=rows.precisions)))
            if (axis := best.candidate.fitted.problem.transform.category) is not None:
                root = root.standardising(axis, len(space.levels[axis]), rows)
            best = rescaled(root)
        return best


def _level_scales(transform: Transform, space: Space, rows: Rows) -> list[Transform]:
    """For each category with enough rows a level, the transform that standardises by level."""
    most = max(len(rows) // RARE_ROWS, min(_FEW_LEVELS, len(rows) // 4))
    return [
        transform.standardising(axis, len(labels), rows)
        for axis, labels in space.levels.items()
        if 1 < len(labels) <= most
    ]
