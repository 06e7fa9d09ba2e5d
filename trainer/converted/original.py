"""A model that was fitted elsewhere, as a function from queries to a mean and a deviation."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, FloatPair
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.progress import progress
from kriglet.trainer.gp.kernels import Kernel

_QUERIES_AT_ONCE = 1000  # bounds an exact GP's matrix of queries by training rows


@dataclass(frozen=True)
class Original:
    """What each library's adapter gives.

    description: for people, such as "scikit-learn GaussianProcessRegressor".
    function: queries (m, d) -> the mean and the deviation, in whatever arrays the library uses.
    includes_noise: whether that deviation is a new reading's; None if there is no telling.
    rows: (n, d) its training inputs, if it kept them. names: their columns, if it knows them.
    kernel: its training inputs -> its kernel in their units, or None unless RBF or Matérn.
    """

    description: str
    function: Callable[[FloatArray], Any]
    includes_noise: bool | None = None
    rows: FloatArray | None = None
    names: tuple[str, ...] | None = None
    kernel: Callable[[FloatArray], Kernel | None] = lambda rows: None

    def ask(self, queries: FloatArray) -> FloatPair:
        """The mean and the deviation, each (m, outputs). They may hold NaN."""
        batches = []
        # Libraries warn of each batch's rounding. A real fault shows in the results.
        with warnings.catch_warnings(action="ignore"), progress("Asking", len(queries)) as advance:
            for first in range(0, len(queries), _QUERIES_AT_ONCE):
                batch = queries[first : first + _QUERIES_AT_ONCE].copy()
                try:
                    answer = self.function(batch)
                except InputError:
                    raise
                except Exception as error:
                    cause = str(error).strip().partition("\n")[0].rstrip(".")
                    raise InputError(
                        f"the model failed on an array of shape {batch.shape}, with "
                        f"{type(error).__name__}: {cause}. It must take any rows like those of X."
                    ) from error
                batches.append(_moments(answer, len(batch)))
                advance(len(batch))
        mean, std = map(np.concatenate, zip(*batches, strict=True))
        return mean, std


def as_array(values: Any) -> FloatArray:
    """A float array, even from a PyTorch tensor that tracks gradients."""
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values, float)


def comes_from(thing: object, *packages: str) -> bool:
    """Whether its class or a base class is from one of the `packages`, without importing them."""
    return any(kind.__module__.partition(".")[0] in packages for kind in type(thing).__mro__)


def _moments(answer: Any, rows: int) -> FloatPair:
    if not isinstance(answer, tuple | list) or len(answer) != 2 or answer[1] is None:
        raise InputError(
            "the model gives no deviation, and a node reports one. Convert a function that returns "
            "the pair (mean, std), such as lambda X: gp.predict(X, return_std=True)."
        )
    try:
        mean, std = map(as_array, answer)
    except (TypeError, ValueError) as error:
        raise InputError("the model's mean and deviation are not arrays of numbers.") from error
    shapes = mean.shape, std.shape
    mean, std = (a[:, None] if a.ndim == 1 else a for a in (mean, std))
    if mean.ndim != 2 or len(mean) != rows or std.shape not in (mean.shape, (rows, 1), ()):
        raise InputError(
            f"for {rows:,} rows the model gave a mean of shape {shapes[0]} and a deviation of "
            f"shape {shapes[1]}. Each needs a row for each query, and a column for each target."
        )
    return mean, np.broadcast_to(std, mean.shape)
