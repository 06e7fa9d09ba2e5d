"""Wrap a scikit-learn regressor as an `Original` for `kriglet.convert`.

Its `predict` must take `return_std`. It may stand in a pipeline, a search or a target transform.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder
from sklearn.utils.validation import check_is_fitted

from kriglet.trainer.converted.metric import MATERN_SHAPES, Stationary, plain_kernel
from kriglet.trainer.converted.original import Original, as_array
from kriglet.trainer.core.arrays import FloatArray, FloatPair
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.gp.kernels import Kernel

_JITTER = 0.1  # An `alpha` under this share of the kernel's noise narrows an interval by under 5 %.


def adapt(model: Any) -> Original:
    """The model as `predict(X, return_std=True)` gives it."""
    name = type(model).__name__
    if not hasattr(model, "fit"):
        raise InputError(f"a {name} is not a model. Convert the fitted regressor.")
    if is_classifier(model):
        raise InputError(f"this {name} is a classifier. Only a regressor can be converted.")
    if hasattr(model, "best_estimator_"):
        return adapt(model.best_estimator_)
    if isinstance(model, Pipeline):
        original = _pipeline(model)
    elif not _is_fitted(model):
        raise InputError(f"this {name} is not fitted. Call its fit(X, y) first.")
    elif isinstance(model, TransformedTargetRegressor):
        original = _transformed_target(model)
    elif isinstance(model, MultiOutputRegressor):
        original = _multi_output([adapt(each) for each in model.estimators_])
    else:
        original = _regressor(model)
    names = getattr(model, "feature_names_in_", None)
    return original if names is None else replace(original, names=tuple(map(str, names)))


def _is_fitted(model: Any) -> bool:
    if isinstance(model, GaussianProcessRegressor):  # which answers from its prior if it is not
        return hasattr(model, "X_train_")
    try:
        check_is_fitted(model)
    except NotFittedError:
        return False
    return True


def _with_names(model: Any, queries: FloatArray) -> Any:
    """The queries as a data frame, if the model was fitted on one."""
    names = getattr(model, "feature_names_in_", None)
    return queries if names is None else pd.DataFrame(queries, columns=names)


def _regressor(model: Any) -> Original:
    name = type(model).__name__
    if "return_std" not in inspect.signature(getattr(model, "predict", lambda: None)).parameters:
        raise InputError(
            f"a {name} gives no deviation, and a node reports one. Convert a "
            "GaussianProcessRegressor, or a function that returns (mean, std)."
        )
    original = Original(
        f"scikit-learn {name}", lambda at: model.predict(_with_names(model, at), return_std=True)
    )
    if not isinstance(model, GaussianProcessRegressor):
        return original
    try:
        rows = as_array(model.X_train_)
    except (TypeError, ValueError) as error:
        raise InputError("the model's inputs are not numbers, and a node's must be.") from error
    some = rows[:200]  # k(X) has a WhiteKernel's noise on its diagonal, and k(X, X) has not.
    noise = np.mean(np.diag(model.kernel_(some) - model.kernel_(some, some)))
    return replace(
        original,
        description=f"{original.description}, {model.kernel_}",
        includes_noise=bool(np.mean(model.alpha) < _JITTER * noise),
        rows=rows,
        kernel=lambda rows: plain_kernel(_terms(model.kernel_), rows.shape[1]),
    )


def _terms(kernel: Any) -> list[Stationary | None]:
    """A kernel's summands, without constants and noise; None for one that is not RBF or Matérn."""
    kind = type(kernel)
    if kind is kernels.Sum:
        return _terms(kernel.k1) + _terms(kernel.k2)
    if kind in (kernels.ConstantKernel, kernels.WhiteKernel):
        return []
    if kind is kernels.Product:
        for factor, other in ((kernel.k1, kernel.k2), (kernel.k2, kernel.k1)):
            if type(factor) is kernels.ConstantKernel:
                return [term and term.times(factor.constant_value) for term in _terms(other)]
    smoothness = getattr(kernel, "nu", np.inf)
    if kind in (kernels.RBF, kernels.Matern) and smoothness in MATERN_SHAPES:
        return [Stationary(MATERN_SHAPES[smoothness], 1.0, as_array(kernel.length_scale))]
    return [None]


def _pipeline(model: Pipeline) -> Original:
    """The last step on raw inputs. Its kernel is kept if the other steps only scale and shift."""
    last, steps = adapt(model[-1]), model[:-1]
    if all(step in (None, "passthrough") for _, step in steps.steps):
        return last
    for step in steps.get_params().values():
        if isinstance(step, OneHotEncoder | OrdinalEncoder | TargetEncoder):
            raise InputError(
                f"the pipeline's {type(step).__name__} takes categories, and a converted model "
                "takes only numbers. Encode them first, and convert the steps that follow. Or "
                "call convert(function, X), with a function of the numeric inputs alone."
            )

    def transform(queries: FloatArray) -> FloatArray:
        return as_array(steps.transform(_with_names(model, queries)))

    def kernel(rows: FloatArray) -> Kernel | None:
        slopes, inner = _slopes(rows, seen := transform(rows)), last.kernel(seen)
        if slopes is None or inner is None:
            return None
        return Kernel(inner.parts, tuple(inner.lengths / np.abs(slopes)))

    return replace(
        last,
        description=f"a pipeline that ends in {last.description}",
        function=lambda at: last.function(transform(at)),
        rows=None if last.rows is None else _untransformed(steps, last.rows, transform),
        names=None,
        kernel=kernel,
    )


def _untransformed(
    steps: Pipeline, rows: FloatArray, transform: Callable[[FloatArray], FloatArray]
) -> FloatArray | None:
    """The rows that those steps turned into `rows`, if they can be undone."""
    try:
        undone = as_array(steps.inverse_transform(rows))
        again = transform(undone)
    except (AttributeError, TypeError, ValueError):
        return None
    is_undone = undone.shape == rows.shape == again.shape and np.allclose(again, rows)
    return undone if is_undone else None


def _slopes(before: FloatArray, after: FloatArray) -> FloatArray | None:
    """(d,) the a with after = a · before + b, if each column is only scaled and shifted."""
    if before.shape != after.shape:
        return None
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    varies = np.ptp(before, axis=0) > 0
    slopes = (before * after).sum(axis=0) / np.where(varies, (before**2).sum(axis=0), 1)
    slopes = np.where(varies, slopes, 1)
    off = np.abs(after - slopes * before).max(axis=0)
    return slopes if (off <= 1e-6 * np.ptp(after, axis=0))[varies].all() and slopes.all() else None


def _transformed_target(model: TransformedTargetRegressor) -> Original:
    """The inner regressor with the target's transform undone, which must be linear."""
    inner, undo = adapt(model.regressor_), model.transformer_.inverse_transform

    def function(queries: FloatArray) -> FloatPair:
        mean, std = (as_array(a).reshape(len(queries), -1) for a in inner.function(queries))
        low, middle, high = (as_array(undo(mean + side * std)) for side in (-1, 0, 1))
        rounding = 1e-12 * np.abs(middle)
        if (np.abs(low + high - 2 * middle) > 1e-6 * np.abs(high - low) + rounding).any():
            raise InputError(
                "the target's transform is not linear, so the model has no deviation in the "
                "target's units. Convert its regressor_, or a function that returns (mean, std)."
            )
        return middle, np.abs(high - low) / 2

    return replace(inner, function=function)


def _multi_output(originals: list[Original]) -> Original:
    def function(queries: FloatArray) -> tuple[FloatArray, ...]:
        answers = [original.function(queries) for original in originals]
        return tuple(map(np.column_stack, zip(*answers, strict=True)))

    noises = {original.includes_noise for original in originals}
    includes_noise = False if False in noises else None if None in noises else True
    description = "; ".join(original.description for original in originals)
    return Original(description, function, includes_noise, originals[0].rows)
