"""The steps of a fit: kernel, outlier weights, leaf calibration, then optional transforms.

Each optional step is kept only if it lowers the leave-one-out error. Rows that have times are
finally validated by blocks of time.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.surfaces.intervals import interval_ends
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space, skewed_inputs
from kriglet.trainer.tree.fitted.quality import errors_beside_simple_fits, validation_rows
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.target import curve
from kriglet.trainer.tree.target.back_transform import may_be_skewed
from kriglet.trainer.tree.target.transform import RARE_ROWS, Transform
from kriglet.trainer.tree.training import duplicates, smooth_average
from kriglet.trainer.tree.training.candidates import CandidateFitter, Scored
from kriglet.trainer.tree.training.few_rows import fit_few_rows, fit_standards
from kriglet.trainer.tree.training.outliers import reweight_extreme_inputs, reweight_outliers
from kriglet.trainer.tree.training.time_validation import select_by_time

_FEWEST_LOCATIONS, _FEWEST_FOR_SCALES = 4, 60  # for leave-one-out errors to tell anything
_FEW_LEVELS = 8  # So few get scales of their own, even if most of them are rare.
_UNLIKE = 0.15  # the deviation of the logarithms of those scales, for them to be worth a try
_FAR_WIDER = 3.0  # a rare level's scale over the typical one, for it to be used without a trial
# Two squared errors are a close call if they differ by less than so many rows' shares, within
# these limits. The plainer model then wins, except that a trend is safer between the rows.
_CLOSE_CALL, _CLOSE_SHARES = 7.0, (0.002, 0.07)
_MOSTLY_LINEAR = 0.5  # the share of the variance that a plane must explain, to be tried as a trend


class Trained(NamedTuple):
    """rows: with their weights. expected: (n,) what was expected of each, in the target's units."""

    fitted: Fitted
    rows: Rows
    expected: FloatArray


@dataclass(frozen=True)
class Training:
    """log: model the target's logarithm. doubts: give outliers and copies less weight."""

    fitter: CandidateFitter
    log: bool
    doubts: bool

    def run(self, rows: Rows, space: Space) -> Trained:
        """A kernel or a noise that the user fixed turns off the steps that would change it."""
        fitter, (kernel, paper_lengths, noise) = self.fitter, self.fitter.given
        is_automatic = isinstance(kernel, str) and kernel == "auto" and paper_lengths is None
        plain = Transform(0.0 if self.log else 1.0)
        if is_automatic and (fitted := fit_standards(fitter, rows, space, plain)):
            return Trained(fitted, rows, rows.targets)
        if self.doubts and noise is None and paper_lengths is None:
            rows = duplicates.with_places_merged(rows)
            rows = replace(rows, copies=duplicates.multiplicity(rows))
            rows = reweight_extreme_inputs(rows, space) if is_automatic else rows
        is_tiny = (1 / rows.copies).sum() < curve.MOST_ROWS + 0.5 and np.ptp(rows.targets) > 0
        if is_automatic and is_tiny and len(space.plain_axes(rows.points)) == space.inputs:
            return Trained(fit_few_rows(fitter, rows, space, plain), rows, rows.targets)

        candidate, expected = fitter.fit(rows, space, self._first_transform(space, rows)), None
        is_adaptive = candidate.start is not None and fitter.method.is_adaptive(candidate.fitted)
        if is_adaptive:
            found = None
            if self.doubts:
                transform_of = partial(self._first_transform, space)
                candidate, found, expected = reweight_outliers(fitter, candidate, transform_of)
            candidate = fitter.calibrated(candidate, found)
        rows, findings = candidate.rows, dict[str, Any]()
        if len(candidate.fitted.problem.data) >= _FEWEST_LOCATIONS:
            sample = validation_rows(candidate.fitted, candidate.location, fitter.workers)
            best = fitter.scored(candidate, sample)
            best = self._with_best_options(best, sample) if is_adaptive else best
            candidate = best.candidate
            if rows.times is not None and len(np.unique(rows.times)) >= smooth_average.FEWEST_ROWS:
                candidate = select_by_time(fitter, candidate, is_adaptive and is_automatic)
                best = fitter.scored(candidate._replace(start=None), sample)
            ends = interval_ends(candidate.fitted.back_transform.intervals, best.mean, best.std)
            findings["leave_one_out"] = errors_beside_simple_fits(
                space, rows[sample], best.mean, *ends
            )
        if expected is not None and self.log:
            expected = np.exp(expected)
        fitted = replace(candidate.fitted, findings=findings)
        return Trained(fitted, rows, rows.targets if expected is None else expected)

    def _first_transform(self, space: Space, rows: Rows) -> Transform:
        """With a scale for each level, if a rare one is far wider than the rest.

        Its few rows would otherwise set the kernel for all, and could not win a trial either.
        """
        transform = Transform(0.0 if self.log else 1.0)
        kernel, _, noise = self.fitter.given
        is_free = (
            isinstance(kernel, str) and noise is None and self.fitter.given.paper_lengths is None
        )
        for scaled in _level_scales(transform, space, rows) if is_free else ():
            assert scaled.standards is not None
            counts = np.bincount(rows.points[:, scaled.category].astype(int))[1:]
            is_wide = scaled.standards[1, 1 : len(counts) + 1] > _FAR_WIDER
            if (is_wide & (counts > 0) & (counts < RARE_ROWS)).any():
                return scaled
        return transform

    def _with_best_options(self, best: Scored, sample: IntArray) -> Scored:
        """Try in turn: logarithms of skewed inputs, a linear trend, a scale for each level of a
        category, and the square root of a skewed target."""
        fitter, rows = self.fitter, best.candidate.rows

        def better(transform: Transform, space: Space | None = None, benefit: int = -1) -> Scored:
            """With a new space, the kernel is sought afresh. benefit: 2 to win a close call."""
            start, like = (None, None) if space else (best.candidate.start, best.candidate.fitted)
            space = (
                replace(space, anisotropy=None) if space else best.candidate.fitted.problem.space
            )
            other = fitter.scored(
                fitter.calibrated(fitter.fit(rows, space, transform, start, like)), sample
            )
            margin = np.exp(benefit * np.clip(_CLOSE_CALL / len(sample), *_CLOSE_SHARES))
            return other if other.error < margin * best.error else best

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
                best = better(trended, space, benefit=2)
        if len(rows) < _FEWEST_FOR_SCALES or not (
            len(problem.data) >= _FEWEST_FOR_SCALES or space.levels
        ):
            return best

        def rescaled(transform: Transform) -> Scored:
            has_trend = best.candidate.fitted.problem.transform.trend is not None
            return better(transform.with_trend(space, rows) if has_trend else transform)

        scaled = _level_scales(plain, space, rows)
        unlike = [float(np.log(each.widths(rows.points)).std()) for each in scaled]
        if plain.category is None and max(unlike, default=0) > _UNLIKE:
            best = rescaled(scaled[int(np.argmax(unlike))])
        if not self.log and rows.targets.min() >= 0 and _root_may_help(rows.inliers.targets):
            root = Transform(0.5, float(np.average(rows.targets, weights=rows.precisions)))
            if (axis := best.candidate.fitted.problem.transform.category) is not None:
                root = root.standardising(axis, len(space.levels[axis]), rows)
            best = rescaled(root)
        return best


def _root_may_help(targets: FloatArray) -> bool:
    """Over a range that is small beside its distance from 0, a root is a straight line."""
    return may_be_skewed(targets) and bool(targets.std() > 0.2 * targets.mean())


def _level_scales(transform: Transform, space: Space, rows: Rows) -> list[Transform]:
    """The transform with each category's scales, for those whose levels have rows enough."""
    most = max(len(rows) // RARE_ROWS, min(_FEW_LEVELS, len(rows) // 4))
    return [
        transform.standardising(axis, len(labels), rows)
        for axis, labels in space.levels.items()
        if 1 < len(labels) <= most
    ]
