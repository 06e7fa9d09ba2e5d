"""The public regressors, which follow scikit-learn's conventions and also take whole tables."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from kriglet.trainer.core.aliases import Converted, aliases, root, squared
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import ReadOptions, Source, Table, read_table
from kriglet.trainer.tables.joining import join_by_time, read_log
from kriglet.trainer.tree import baselines, inputs, model_tree
from kriglet.trainer.tree.bare import BareRegressor
from kriglet.trainer.tree.columns import (
    Sample,
    in_time_order,
    listed_names,
    periods_in,
    read_sample,
    with_times,
)
from kriglet.trainer.tree.fitted import Fitted

_FORMER_NAMES: dict[str, str | Converted] = {
    "latitude": "lat",
    "longitude": "lon",
    "noise_variance": Converted("noise_std", root, squared),
}
_other_names = aliases(**_FORMER_NAMES, seed="random_state", jobs="n_jobs")


class Regressor(RegressorMixin, BaseEstimator, BareRegressor):
    _is_brief = False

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
            model, sample = named._on_table(table, None)
            own = [
                given if each is None else _of_rows(name, each, table, sample)
                for name, each, given in (
                    ("y_std", y_std, sample.y_std),
                    ("times", times, sample.times),
                )
            ]
            fitted = vars(model.fit(sample.X, sample.y, own[0], times=own[1]))
            self.__dict__.update({k: fitted[k] for k in fitted.keys() - self.get_params().keys()})
            self.outliers_ = sample.kept[self.outliers_]
            return self
        if join is not None:
            raise InputError('join takes two tables and a target, as in target="reference".')
        name, levels = getattr(y, "name", None), inputs.find_levels(X, self.categories)
        target = name if isinstance(name, str) and name else "y"
        numbers = inputs.encoded(X, levels, remark=False)
        points, values = validate_data(self, numbers, y, dtype=np.float64, y_numeric=True)
        names = inputs.names_of(X, points.shape[1])
        return self.fit_numbers(
            points, values, y_std, [*names, target], levels, getattr(X, "index", None), times
        )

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
        """`cross_validate` on a table with the `target`. Other arguments are as for `fit`."""
        from kriglet.trainer.tree.evaluation import cross_validate

        dated = replace(self, time=time or self.time)
        table, named = dated._joined(table, join, step, join_shift, options)
        model, sample = named._on_table(table, None)
        if latest is not None:
            sample = in_time_order(table, sample)
        rows = sample.X, sample.y, sample.y_std
        held: dict[str, Any] = {"folds": folds, "blocks": blocks, "latest": latest}
        held["times"] = sample.times
        result = cross_validate(model, *rows, **held, regions=regions, scheduler=scheduler)
        return {"inputs": list(sample.X.columns), "target": sample.y.name, **result, "search": []}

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

    def regions(self, X: ArrayLike) -> IntArray:
        """The number of the region that each row of X lies in. Only a tree has more than one."""
        return self.regions_of_numbers(self._checked(X))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, their former names are there too."""
        former = {name: getattr(self, name) for name in _FORMER_NAMES if deep}
        return {**super().get_params(deep), **former}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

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
        table, second = (
            read_log(each, own, step)
            for each, own in ((source, options), (join, options.for_side_table()))
        )
        if not self.inputs or self.target is None or self.lat or self.lon:
            raise InputError(
                "with --join, name the columns with --inputs and --target, and no position."
            )
        names = listed_names(table, self.inputs)
        others = [*listed_names(table, self.categories), *map(str, self.periodic or ())]
        others += [self.target_std] if self.target_std else []
        table, time = join_by_time(
            table, second, names, self.target, others=others, time=self.time, step=step, shift=shift
        )
        return table, replace(self, time=time)

    def _on_table(self, source: Source, options: ReadOptions | None) -> tuple[Self, Sample]:
        """The table's rows, and a model that names their columns as the sample does."""
        if self.target is None:
            raise InputError('name the column to predict, as in target="vehicles".')
        table = read_table(source, options)
        periodic: Any = periods_in(table, self.periodic or {})
        lat, lon = (None if column is None else str(column) for column in (self.lat, self.lon))
        named = self.inputs, lat, lon, self.target_std, self.categories, list(periodic)
        sample = with_times(table, read_sample(table, self.target, *named), self.time)
        lat, lon = sample.X.columns[:2] if sample.has_position else (None, None)
        return replace(self, lat=lat, lon=lon, categories=None, periodic=periodic or None), sample

    def _state(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def _checked(self, X: ArrayLike) -> FloatArray:
        check_is_fitted(self)
        with warnings.catch_warnings():  # A model trained from a table takes plain arrays too.
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            X = inputs.in_order_of(X, self._state().problem.inputs) if self.target else X
            numbers = inputs.encoded(X, self._state().problem.space.levels)
            return validate_data(self, numbers, dtype=np.float64, reset=False)


def _of_rows(name: str, values: ArrayLike, table: Table, sample: Sample) -> Any:
    """The values of the sample's rows, from one for each row of the table or one for all."""
    array = np.asarray(values)
    if array.shape not in ((), (len(table),)):
        raise InputError(
            f"{name} has shape {array.shape}. Give one for each of {len(table):,} rows."
        )
    return array[sample.kept] if array.ndim else array


@_other_names
class GaussianModelTree(Regressor, model_tree.ModelTree):
    __doc__ = model_tree.ModelTree.__doc__


@_other_names
class GaussianProcess(Regressor, baselines.Exact):
    __doc__ = baselines.Exact.__doc__


@_other_names
class InformativeVectorMachine(Regressor, baselines.Informative):
    __doc__ = baselines.Informative.__doc__


@_other_names
class ProductOfExperts(Regressor, baselines.Committee):
    __doc__ = baselines.Committee.__doc__
