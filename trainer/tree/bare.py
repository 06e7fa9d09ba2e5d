"""What the tree and its baselines share. scikit-learn, slow to import, joins in regressor.py."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kriglet.trainer.core.aliases import root, squared
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.model import Columns, Model
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import Advance, progress
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.surfaces.intervals import ends_of
from kriglet.trainer.surfaces.levels import labelled
from kriglet.trainer.surfaces.surface import Category, Surface
from kriglet.trainer.tree.drift_rate import drift_of, prior_drift
from kriglet.trainer.tree.fitted import Fitted, Problem
from kriglet.trainer.tree.outcome import Belief
from kriglet.trainer.tree.prior import KernelFitter
from kriglet.trainer.tree.summary import counts_of, remark_on, summary_of

if TYPE_CHECKING:
    from kriglet.trainer.tables import Source

_QUERIES_AT_ONCE = 1 << 18


class Locations(NamedTuple):
    """The distinct training points (n, d), the mean target at each, and the rows behind it."""

    points: FloatArray
    targets: FloatArray
    counts: FloatArray


@dataclass(eq=False, repr=False, kw_only=True)
class BareRegressor(Model):
    """A GP regressor. docs/tree.md describes the parameters that all of them take."""

    # The sizes in table 1 of the tree paper, as a grid of parameters.
    paper_sizes: ClassVar[dict[str, tuple[Any, ...]]]
    _is_brief: ClassVar[bool] = True  # whether the process may end after a few predictions

    target: str | None = None
    inputs: str | Sequence[str] | None = None
    lat: str | int | None = None
    lon: str | int | None = None
    categories: Sequence[str | int] | None = None
    periodic: Mapping[str | int, float | str] | None = None
    target_std: str | None = None
    time: str | None = None
    log: bool = False
    keep_outliers: bool = False
    kernel: str | Kernel = "auto"
    noise_std: float | None = None
    paper_lengths: ArrayLike | None = None
    random_state: Any = 0
    n_jobs: int | None = -1

    if TYPE_CHECKING:  # Set by fitting.
        _fitted: Fitted = field(init=False)
        n_features_in_: int = field(init=False)
        feature_names_in_: NDArray[Any] = field(init=False)

    def fit_numbers(
        self,
        points: FloatArray,
        values: FloatArray,
        y_std: ArrayLike | None,
        columns: Sequence[str],
        levels: dict[int, tuple[str, ...]],
        row_labels: Any = None,
        times: ArrayLike | None = None,
    ) -> Self:
        """`fit`, for finite arrays with numbered levels. `columns` ends with the target."""
        from kriglet.trainer.tree import checks, inputs
        from kriglet.trainer.tree.candidates import Fitter, Given, Method
        from kriglet.trainer.tree.finishing import postprocess_of
        from kriglet.trainer.tree.quality import importance
        from kriglet.trainer.tree.training import Training

        names, target = tuple(columns[:-1]), columns[-1]
        space = inputs.space_of(self, names, levels)
        inputs.check_periodic(points, space, names)
        points = space.wrapped(points, longitudes=False)
        rows = checks.rows_of(points, values, y_std, columns, bool(self.log), times).in_order()
        checks.generator(self.random_state)
        self._check_parameters(1 + int((rows.points[1:] != rows.points[:-1]).any(axis=1).sum()))
        given = Given(self.kernel, self.paper_lengths, checks.noise_variance(self.noise_std))
        beliefs = self._belief_of, self._leave_one_out_belief
        with self._workers() as workers:
            method = Method(self._build, self._is_adaptive, *beliefs)
            fitter = Fitter(names, target, given, method, workers)
            trained = Training(fitter, bool(self.log), not self.keep_outliers).run(rows, space)
        self._fitted, rows = trained.fitted, trained.rows

        def inside(at: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            belief, transform = self._belief_at(at, True), trained.fitted.problem.transform
            latent = trained.fitted.outcome.moments(transform, belief, latent=True)[1]
            return *trained.fitted.outcome.moments(transform, belief), latent

        adapts = not isinstance(self.kernel, Kernel) and self.paper_lengths is None
        last = postprocess_of(trained, self.surface(), inside, adapts, not self.keep_outliers)
        backtest, is_dated = trained.fitted.backtest, np.asarray(times).dtype.kind not in "biuf"
        if backtest is not None:
            backtest = replace(backtest, is_dated=is_dated)
        findings = counts_of(rows) | trained.fitted.findings
        self._fitted = replace(
            trained.fitted, postprocess=last, backtest=backtest, findings=findings
        )
        is_map = space.position or space.map_axes
        if backtest is None and rows.times is not None and is_dated and not is_map:
            mean, std = self._in_target_units(rows.points, True, False)
            drift = prior_drift(rows.times.max(), mean, float(np.sqrt(np.mean(std**2))))
            self._fitted = replace(self._fitted, drift=drift)
        findings["importance"] = importance(
            space, names, rows.points, lambda at: self._in_target_units(at, False, False)[0]
        )
        self.outliers_ = np.sort(rows.index[rows.weights < 1])
        remark_on(self._fitted, rows, trained.expected, row_labels)
        return self

    def predict_table(
        self,
        table: "Source",
        *,
        latent: bool = False,
        learn: str | None = None,
        time: str | None = None,
    ) -> Columns:
        """The columns that `kriglet predict` adds to a table.

        Parameters
        ----------
        table : Table, DataFrame or path
            Anything that `read_table` takes.
        latent : bool
            Leave the noise out of the deviation.
        learn : str, optional
            A column of reference readings, mostly blank. Each row is predicted in the order of
            time, and then its reference corrects the model's drift. The model does not change.
        time : str, optional
            With `learn`, the column of dates, if it is not the obvious one.
        """
        from kriglet.trainer.surfaces.learning import predict_learning
        from kriglet.trainer.surfaces.queries import mark_outside, read_queries
        from kriglet.trainer.tables import read_table

        table = read_table(table)
        if learn is not None:
            return predict_learning(self, table, learn, time, latent)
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
        so = "The model extrapolates there, with a wider interval." * bool(extrapolates)
        outside = mark_outside(table, kept, self.surface().outside(queries), so)
        return {**dict(zip(("mean", "std", "low", "high"), found, strict=True)), "outside": outside}

    def surface(self) -> Surface:
        """The fitted function, for export, plots and grids."""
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
            intervals=self._state().outcome.intervals,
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
            mean, variance, noise = self._leave_one_out_belief(
                self._state(), np.arange(len(problem.data)), workers
            )
        unseen = (problem.mean + mean, variance, problem.data.error_variance(noise))
        belief = Belief(*problem.transform.backward(problem.data.points, *unseen))
        if problem.log:
            return belief.mean, np.sqrt(belief.variance + belief.noise)
        return self._state().outcome.moments(problem.transform, belief)

    def regions_of_numbers(self, queries: FloatArray) -> IntArray:
        """`regions`, for queries whose levels are numbered."""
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
        return summary_of(self._state(), self._structure())

    @abstractmethod
    def _check_parameters(self, locations: int) -> None:
        """Refuse bad parameters, before any work is done."""

    @abstractmethod
    def _build(self, problem: Problem, prior: KernelFitter, workers: Workers) -> Fitted:
        """Choose the experts."""

    @abstractmethod
    def _structure(self) -> dict[str, Any]:
        """What `summary` says of the experts."""

    def _ask_experts(
        self,
        fitted: Fitted,
        queries: FloatArray,
        with_variance: bool,
        workers: Workers,
        advance: Advance,
    ) -> Belief:
        """The belief at scaled queries: that of the expert of each one's region."""
        leaf = fitted.partition.route(fitted.experts.data.points, queries, workers.jobs)
        mean, variance = fitted.experts.predict(queries, leaf, with_variance, workers, advance)
        factor = fitted.experts.inflation[leaf]
        if with_variance and fitted.local is not None:
            factor = fitted.local.factor(queries, factor, jobs=workers.jobs)
        return Belief(mean, factor * variance, factor * fitted.experts.row_noise[leaf])

    def _is_adaptive(self, fitted: Fitted) -> bool:
        """Whether to doubt outliers, transform the target and scale the leaves' variances. That
        takes every row's leave-one-out error, and the paper's own methods go without."""
        return False

    def _leave_one_out_belief(self, fitted: Fitted, rows: IntArray, workers: Workers) -> Belief:
        """The belief at some distinct training locations, each without itself."""
        experts, points = fitted.experts, fitted.experts.data.points[rows]
        leaf = fitted.partition.route(experts.data.points, points, workers.jobs)
        mean, variance = experts.predict_unseen(rows, leaf, workers)
        factor = experts.inflation[leaf]
        if fitted.local is not None:
            factor = fitted.local.factor(points, factor, unseen=True, jobs=workers.jobs)
        return Belief(mean, factor * variance, factor * experts.row_noise[leaf])

    def _belief_at(self, points: FloatArray, with_variance: bool) -> Belief:
        """On the scale of the transform's power, at the nearest points of any box."""
        last = self._state().postprocess
        return self._belief_of(
            self._state(), last.clamped(points) if last else points, with_variance
        )

    def _belief_of(self, fitted: Fitted, points: FloatArray, with_variance: bool) -> Belief:
        problem, belief = fitted.problem, np.empty((3, len(points)))
        # Each pass may solve every expert again, so a large model takes more at once.
        step = max(_QUERIES_AT_ONCE, len(problem.data))
        with Workers(self.n_jobs) as workers, progress("Predicting", len(points)) as advance:
            for first in range(0, len(points), step):
                queries = problem.scale(points[first : first + step])
                belief[:, first : first + step] = self._ask_experts(
                    fitted, queries, with_variance, workers, advance
                )
        mean, variance, noise = belief
        modelled = (problem.mean + mean, variance, noise + problem.typical_known)
        return Belief(*problem.transform.backward(points, *modelled))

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
        return fitted.postprocess.apply(points, mean, std, fitted.outcome.intervals is not None)

    def _inside(
        self, points: FloatArray, with_std: bool, latent: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and the deviation before any postprocess."""
        outcome = self._state().outcome
        belief = self._belief_at(points, with_std or outcome.intervals is not None)
        return outcome.moments(self._state().problem.transform, belief, latent)

    def _ends(
        self, mean: FloatArray, std: FloatArray, latent: bool
    ) -> tuple[FloatArray, FloatArray]:
        """What was learnt of single rows does not hold for the expected target."""
        intervals, last = self._state().outcome.intervals, self._state().postprocess
        intervals = intervals.usual(intervals.log) if intervals and latent else intervals
        low, high = ends_of(intervals, mean, std)
        return (last.limited(low), last.limited(high)) if last else (low, high)

    def _labelled(self, points: FloatArray) -> FloatArray:
        """A copy as `predict` takes it: with categories, an array of objects with the labels."""
        return np.column_stack(labelled(points, self._state().problem.space.levels))

    def _state(self) -> Fitted:
        return self._fitted

    def _workers(self) -> Workers:
        return Workers(self.n_jobs)

    def _to_record(self) -> Record:
        """How the work was spread is not part of a model."""
        record, parameters = (
            self._state().to_record(),
            {f.name: getattr(self, f.name) for f in fields(self)},
        )
        for name in ("n_jobs", "scheduler", "lat", "lon"):
            parameters.pop(name, None)
        if self.time is None:
            del parameters["time"]
        parameters["noise_variance"] = squared(parameters.pop("noise_std"))
        if isinstance(self.kernel, Kernel):
            parameters["kernel"] = self.kernel.to_record().values
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            parameters["random_state"] = None
        space, names = self._state().problem.space, self._state().problem.inputs
        position = [names[i] for i in space.position or ()] if self.target else None
        parameters["latitude"], parameters["longitude"] = position or (self.lat, self.lon)
        parameters["periodic"] = {names[i]: p for i, p in space.periods.items()} or None
        if self.categories is not None or (self.target and space.levels):
            parameters["categories"] = [names[i] for i in space.levels]
        record.values["parameters"] = {k: np.asarray(v).tolist() for k, v in parameters.items()}
        record.values["named"] = hasattr(self, "feature_names_in_") or bool(self.target)
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        parameters = dict(record.values["parameters"])
        if isinstance(parameters["kernel"], dict):
            parameters["kernel"] = Kernel.from_record(Record(parameters["kernel"]))
        parameters["lat"], parameters["lon"] = map(parameters.get, ("latitude", "longitude"))
        parameters["noise_std"] = root(parameters.get("noise_variance"))
        model = cls(**{f.name: parameters[f.name] for f in fields(cls) if f.name in parameters})
        model._fitted = Fitted.from_record(record)
        names = model._fitted.problem.inputs
        model.n_features_in_ = len(names)
        if record.values["named"]:
            model.feature_names_in_ = np.array(names, dtype=object)
        return model
