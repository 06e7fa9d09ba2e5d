"""A fitted regressor: predicts a table, describes itself, and gives its surface for export.

This module does not import scikit-learn, which would add a second to `info` and `predict`.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.surfaces.intervals import interval_ends
from kriglet.trainer.surfaces.levels import labelled
from kriglet.trainer.surfaces.model import SurfaceModel
from kriglet.trainer.surfaces.surface import Category, Surface
from kriglet.trainer.tree.fitted.drift_rate import drift_of
from kriglet.trainer.tree.fitted.posterior import moments_at, moments_left_out
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.fitted.summary import summary_of
from kriglet.trainer.tree.target.back_transform import Moments

if TYPE_CHECKING:
    from kriglet.trainer.tables import Table


class Locations(NamedTuple):
    """The distinct training points (n, d), the mean target at each, and the rows behind it."""

    points: FloatArray
    targets: FloatArray
    counts: FloatArray


class FittedRegressor(SurfaceModel):
    """A fitted regressor of any of the four kinds. `Regressor` adds the parameters and `fit`."""

    _is_brief = True  # whether the process may end after a few predictions
    _fitted: Fitted
    _stored: dict[str, Any]  # the file's parameters, which `save` writes back
    random_state: Any
    n_jobs: int | None = -1

    def _predict_table(self, table: "Table", latent: bool) -> Columns:
        from kriglet.trainer.surfaces.queries import mark_outside, read_queries

        problem = self._state().problem
        self._state().experts.spares_compiling = self._is_brief
        queries, kept = read_queries(
            table, problem.inputs, problem.space.position, problem.space.levels
        )
        mean, std = self._in_target_units(queries, True, latent)
        found = np.full((4, len(table)), np.nan)
        found[:, kept] = mean, std, *self._ends(mean, std, latent)
        last = self._state().postprocess
        extrapolates = last is not None and last.extrapolates.any()
        note = "The model extrapolates there, with a wider interval." * bool(extrapolates)
        outside = mark_outside(table, kept, self.surface().outside(queries), note)
        return {**dict(zip(("mean", "std", "low", "high"), found, strict=True)), "outside": outside}

    def surface(self) -> Surface:
        problem = self._state().problem
        space, kernel = problem.space, problem.kernel
        points, periods = space.flatten(problem.data.points)
        drift = self._state().drift or drift_of(self._state().backtest)

        def predict(queries: FloatArray) -> tuple[FloatArray, FloatArray]:
            mean, std = self._inside(space.on_earth(np.asarray(queries, float)), True, False)
            if problem.log:  # the log-normal with those moments
                variance = np.log1p((std / mean) ** 2)
                mean, std = np.log(mean) - variance / 2, np.sqrt(variance)
            return mean[:, None], std[:, None]

        return Surface(
            inputs=problem.inputs,
            outputs=(problem.target,),
            points=points,
            counts=problem.data.counts.copy(),
            metric=space.metric(points, kernel.lengths),
            periods=periods,
            parts=kernel.parts_of(-1),
            predict=predict,
            spread=np.array([problem.spread]),
            log=problem.log,
            position=space.position,
            categories={
                axis: Category(space.levels[axis], kernel.parts_of(number))
                for number, axis in enumerate(sorted(space.levels))
            },
            intervals=self._state().back_transform.intervals,
            postprocess=self._state().postprocess,
            logs=space.logs,
            drift=None if space.position or space.map_axes else drift,
        )

    def locations(self) -> Locations:
        """The training data, merged by location. With `log`, targets are mean logarithms."""
        problem = self._state().problem
        targets = problem.data.values if problem.means is None else problem.means
        return Locations(
            self._labelled(problem.data.points), targets.copy(), problem.data.counts.copy()
        )

    def leave_one_out(self) -> tuple[FloatArray, FloatArray]:
        """The mean and deviation of each target of `locations`, predicted without its rows.

        The kernel, the regions and the noise levels still rest on all rows.
        """
        problem = self._state().problem
        with Workers(self.n_jobs) as workers:
            every = np.arange(len(problem.data))
            mean, variance, noise = moments_left_out(self._state(), every, workers)
        unseen = (problem.mean + mean, variance, problem.data.error_variance(noise))
        normal = Moments(*problem.transform.backward(problem.data.points, *unseen))
        if problem.log:
            return normal.mean, np.sqrt(normal.variance + normal.noise)
        return self._state().back_transform.moments(problem.transform, normal)

    def regions_of_numbers(self, queries: FloatArray) -> IntArray:
        """The region of each of the `queries` (q, d), whose levels are given by number."""
        fitted = self._state()
        return fitted.partition.route(fitted.experts.data.points, fitted.problem.scale(queries))

    def region_centres(self) -> FloatArray:
        """(regions, d) the training point at the centre of each region."""
        fitted = self._state()
        return self._labelled(fitted.problem.data.points[fitted.partition.leaf_centres])

    @property
    def kernel_(self) -> Kernel:
        """The fitted kernel, in the inputs' units: metres for a latitude and a longitude."""
        return self._state().problem.kernel

    @property
    def noise_std_(self) -> float:
        """The fitted deviation of one row about the mean."""
        return float(self.noise_variance_**0.5)

    @property
    def noise_variance_(self) -> float:
        return self._state().problem.noise

    def summary(self) -> dict[str, Any]:
        return summary_of(self._state(), self.kind)

    def _moments_at(self, points: FloatArray, with_variance: bool) -> Moments:
        """The GP's moments. Beyond the training range, those at its nearest point."""
        last = self._state().postprocess
        points = last.clamped(points) if last else points
        return moments_at(self._state(), points, with_variance, self.n_jobs)

    def _in_target_units(
        self, points: FloatArray, with_std: bool, latent: bool
    ) -> tuple[FloatArray, FloatArray]:
        return self._postprocessed(points, *self._inside(points, with_std, latent))

    def _postprocessed(
        self, points: FloatArray, mean: FloatArray, std: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        fitted = self._state()
        if fitted.postprocess is None:
            return mean, std
        return fitted.postprocess.apply(
            points, mean, std, fitted.back_transform.intervals is not None
        )

    def _inside(
        self, points: FloatArray, with_std: bool, latent: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and deviation in the target's units, before extrapolation and limits."""
        back_transform = self._state().back_transform
        normal = self._moments_at(points, with_std or back_transform.intervals is not None)
        return back_transform.moments(self._state().problem.transform, normal, latent)

    def _ends(
        self, mean: FloatArray, std: FloatArray, latent: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The 95 % interval. Quantiles that were fitted to single rows do not hold if `latent`."""
        intervals, last = self._state().back_transform.intervals, self._state().postprocess
        intervals = intervals.usual(intervals.log) if intervals and latent else intervals
        low, high = interval_ends(intervals, mean, std)
        return (last.limited(low), last.limited(high)) if last else (low, high)

    def _labelled(self, points: FloatArray) -> FloatArray:
        """A copy as `predict` takes it: with categories, an array of objects with the labels."""
        return np.column_stack(labelled(points, self._state().problem.space.levels))

    def _state(self) -> Fitted:
        return self._fitted

    def _to_record(self) -> Record:
        record = self._state().to_record()
        record.values |= self._stored
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        model, parameters = cls(), record.values["parameters"]
        model._fitted = replace(Fitted.from_record(record), committee=parameters.get("weights"))
        model._stored = {key: record.values[key] for key in ("parameters", "named")}
        model.random_state = parameters.get("random_state", 0)
        return model
