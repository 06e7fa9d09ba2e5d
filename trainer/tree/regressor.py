"""The base of the four regressors: scikit-learn's `fit` and `predict`, for arrays and tables."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from kriglet.trainer.core.aliases import Converted, aliases, root, squared
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, FloatPair, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.gp.observations import starts_location
from kriglet.trainer.tables import ReadOptions, Source, Table, read_table
from kriglet.trainer.tables.joining import join_by_time, read_log
from kriglet.trainer.tree.data import checks, columns, encoding
from kriglet.trainer.tree.evaluation import cross_validate
from kriglet.trainer.tree.fitted import posterior
from kriglet.trainer.tree.fitted.base import FittedRegressor
from kriglet.trainer.tree.fitted.state import Fitted, Problem
from kriglet.trainer.tree.fitted.summary import remark_on
from kriglet.trainer.tree.kernel.fitter import FixedParameters, KernelFitter
from kriglet.trainer.tree.training.candidates import CandidateFitter
from kriglet.trainer.tree.training.steps import Training

_FORMER_NAMES: dict[str, str | Converted] = {
    "latitude": "lat",
    "longitude": "lon",
    "noise_variance": Converted("noise_std", root, squared),
}
with_aliases = aliases(**_FORMER_NAMES, seed="random_state", jobs="n_jobs")


@dataclass(eq=False, repr=False, kw_only=True)
class Regressor(RegressorMixin, BaseEstimator, FittedRegressor):
    """A GP regressor. A subclass chooses the experts; `GaussianModelTree` lists the parameters."""

    # The sizes in table 1 of the tree paper, as a grid of parameters.
    paper_sizes: ClassVar[dict[str, tuple[Any, ...]]]
    _is_read_only = False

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

    def fit(
        self,
        X: Source,
        y: ArrayLike | None = None,
        y_std: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        join: Source | None = None,
        step: str | None = None,
        join_shift: str | None = None,
        options: ReadOptions | None = None,
    ) -> Self:
        """Fit to a table that has the `target`, or to inputs and targets.

        Parameters
        ----------
        X : path, table or array of shape (n, d)
        y : array of shape (n,), optional
            The targets, unless X is a table with the `target`.
        y_std : float or array of shape (n,), optional
            The known standard deviation of each target, on top of the noise that is fitted.
        times : array of shape (n,), optional
            When each row was measured, as dates or numbers. A table's are in its column `time`.
        join : path or table, optional
            A second table, which is matched to the first by time.
        step : str, optional
            What both tables are averaged over, such as "1h". By default, the longer of their own.
        join_shift : str, optional
            What to add to the second table's times, such as "-1h".
        options : ReadOptions, optional
            How to read the tables.
        """
        if y is None and self.target is not None:
            table, named = self._joined(X, join, step, join_shift, options)
            model, sample = named._on_table(table)
            y_std = sample.y_std if y_std is None else _of_rows("y_std", y_std, table, sample)
            times = sample.times if times is None else _of_rows("times", times, table, sample)
            fitted = vars(model.fit(sample.X, sample.y, y_std, times=times))
            self.__dict__.update({k: fitted[k] for k in fitted.keys() - self.get_params().keys()})
            self.outliers_ = sample.kept[fitted["outliers_"]]
            return self
        if join is not None:
            raise InputError('join takes two tables and a target, as in target="reference".')
        name, levels = getattr(y, "name", None), encoding.find_levels(X, self.categories)
        target = name if isinstance(name, str) and name else "y"
        numbers = encoding.encoded(X, levels, remark=False)
        points, values = validate_data(self, numbers, y, dtype=np.float64, y_numeric=True)
        names, labels = encoding.names_of(X, points.shape[1]), getattr(X, "index", None)
        return self.fit_numbers(points, values, y_std, [*names, target], levels, labels, times)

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
        """`fit`, for finite `points` (n, d) and `values` (n,), with any `y_std` and `times`.

        `columns` names the inputs and then the target. `levels` has the labels of each input that
        holds level numbers, and `row_labels` names the rows in messages.
        """
        names, target = tuple(columns[:-1]), columns[-1]
        space = encoding.space_of(self, names, levels)
        encoding.check_periodic(points, space, names)
        points = space.wrapped(points, longitudes=False)
        rows = checks.rows_of(points, values, y_std, columns, bool(self.log), times).in_order()
        checks.generator(self.random_state)  # to refuse a bad seed before any work
        self._check_parameters(int(starts_location(rows.points).sum()))
        noise = checks.noise_variance(self.noise_std)
        given = FixedParameters(self.kernel, self.paper_lengths, noise)
        is_dated = times is not None and np.asarray(times).dtype.kind not in "biuf"
        with Workers(self.n_jobs, getattr(self, "scheduler", None)) as workers:
            fitter = CandidateFitter(names, target, given, self._build, self._is_adaptive, workers)
            training = Training(fitter, bool(self.log), not self.keep_outliers)
            self._fitted, rows, expected = training.run(rows, space, is_dated)
        self.outliers_ = np.sort(rows.index[rows.weights < 1])
        remark_on(self._fitted, rows, expected, row_labels)
        return self

    def evaluate(
        self,
        table: Source,
        *,
        folds: int = 5,
        blocks: int | None = None,
        latest: float | None = None,
        time: str | None = None,
        regions: int = 8,
        scheduler: str | None = None,
        join: Source | None = None,
        step: str | None = None,
        join_shift: str | None = None,
        options: ReadOptions | None = None,
    ) -> dict[str, Any]:
        """Score the model on held-out rows of `table`, as `kriglet evaluate --json` does.

        `folds`, `blocks`, `latest`, `regions` and `scheduler` are as for `cross_validate`, and
        `join`, `step`, `join_shift` and `options` as for `fit`. `time` names the column of times.
        """
        dated = replace(self, time=time or self.time)
        table, named = dated._joined(table, join, step, join_shift, options)
        model, sample = named._on_table(table)
        if latest is not None:
            sample = columns.in_time_order(table, sample)
        rows = sample.X, sample.y, sample.y_std
        held: dict[str, Any] = {"folds": folds, "blocks": blocks, "latest": latest}
        held["times"] = sample.times
        result = cross_validate(model, *rows, **held, regions=regions, scheduler=scheduler)
        return {"inputs": list(sample.X.columns), "target": sample.y.name, **result, "search": []}

    def predict(self, X: ArrayLike, return_std: bool = False, *, latent: bool = False) -> Any:
        """The mean at each row of `X`, in the target's units.

        With `return_std`, also the standard deviation of a new observation. With `latent`, that
        leaves out the noise, and is the deviation of the mean itself.
        """
        points = self._checked(X)
        mean, std = posterior.predict(self._state(), points, self.n_jobs, return_std, latent)
        return (mean, std) if return_std else mean

    def predict_interval(self, X: ArrayLike, *, latent: bool = False) -> FloatPair:
        """The low and high ends of the 95 % interval at each row of `X`; `latent` as in `predict`.

        For a skewed target they are unequally far from the mean, and never negative.
        """
        mean, std = self.predict(X, True, latent=latent)
        return posterior.interval(self._state(), mean, std, latent)

    def regions(self, X: ArrayLike) -> IntArray:
        """The number of the region that each row of X lies in. Only a tree has more than one."""
        return self.regions_of_numbers(self._checked(X))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters by name. With `deep`, also under their deprecated names."""
        former = {name: getattr(self, name) for name in _FORMER_NAMES if deep}
        return {**super().get_params(deep), **former}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @abstractmethod
    def _check_parameters(self, locations: int) -> None:
        """Refuse bad parameters, before any work is done."""

    @abstractmethod
    def _build(self, problem: Problem, search: KernelFitter, workers: Workers) -> Fitted:
        """Choose the experts: which locations each is fitted on, and where each answers."""

    def _is_adaptive(self, fitted: Fitted) -> bool:
        """Whether to reweight outliers, transform the target and calibrate the variances. Those
        need every row's leave-one-out error, and the paper's own methods do none of them."""
        return False

    def _joined(
        self,
        source: Source,
        join: Source | None,
        step: str | None,
        shift: str | None,
        options: ReadOptions | None,
    ) -> tuple[Table, Self]:
        """The table, matched to any second one; and a model that knows its time column."""
        if join is None:
            if step is not None or shift is not None:
                raise InputError(
                    "a step or --join-shift goes with --join, which names a second table."
                )
            return read_table(source, options), self
        options = options or ReadOptions()
        step = step or options.step
        table = read_log(source, options, step)
        second = read_log(join, options.for_side_table(), step)
        if not self.inputs or self.target is None or self.lat or self.lon:
            raise InputError(
                "with --join, name the columns with --inputs and --target, and no position."
            )
        names = columns.listed_names(table, self.inputs)
        others = [*columns.listed_names(table, self.categories), *map(str, self.periodic or ())]
        others += [self.target_std] if self.target_std else []
        table, time = join_by_time(
            table, second, names, self.target, others=others, time=self.time, step=step, shift=shift
        )
        return table, replace(self, time=time)

    def _on_table(self, table: Table) -> tuple[Self, columns.Sample]:
        """The table's rows, and a model that names their columns as the sample does."""
        if self.target is None:
            raise InputError('name the column to predict, as in target="vehicles".')
        periodic: Any = columns.periods_in(table, self.periodic or {})
        lat, lon = (None if column is None else str(column) for column in (self.lat, self.lon))
        named = self.inputs, lat, lon, self.target_std, self.categories, list(periodic)
        sample = columns.read_sample(table, self.target, *named)
        sample = columns.with_times(table, sample, self.time)
        lat, lon = sample.X.columns[:2] if sample.has_position else (None, None)
        return replace(self, lat=lat, lon=lon, categories=None, periodic=periodic or None), sample

    def _state(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def _checked(self, X: ArrayLike) -> FloatArray:
        """X as numbers, once it is known to have the model's columns."""
        problem, X = self._state().problem, pd.DataFrame(X) if isinstance(X, Mapping) else X
        with warnings.catch_warnings():  # A model trained from a table takes plain arrays too.
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            X = encoding.in_order_of(X, problem.inputs) if self.target else X
            numbers = encoding.encoded(X, problem.space.levels)
            return validate_data(self, numbers, dtype=np.float64, reset=False)

    def _to_record(self) -> Record:
        """The fitted state and the parameters, less those that only say how to spread the work."""
        record = self._state().to_record()
        parameters = {f.name: getattr(self, f.name) for f in fields(self)}
        # The file keeps the first release's names: latitude, longitude and noise_variance.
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
        model, stored = super()._from_record(record), dict(record.values["parameters"])
        if isinstance(stored["kernel"], dict):
            stored["kernel"] = Kernel.from_record(Record(stored["kernel"]))
        stored["lat"], stored["lon"] = map(stored.get, ("latitude", "longitude"))
        stored["noise_std"] = root(stored.get("noise_variance"))
        model.__dict__.update({f.name: stored[f.name] for f in fields(cls) if f.name in stored})
        names = model._fitted.problem.inputs
        model.n_features_in_ = len(names)
        if record.values["named"]:
            model.feature_names_in_ = np.array(names, dtype=object)
        return model


def _of_rows(name: str, values: ArrayLike, table: Table, sample: columns.Sample) -> Any:
    """The values of the sample's rows, from one for each row of the table or one for all."""
    array, rows = np.asarray(values), len(table)
    if array.shape not in ((), (rows,)):
        raise InputError(f"{name} has shape {array.shape}. Give one for each of {rows:,} rows.")
    return array[sample.kept] if array.ndim else array
