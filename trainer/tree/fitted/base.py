"""A fitted regressor: predicts a table, describes itself, and gives its surface for export.

This module does not import scikit-learn, which would add a second to `info` and `predict`.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, FloatPair, IntArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.kernels import SHARED, Kernel
from kriglet.trainer.surfaces.surface import Category, Surface, SurfaceModel
from kriglet.trainer.tree.fitted import posterior
from kriglet.trainer.tree.fitted.drift_rate import drift_of
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.fitted.summary import summary_of

if TYPE_CHECKING:
    from kriglet.trainer.tables import Table


class Locations(NamedTuple):
    """The distinct training points (n, d), the mean target at each, and the rows behind it."""

    points: FloatArray
    targets: FloatArray
    counts: FloatArray


class FittedRegressor(SurfaceModel):
    """A fitted regressor (tree, GP, IVM or product of experts). `Regressor` adds `fit`."""

    _is_read_only = True  # loaded for one command, which should not wait for numba
    _fitted: Fitted
    _stored: dict[str, Any]  # the file's parameters, which `save` writes back
    random_state: Any
    n_jobs: int | None = -1

    def _predict_table(self, table: "Table", latent: bool) -> Columns:
        from kriglet.trainer.surfaces.queries import mark_outside, read_queries

        fitted = self._state()
        fitted.experts.avoids_numba, space = self._is_read_only, fitted.problem.space
        queries, kept = read_queries(table, fitted.problem.inputs, space.position, space.levels)
        mean, std = posterior.predict(fitted, queries, self.n_jobs, latent=latent)
        stats = np.full((4, len(table)), np.nan)
        stats[:, kept] = mean, std, *posterior.interval(fitted, mean, std, latent)
        extrapolates = fitted.postprocess and fitted.postprocess.extrapolates.any()
        note = "The model extrapolates there, with a wider interval." * bool(extrapolates)
        outside = mark_outside(table, kept, self.surface().outside(queries), note)
        return {**dict(zip(("mean", "std", "low", "high"), stats, strict=True)), "outside": outside}

    def surface(self) -> Surface:
        fitted = self._state()
        problem, space, kernel = fitted.problem, fitted.problem.space, fitted.problem.kernel
        points, periods = space.flatten(problem.data.points)

        def predict(queries: FloatArray) -> FloatPair:
            queries = space.on_earth(np.asarray(queries, float))
            mean, std = fitted.in_target_units(posterior.moments_at(fitted, queries, self.n_jobs))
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
            parts=kernel.parts_of(SHARED),
            predict=predict,
            spread=np.array([problem.spread]),
            log=problem.log,
            position=space.position,
            categories={
                axis: Category(space.levels[axis], kernel.parts_of(number))
                for number, axis in enumerate(sorted(space.levels))
            },
            intervals=fitted.back_transform.intervals,
            postprocess=fitted.postprocess,
            logs=space.logs,
            drift=drift_of(fitted),
        )

    def locations(self) -> Locations:
        """The training data, merged by location. With `log`, targets are mean logarithms."""
        problem, data = self._state().problem, self._state().problem.data
        targets = data.values if problem.means is None else problem.means
        return Locations(problem.space.labelled(data.points), targets.copy(), data.counts.copy())

    def leave_one_out(self) -> FloatPair:
        """The mean and deviation of each target of `locations`, predicted without its rows.

        The kernel, the regions and the noise levels still rest on all rows.
        """
        fitted, problem = self._state(), self._state().problem
        with Workers(self.n_jobs) as workers:
            every = np.arange(len(problem.data))
            mean, variance, noise = posterior.moments_left_out(fitted, every, workers)
        mean, noise = problem.mean + mean, problem.data.error_variance(noise)
        normal = problem.transform.backward(problem.data.points, mean, variance, noise)
        if problem.log:
            return normal.mean, np.sqrt(normal.variance + normal.noise)
        return fitted.in_target_units(normal)

    def regions_of_numbers(self, queries: FloatArray) -> IntArray:
        """The region of each of the `queries` (q, d), whose levels are given by number."""
        return self._state().region_of(self._state().problem.scale(queries))

    def region_centres(self) -> FloatArray:
        """(regions, d) the training point at the centre of each region."""
        problem, centres = self._state().problem, self._state().partition.leaf_centres
        return problem.space.labelled(problem.data.points[centres])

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
        """The square of `noise_std_`."""
        return self._state().problem.noise

    def summary(self) -> dict[str, Any]:
        return summary_of(self._state(), self.kind)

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
