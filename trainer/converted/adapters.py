"""Wrap a model of scikit-learn, GPyTorch or GPy, or a function, as an `Original` to convert.

No library is imported unless the model comes from it.
"""

from typing import Any

import numpy as np

from kriglet.trainer.converted.original import Original, as_array, comes_from
from kriglet.trainer.core.arrays import FloatArray, FloatPair
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Model


def original_of(model: Any) -> Original:
    """The model as a function from inputs to (mean, std). Refuses one that cannot give both."""
    if isinstance(model, Model):
        raise InputError("this is a kriglet model already. Pass it to kriglet.export as it is.")
    if isinstance(model, type):
        raise InputError(f"{model.__name__} is a class. Make a model of it, and fit that first.")
    first, *rest = model if isinstance(model, tuple | list) and len(model) == 2 else [model]
    if comes_from(first, "gpytorch"):
        from kriglet.trainer.converted import from_gpytorch

        return from_gpytorch.adapt(first, *rest)
    if comes_from(model, "sklearn"):
        from kriglet.trainer.converted import from_sklearn

        return from_sklearn.adapt(model)
    if comes_from(model, "GPy"):
        return _adapt_gpy(model)
    if comes_from(getattr(model, "__self__", None), "GPy", "gpflow"):
        raise InputError(
            f"{model.__name__} gives a variance, and not a deviation. Convert a function that "
            "returns the mean and the square root of that variance."
        )
    if callable(model):
        return Original("a function", model)
    raise InputError(
        f"kriglet cannot convert this {type(model).__name__}. Give a fitted regressor of "
        "scikit-learn, GPyTorch or GPy, or a function from rows of inputs to (mean, std)."
    )


def _adapt_gpy(model: Any) -> Original:
    likelihood = type(getattr(model, "likelihood", None)).__name__
    if likelihood == "Bernoulli":
        raise InputError("this GPy model is a classifier. Only a regressor can be converted.")
    if likelihood != "Gaussian":
        raise InputError(
            "this GPy model has no plain Gaussian likelihood. Convert a function that returns "
            "its (mean, std)."
        )

    def function(queries: FloatArray) -> FloatPair:
        mean, variance = model.predict(queries)
        return mean, np.sqrt(np.maximum(variance, 0))

    return Original(f"GPy {type(model).__name__}", function, True, as_array(model.X))
