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
from kriglet.trainer.tables import ReadOptions, Source, read_table
from kriglet.trainer.tree import baselines, inputs, model_tree
from kriglet.trainer.tree.bare import BareRegressor
from kriglet.trainer.tree.columns import Sample, in_time_order, read_sample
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
        options: ReadOptions | None = None,
    ) -> Self:
        """Fit to a table that has the `target`, or to inputs (n, d) and targets (n,).

        y_std: the known standard deviation of each target, on top of the noise that is fitted.
        """
        if y is None and self.target is not None:
            model, sample = self._on_table(X, options)
            fitted = vars(model.fit(sample.X, sample.y, sample.y_std))
            self.__dict__.update({k: fitted[k] for k in fitted.keys() - self.get_params().keys()})
            return self
        name, levels = getattr(y, "name", None), inputs.find_levels(X, self.categories)
        target = name if isinstance(name, str) and name else "y"
        numbers = inputs.encoded(X, levels, remark=False)
        points, values = validate_data(self, numbers, y, dtype=np.float64, y_numeric=True)
        names = inputs.names_of(X, points.shape[1])
        return self.fit_numbers(
            points, values, y_std, [*names, target], levels, getattr(X, "index", None)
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
        options: ReadOptions | None = None,
    ) -> dict[str, Any]:
        """`cross_validate` on a table with the `target`. `time` orders the rows for `latest`."""
        from kriglet.trainer.tree.evaluation import cross_validate

        table = read_table(table, options)
        model, sample = self._on_table(table, None)
        if latest is not None:
            sample = in_time_order(table, sample, time)
        elif time is not None:
            raise InputError(
                "--time orders the rows for --latest. Add --latest 20, or leave it out."
            )
        rows = sample.X, sample.y, sample.y_std
        held: dict[str, Any] = {"folds": folds, "blocks": blocks, "latest": latest}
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

    def _on_table(self, source: Source, options: ReadOptions | None) -> tuple[Self, Sample]:
        """The table's rows, and a model that names their columns as the sample does."""
        if self.target is None:
            raise InputError('name the column to predict, as in target="vehicles".')
        table = read_table(source, options)
        periodic: Any = {table.resolve(str(k)): v for k, v in (self.periodic or {}).items()}
        lat, lon = (None if column is None else str(column) for column in (self.lat, self.lon))
        named = self.inputs, lat, lon, self.target_std, self.categories, list(periodic)
        sample = read_sample(table, self.target, *named)
        lat, lon = sample.X.columns[:2] if sample.has_position else (None, None)
        return replace(self, lat=lat, lon=lon, categories=None, periodic=periodic or None), sample

    def _state(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def _checked(self, X: ArrayLike) -> FloatArray:
        check_is_fitted(self)
        with warnings.catch_warnings():  # A model trained from a table takes plain arrays too.
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            numbers = inputs.encoded(X, self._state().problem.space.levels)
            return validate_data(self, numbers, dtype=np.float64, reset=False)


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
