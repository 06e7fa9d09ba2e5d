"""The steps of a fit. Each optional one is kept only if it lowers the leave-one-out error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import progress
from kriglet.trainer.gp.fitting import Fit
from kriglet.trainer.gp.observations import merge_rows
from kriglet.trainer.surfaces.intervals import ends_of
from kriglet.trainer.tree import dirt
from kriglet.trainer.tree.adaptation import Survey, calibrate_leaves, survey
from kriglet.trainer.tree.fitted import Fitted, Problem
from kriglet.trainer.tree.outcome import Belief, Outcome, may_be_skewed
from kriglet.trainer.tree.prior import KernelFitter
from kriglet.trainer.tree.quality import errors_beside_simple_fits, judged_rows, row_by_row
from kriglet.trainer.tree.rows import Rows
from kriglet.trainer.tree.space import Space
from kriglet.trainer.tree.transform import Transform

_SCREENINGS = 4
_FEWEST_LOCATIONS, _FEWEST_FOR_SCALES = 4, 60  # for leave-one-out errors to tell anything
_ROWS_PER_LEVEL = 30  # on average, for levels to get scales of their own
_UNLIKE = 0.15  # the deviation of the logarithms of those scales, for them to be worth a try
_WORTHWHILE = 0.998  # of the squared error


class Draft(NamedTuple):
    """A fit to some rows. location: (n,) the observation that each row went into."""

    rows: Rows
    location: IntArray
    fitted: Fitted
    prior: KernelFitter


class Wild(NamedTuple):
    """Rows that were left out: each one's place in the table, its target, and what was expected."""

    row: int
    target: float
    expected: float


class Appraisal(NamedTuple):
    """A finished draft, its leave-one-out predictions of some rows, and their squared error."""

    draft: Draft
    mean: FloatArray
    std: FloatArray
    error: float


class Trained(NamedTuple):
    fitted: Fitted
    wild: list[Wild]


class Method(NamedTuple):
    """What differs among the regressors; the Regressor class says what each does."""

    build: Callable[[Problem, KernelFitter, Workers], Fitted]
    is_adaptive: Callable[[Fitted], bool]
    leave_one_out_belief: Callable[[Fitted, IntArray, Workers], Belief]


class Given(NamedTuple):
    """What the user said of the kernel and the noise, as KernelFitter takes it."""

    kernel: Any
    paper_lengths: Any
    noise_variance: float | None


@dataclass(frozen=True)
class Training:
    inputs: tuple[str, ...]
    target: str
    given: Given
    method: Method
    workers: Workers

    def run(self, rows: Rows, space: Space, log: bool, screen: bool) -> Trained:
        """A kernel or a noise that the user fixed turns off the steps that would change it."""
        copies, wild = np.zeros(len(rows), bool), list[Wild]()
        if self.given.noise_variance is None and self.given.paper_lengths is None:
            copies = dirt.copies(rows := dirt.with_places_merged(rows))
        draft = self.draft(rows[~copies], space, Transform(0.0 if log else 1.0))
        is_free = draft.prior.fits_kernel and draft.prior.fits_noise
        if is_adaptive := is_free and self.method.is_adaptive(draft.fitted):
            draft, found, wild = self.screened(draft, _SCREENINGS * screen)
            draft = self.finished(draft, found)
        counts = {"copies_left_out": int(copies.sum()), "outliers_left_out": len(wild)}
        fitted, findings = draft.fitted, dict[str, Any]((k, n) for k, n in counts.items() if n)
        if len(fitted.problem.data) >= _FEWEST_LOCATIONS:
            best = self.appraised(
                draft, sample := judged_rows(fitted, draft.location, self.workers)
            )
            best = self.on_the_best_scale(best, sample) if is_adaptive else best
            fitted, rows = best.draft.fitted, draft.rows[sample]
            ends = ends_of(fitted.outcome.intervals, best.mean, best.std)
            findings["leave_one_out"] = errors_beside_simple_fits(space, rows, best.mean, *ends)
        return Trained(replace(fitted, findings=findings), wild)

    def draft(
        self, rows: Rows, space: Space, transform: Transform, start: Fit | None = None
    ) -> Draft:
        """Fit the kernel, from `start` if given, and choose the experts."""
        data, location = merge_rows(
            rows.points, *transform.forward(rows.points, rows.targets, rows.known)
        )
        with progress("Fitting the kernel", 1):
            prior = KernelFitter(data, space, *self.given, self.workers)
            fit = prior.fit() if start is None else prior.fit_from(start)
            if start is None and (turn := prior.turn(fit)) is not None:
                prior = KernelFitter(
                    data, space := replace(space, turn=turn), *self.given, self.workers
                )
                fit = prior.fit()
        problem = Problem(
            inputs=self.inputs,
            target=self.target,
            transform=transform,
            space=space,
            data=data,
            mean=data.mean(),
            kernel=fit.kernel,
            noise=fit.noise,
            spread=float(np.std(np.sort(rows.targets) - rows.targets.min())),
            means=None if transform.is_plain else _means(rows, location, transform),
        )
        return Draft(rows, location, self.method.build(problem, prior, self.workers), prior)

    def screened(self, draft: Draft, times: int) -> tuple[Draft, Survey, list[Wild]]:
        """Fit again without gross outliers, until there are none. Each fit shows more."""
        wild: list[Wild] = []
        for turn in range(times + 1):
            found, (rows, location, fitted, _) = survey(draft.fitted, self.workers), draft
            problem = fitted.problem
            expected = (problem.data.values - found.residual)[location]
            unit = np.sqrt(found.variance + problem.noise + problem.data.row_known)[location]
            places = fitted.experts.data.points[location]
            is_wild = dirt.outliers(places, problem.transform.powered(rows.targets), expected, unit)
            if turn == times or not is_wild.any():
                break
            expected = np.exp(expected[is_wild]) if problem.log else expected[is_wild]
            wild += map(
                Wild, *(a.tolist() for a in (rows.index[is_wild], rows.targets[is_wild], expected))
            )
            draft = self.draft(rows[~is_wild], replace(problem.space, turn=None), problem.transform)
        return draft, found, sorted(wild)

    def finished(self, draft: Draft, found: Survey | None = None) -> Draft:
        """With its leaves' variances calibrated."""
        if len(draft.fitted.experts) == 1:
            return draft
        found = found or survey(draft.fitted, self.workers)
        return draft._replace(fitted=calibrate_leaves(draft.fitted, found, self.workers))

    def appraised(self, draft: Draft, sample: IntArray) -> Appraisal:
        """The draft with the outcome that those rows' leave-one-out errors ask for."""
        rows, location, fitted, prior = draft
        problem, outcome = fitted.problem, None
        places, which = np.unique(location[sample], return_inverse=True)
        belief = Belief(
            *np.array(self.method.leave_one_out_belief(fitted, places, self.workers))[:, which]
        )
        unseen = row_by_row(problem, rows[sample], location[sample], belief)
        if prior.fits_kernel and prior.fits_noise:
            targets, is_skewed = rows.targets[sample], may_be_skewed(rows.targets)
            outcome = Outcome.fit(problem.transform, unseen, targets, is_skewed)
        fitted = replace(fitted, learnt=outcome if outcome and outcome.intervals else None)
        mean, std = fitted.outcome.moments(problem.transform, unseen)
        misses = (
            unseen.mean - np.log(rows.targets[sample])
            if problem.log
            else mean - rows.targets[sample]
        )
        return Appraisal(draft._replace(fitted=fitted), mean, std, float(np.mean(misses**2)))

    def on_the_best_scale(self, best: Appraisal, sample: IntArray) -> Appraisal:
        """Try a scale for each level of a category, and then the square root of a skewed target."""

        def better(transform: Transform) -> Appraisal:
            problem = best.draft.fitted.problem
            draft = self.draft(rows, problem.space, transform, Fit(problem.kernel, problem.noise))
            other = self.appraised(self.finished(draft), sample)
            return other if other.error < _WORTHWHILE * best.error else best

        rows, problem = best.draft.rows, best.draft.fitted.problem
        if len(rows) < _FEWEST_FOR_SCALES or (
            len(problem.data) < _FEWEST_FOR_SCALES and not problem.space.levels
        ):
            return best
        scaled = [
            problem.transform.standardising(axis, len(labels), rows.points, rows.targets)
            for axis, labels in problem.space.levels.items()
            if 1 < len(labels) <= len(rows) // _ROWS_PER_LEVEL
        ]
        unlike = [float(np.log(each.widths(rows.points)).std()) for each in scaled]
        if max(unlike, default=0) > _UNLIKE:
            best = better(scaled[int(np.argmax(unlike))])
        if not problem.log and may_be_skewed(rows.targets):
            root, axis = (
                Transform(0.5, float(rows.targets.mean())),
                best.draft.fitted.problem.transform.category,
            )
            if axis is not None:
                root = root.standardising(
                    axis, len(problem.space.levels[axis]), rows.points, rows.targets
                )
            best = better(root)
        return best


def _means(rows: Rows, location: IntArray, transform: Transform) -> FloatArray:
    values = rows.targets if transform.power else np.log(rows.targets)
    return np.bincount(location, values) / np.bincount(location)
