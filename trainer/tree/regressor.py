"""What the tree and its baselines share: scikit-learn's conventions, tables and files."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from kriglet.trainer.archive import Record
from kriglet.trainer.arrays import FloatArray, IntArray
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.intervals import ends_of
from kriglet.trainer.levels import labelled
from kriglet.trainer.model import Columns, Model
from kriglet.trainer.parallel import Workers
from kriglet.trainer.progress import Advance, progress
from kriglet.trainer.surface import Category, Surface
from kriglet.trainer.tree import checks, inputs
from kriglet.trainer.tree.fitted import Fitted, Problem
from kriglet.trainer.tree.outcome import Belief
from kriglet.trainer.tree.prior import Prior
from kriglet.trainer.tree.quality import importance
from kriglet.trainer.tree.summary import remark_on, summary_of
from kriglet.trainer.tree.training import Method, Training

if TYPE_CHECKING:
    from kriglet.trainer.tables import Table

_QUERIES_AT_ONCE = 1 << 18


class Locations(NamedTuple):
    """The distinct training points (n, d), the mean target at each, and the rows behind it."""

    points: FloatArray
    targets: FloatArray
    counts: FloatArray


class Regressor(RegressorMixin, BaseEstimator, Model):
    """A GP regressor. docs/tree.md describes the parameters that all of them take."""

    # The sizes in table 1 of the tree paper, as a grid of parameters.
    paper_sizes: ClassVar[dict[str, tuple[Any, ...]]]

    kernel: str | Kernel
    paper_lengths: ArrayLike | None
    noise_variance: float | None
    log: bool
    latitude: str | int | None
    longitude: str | int | None
    categories: Sequence[str | int] | None
    periodic: Mapping[str | int, float] | None
    keep_outliers: bool
    random_state: Any
    n_jobs: int | None

    def fit(self, X: ArrayLike, y: ArrayLike, y_std: ArrayLike | None = None) -> Self:
        """Fit to inputs (n, d) and targets (n,).

        y_std: the known standard deviation of each target, on top of the noise that is fitted.
        """
        name, levels = getattr(y, "name", None), inputs.find_levels(X, self.categories)
        target = name if isinstance(name, str) and name else "y"
        numbers = inputs.encoded(X, levels, remark=False)
        points, values = validate_data(self, numbers, y, dtype=np.float64, y_numeric=True)
        names = inputs.names_of(X, points.shape[1])
        space = inputs.space_of(self, names, levels)
        points = space.wrapped(points, longitudes=False)
        rows = checks.rows_of(points, values, y_std, [*names, target], bool(self.log)).in_order()
        checks.generator(self.random_state)
        self._check_parameters(1 + int((rows.points[1:] != rows.points[:-1]).any(axis=1).sum()))
        prior = (self.kernel, self.paper_lengths, checks.optional_variance(self.noise_variance))
        with self._workers() as workers:
            method = Method(self._build, self._is_adaptive, self._believe_unseen)
            training = Training(names, target, prior, method, workers)
            self._fitted, wild = training.run(rows, space, bool(self.log), not self.keep_outliers)
        self._fitted.findings["importance"] = importance(
            space, names, rows.points, lambda at: self._in_target_units(at, False, False)[0]
        )
        self.outliers_ = np.array([each.row for each in wild], int)
        remark_on(self._fitted, wild, getattr(X, "index", None))
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, *, latent: bool = False) -> Any:
        """The mean at each row of X and, if asked, the standard deviation of a new observation.

        latent: leave the noise out of the deviation, which is then that of the expected target.
        Both are in the target's own units, on whatever scale it is modelled.
        """
        mean, std = self._in_target_units(self._checked(X), return_std, latent)
        return (mean, std) if return_std else mean

    def predict_interval(
        self, X: ArrayLike, *, latent: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """The low and the high end of the 95 % interval at each row of X. For a skewed target they
        are unequally far from the mean, and never negative."""
        return self._ends(*self._in_target_units(self._checked(X), True, latent), latent)

    def predict_table(self, table: "Table", *, latent: bool = False) -> Columns:
        from kriglet.trainer.queries import mark_outside, read_queries

        problem = self._state().problem
        queries, kept = read_queries(
            table, problem.inputs, problem.space.position, problem.space.levels
        )
        mean, std = self._in_target_units(queries, True, latent)
        found = np.full((4, len(table)), np.nan)
        found[:, kept] = mean, std, *self._ends(mean, std, latent)
        outside = mark_outside(table, kept, self.surface().outside(queries))
        return {**dict(zip(("mean", "std", "low", "high"), found, strict=True)), "outside": outside}

    def surface(self) -> Surface:
        """The fitted function, for export, plots and grids."""
        problem = self._state().problem
        space, kernel = problem.space, problem.kernel
        points, periods = space.flatten(problem.data.points)

        def predict(queries: FloatArray) -> tuple[FloatArray, FloatArray]:
            mean, std = self._in_target_units(
                space.on_earth(np.asarray(queries, float)), True, False
            )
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
            mean, variance, noise = self._believe_unseen(
                self._state(), np.arange(len(problem.data)), workers
            )
        unseen = (problem.mean + mean, variance, problem.data.error_variance(noise))
        belief = Belief(*problem.transform.backward(problem.data.points, *unseen))
        if problem.log:
            return belief.mean, np.sqrt(belief.variance + belief.noise)
        return self._state().outcome.moments(problem.transform, belief)

    def regions(self, X: ArrayLike) -> IntArray:
        """The number of the region that each row of X lies in. Only a tree has more than one."""
        queries, fitted = self._checked(X), self._state()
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
    def noise_variance_(self) -> float:
        """The fitted variance of one row about the mean."""
        return self._state().problem.noise

    def summary(self) -> dict[str, Any]:
        return summary_of(self._state(), self._structure())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @abstractmethod
    def _check_parameters(self, locations: int) -> None:
        """Refuse bad parameters, before any work is done."""

    @abstractmethod
    def _build(self, problem: Problem, prior: Prior, workers: Workers) -> Fitted:
        """Choose the experts."""

    @abstractmethod
    def _structure(self) -> dict[str, Any]:
        """What `summary` says of the experts."""

    def _consult(
        self, queries: FloatArray, with_variance: bool, workers: Workers, advance: Advance
    ) -> Belief:
        """The belief at scaled queries: that of the expert of each one's region."""
        fitted = self._state()
        leaf = fitted.partition.route(fitted.experts.data.points, queries, workers.jobs)
        mean, variance = fitted.experts.predict(queries, leaf, with_variance, workers, advance)
        factor = fitted.experts.inflation[leaf]
        if with_variance and fitted.local is not None:
            factor = fitted.local.factor(queries, factor, jobs=workers.jobs)
        return Belief(mean, factor * variance, factor * fitted.experts.row_noise[leaf])

    def _is_adaptive(self, fitted: Fitted) -> bool:
        """Whether to leave outliers out, transform the target and scale the leaves' variances. That
        takes every row's leave-one-out error, and the paper's own methods go without."""
        return False

    def _believe_unseen(self, fitted: Fitted, rows: IntArray, workers: Workers) -> Belief:
        """The belief at some distinct training locations, each without itself."""
        experts, points = fitted.experts, fitted.experts.data.points[rows]
        leaf = fitted.partition.route(experts.data.points, points, workers.jobs)
        mean, variance = experts.predict_unseen(rows, leaf, workers)
        factor = experts.inflation[leaf]
        if fitted.local is not None:
            factor = fitted.local.factor(points, factor, unseen=True, jobs=workers.jobs)
        return Belief(mean, factor * variance, factor * experts.row_noise[leaf])

    def _believe(self, points: FloatArray, with_variance: bool) -> Belief:
        """On the scale of the transform's power."""
        fitted, belief = self._state(), np.empty((3, len(points)))
        problem = fitted.problem
        # Each pass may solve every expert again, so a large model takes more at once.
        step = max(_QUERIES_AT_ONCE, len(problem.data))
        with Workers(self.n_jobs) as workers, progress("Predicting", len(points)) as advance:
            for first in range(0, len(points), step):
                queries = problem.scale(points[first : first + step])
                belief[:, first : first + step] = self._consult(
                    queries, with_variance, workers, advance
                )
        mean, variance, noise = belief
        modelled = (problem.mean + mean, variance, noise + problem.typical_known)
        return Belief(*problem.transform.backward(points, *modelled))

    def _in_target_units(
        self, points: FloatArray, with_std: bool, latent: bool
    ) -> tuple[FloatArray, FloatArray]:
        outcome = self._state().outcome
        belief = self._believe(points, with_std or outcome.intervals is not None)
        return outcome.moments(self._state().problem.transform, belief, latent)

    def _ends(
        self, mean: FloatArray, std: FloatArray, latent: bool
    ) -> tuple[FloatArray, FloatArray]:
        """What was learnt of single rows does not hold for the expected target."""
        intervals = self._state().outcome.intervals
        return ends_of(
            intervals.usual(intervals.log) if intervals and latent else intervals, mean, std
        )

    def _labelled(self, points: FloatArray) -> FloatArray:
        """A copy as `predict` takes it: with categories, an array of objects with the labels."""
        return np.column_stack(labelled(points, self._state().problem.space.levels))

    def _state(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def _checked(self, X: ArrayLike) -> FloatArray:
        check_is_fitted(self)
        with warnings.catch_warnings():  # A model trained from a table takes plain arrays too.
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            numbers = inputs.encoded(X, self._state().problem.space.levels)
            return validate_data(self, numbers, dtype=np.float64, reset=False)

    def _workers(self) -> Workers:
        return Workers(self.n_jobs)

    def _to_record(self) -> Record:
        """How the work was spread is not part of a model."""
        record, parameters = self._state().to_record(), self.get_params()
        for name in ("n_jobs", "scheduler"):
            parameters.pop(name, None)
        if isinstance(self.kernel, Kernel):
            parameters["kernel"] = self.kernel.to_record().values
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            parameters["random_state"] = None
        space, names = self._state().problem.space, self._state().problem.inputs
        parameters["periodic"] = {names[i]: p for i, p in space.periods.items()} or None
        if self.categories is not None:
            parameters["categories"] = [names[i] for i in space.levels]
        record.values["parameters"] = {k: np.asarray(v).tolist() for k, v in parameters.items()}
        record.values["named"] = hasattr(self, "feature_names_in_")
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        parameters = dict(record.values["parameters"])
        if isinstance(parameters["kernel"], dict):
            parameters["kernel"] = Kernel.from_record(Record(parameters["kernel"]))
        model = cls(**{k: v for k, v in parameters.items() if k in cls._get_param_names()})
        model._fitted = Fitted.from_record(record)
        names = model._fitted.problem.inputs
        model.n_features_in_ = len(names)
        if record.values["named"]:
            model.feature_names_in_ = np.array(names, dtype=object)
        return model
