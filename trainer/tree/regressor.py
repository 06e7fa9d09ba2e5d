"""What the tree and its baselines share: scikit-learn's conventions, tables and files."""

import warnings
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from kriglet.trainer.archive import Record
from kriglet.trainer.arrays import FloatArray, IntArray
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.gp.observations import merge_rows
from kriglet.trainer.model import Columns, Model
from kriglet.trainer.parallel import Workers
from kriglet.trainer.progress import Advance, progress
from kriglet.trainer.surface import Surface
from kriglet.trainer.tree import checks
from kriglet.trainer.tree.fitted import Fitted, Problem
from kriglet.trainer.tree.prior import Prior
from kriglet.trainer.tree.space import Space

if TYPE_CHECKING:
    from kriglet.trainer.tables import Table

_QUERIES_AT_ONCE = 1 << 18


class Belief(NamedTuple):
    """At each query: the mean and variance of f less the prior mean, and a new row's noise."""

    mean: FloatArray
    variance: FloatArray
    noise: FloatArray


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
    random_state: Any
    n_jobs: int | None

    def fit(self, X: ArrayLike, y: ArrayLike, y_std: ArrayLike | None = None) -> Self:
        """Fit to inputs (n, d) and targets (n,).

        y_std: the known standard deviation of each target, on top of the noise that is fitted.
        """
        name = getattr(y, "name", None)
        target = name if isinstance(name, str) and name else "y"
        points, values = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        unnamed = [f"x{axis}" for axis in range(points.shape[1])]
        inputs = tuple(map(str, getattr(self, "feature_names_in_", unnamed)))
        space = Space(len(inputs), checks.position_columns(self.latitude, self.longitude, inputs))
        targets = values.astype(float)
        values, known = checks.modelled(points, targets, y_std, [*inputs, target], bool(self.log))
        spread = float(np.std(np.sort(targets) - targets.min()))
        checks.generator(self.random_state)
        data, _ = merge_rows(points, values, known)
        self._check_parameters(len(data))
        with self._workers() as workers:
            given = checks.optional_variance(self.noise_variance)
            prior = Prior(data, space, self.kernel, self.paper_lengths, given, workers)
            with progress("Fitting the kernel", 1):
                kernel, noise, _ = prior.fit()
            problem = Problem(
                inputs, target, bool(self.log), space, data, data.mean(), kernel, noise, spread
            )
            self._fitted = self._build(problem, prior, workers)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, *, latent: bool = False) -> Any:
        """The mean at each row of X and, if asked, the standard deviation of a new observation.

        latent: leave the noise out of the deviation, which is then that of the expected target.
        With `log`, both are those of the log-normal, in the target's own units.
        """
        mean, std = self._in_target_units(self._checked(X), return_std, latent)
        return (mean, std) if return_std else mean

    def predict_table(self, table: "Table", *, latent: bool = False) -> Columns:
        from kriglet.trainer.queries import mark_outside, read_queries

        problem = self._state().problem
        queries, kept = read_queries(table, problem.inputs, problem.space.position)
        mean, std = np.full((2, len(table)), np.nan)
        mean[kept], std[kept] = self._in_target_units(queries, True, latent)
        outside = mark_outside(table, kept, self.surface().outside(queries))
        return {"mean": mean, "std": std, "outside": outside}

    def surface(self) -> Surface:
        """The fitted function, for export, plots and grids."""
        problem = self._state().problem
        points, units, periods = problem.space.flatten(problem.data.points)

        def predict(queries: FloatArray) -> tuple[FloatArray, FloatArray]:
            belief = self._believe(problem.space.on_earth(np.asarray(queries, float)), True)
            deviation = np.sqrt(belief.variance + belief.noise)
            return (problem.mean + belief.mean)[:, None], deviation[:, None]

        return Surface(
            inputs=problem.inputs,
            outputs=(problem.target,),
            points=points,
            counts=problem.data.counts.copy(),
            metric=units / problem.kernel.lengths,
            periods=periods,
            parts=problem.kernel.parts,
            predict=predict,
            spread=np.array([problem.spread]),
            log=problem.log,
            position=problem.space.position,
        )

    def locations(self) -> Locations:
        """The training data, merged by location. With `log`, targets are mean logarithms."""
        data = self._state().problem.data
        return Locations(data.points.copy(), data.values.copy(), data.counts.copy())

    def leave_one_out(self) -> tuple[FloatArray, FloatArray]:
        """The mean and deviation of each target of `locations`, predicted without its rows.

        The kernel, the regions and the noise levels still rest on all rows.
        """
        problem = self._state().problem
        with Workers(self.n_jobs) as workers:
            belief = self._believe_unseen(workers)
        variance = belief.variance + problem.data.error_variance(belief.noise)
        return problem.mean + belief.mean, np.sqrt(variance)

    def regions(self, X: ArrayLike) -> IntArray:
        """The number of the region that each row of X lies in. Only a tree has more than one."""
        queries, fitted = self._checked(X), self._state()
        return fitted.partition.route(fitted.experts.data.points, fitted.problem.scale(queries))

    def region_centres(self) -> FloatArray:
        """(regions, d) the training point at the centre of each region."""
        fitted = self._state()
        return fitted.problem.data.points[fitted.partition.leaf_centres]

    @property
    def kernel_(self) -> Kernel:
        """The fitted kernel, in the inputs' units: metres for a latitude and a longitude."""
        return self._state().problem.kernel

    @property
    def noise_variance_(self) -> float:
        """The fitted variance of one row about the mean."""
        return self._state().problem.noise

    def summary(self) -> dict[str, Any]:
        problem = self._state().problem
        kernel, reach = problem.kernel, problem.kernel.lengths
        return {
            "inputs": list(problem.inputs),
            "target": problem.target,
            "log": problem.log,
            "rows": int(problem.data.counts.sum()),
            "locations": len(problem.data),
            **self._structure(),
            "noise_std": problem.noise**0.5,
            "kernel": [
                {
                    "shape": part.shape,
                    "std": part.variance**0.5,
                    "lengths": [part.scale * length for length in reach],
                }
                for part in kernel.parts
            ],
        }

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

    def _believe_unseen(self, workers: Workers) -> Belief:
        """The belief at each training location, without that location."""
        fitted = self._state()
        experts, points = fitted.experts, fitted.experts.data.points
        leaf = fitted.partition.route(points, points, workers.jobs)
        mean, variance = experts.predict_unseen(np.arange(len(leaf)), leaf, workers)
        factor = experts.inflation[leaf]
        if fitted.local is not None:
            factor = fitted.local.factor(points, factor, unseen=True, jobs=workers.jobs)
        return Belief(mean, factor * variance, factor * experts.row_noise[leaf])

    def _believe(self, points: FloatArray, with_variance: bool) -> Belief:
        fitted, belief = self._state(), np.empty((3, len(points)))
        # Each pass may solve every expert again, so a large model takes more at once.
        step = max(_QUERIES_AT_ONCE, len(fitted.problem.data))
        with Workers(self.n_jobs) as workers, progress("Predicting", len(points)) as advance:
            for first in range(0, len(points), step):
                queries = fitted.problem.scale(points[first : first + step])
                belief[:, first : first + step] = self._consult(
                    queries, with_variance, workers, advance
                )
        belief[2] += fitted.problem.typical_known
        return Belief(*belief)

    def _in_target_units(
        self, points: FloatArray, with_std: bool, latent: bool
    ) -> tuple[FloatArray, FloatArray]:
        """With `log`: mean = exp(μ + s²/2) and std = mean · √(exp(s²) − 1).

        The mean's s² always includes the noise, so `latent` changes only the deviation.
        """
        problem = self._state().problem
        mean, variance, noise = self._believe(points, with_std or problem.log)
        stated = variance if latent else variance + noise
        if not problem.log:
            return problem.mean + mean, np.sqrt(stated)
        with np.errstate(over="ignore"):
            mean = np.exp(problem.mean + mean + (variance + noise) / 2)
            return mean, mean * np.sqrt(np.expm1(stated))

    def _state(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def _checked(self, X: ArrayLike) -> FloatArray:
        check_is_fitted(self)
        with warnings.catch_warnings():  # A model trained from a table takes plain arrays too.
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            return validate_data(self, X, dtype=np.float64, reset=False)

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
        inputs = model._fitted.problem.inputs
        model.n_features_in_ = len(inputs)
        if record.values["named"]:
            model.feature_names_in_ = np.array(inputs, dtype=object)
        return model
