"""Check a regressor's arguments and training arrays, and refuse bad ones with the reason."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from kriglet.trainer.core.aliases import squared
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError, check_range
from kriglet.trainer.tree.data.rows import Rows

MAX_INPUTS = 100  # Each adds a length to fit, and a pass over the data to each step of the fit.
_LARGEST, _LEAST_RANGE = 1e60, 1e-60  # Fourth powers must stay finite.


def noise_variance(std: Any) -> float | None:
    """The square of the user's `noise_std`, if one was given."""
    if std is not None and not (isinstance(std, Real) and 0 <= float(std) < 1e150):
        raise InputError("--noise-std, the root of the noise variance, must be a number from 0.")
    return None if std is None else float(squared(std))


def position_columns(latitude: Any, longitude: Any, names: Sequence[str]) -> tuple[int, int] | None:
    """The columns of the latitude and the longitude, each given by name or by index."""
    if latitude is None and longitude is None:
        return None
    north, east = (
        input_index("latitude and longitude must both", c, names) for c in (latitude, longitude)
    )
    if north == east:
        raise InputError("latitude and longitude name the same input. Name two.")
    return north, east


def input_index(must: str, column: Any, names: Sequence[str]) -> int:
    """The index of an input that is given by name or by index. `must` starts the refusal."""
    if isinstance(column, str) and column in names:
        return names.index(column)
    if isinstance(column, Integral) and 0 <= int(column) < len(names):
        return int(column)
    raise InputError(
        f"{must} name an input, and {column!r} does not. "
        f"Give an index, or one of: {', '.join(names)}."
    )


def generator(state: Any) -> np.random.Generator:
    """A generator from a seed, or anything else that scikit-learn takes as a `random_state`."""
    if isinstance(state, np.random.RandomState):
        state = state.randint(2**31)
    elif state is not None and not isinstance(state, np.random.Generator):
        state = check_range("the seed", state, 0, 2**32 - 1)
    return np.random.default_rng(state)


def rows_of(
    points: FloatArray, targets: Any, y_std: Any, names: Sequence[str], log: bool, times: Any = None
) -> Rows:
    """Check the arrays, and return them as `Rows`. names: the inputs', then the target's."""
    targets = targets.astype(float)
    if points.shape[1] > MAX_INPUTS:
        raise InputError(f"{points.shape[1]:,} inputs are too many. Use at most {MAX_INPUTS}.")
    for name, column in zip(names, [*points.T, targets], strict=True):
        if np.abs(column).max() > _LARGEST or 0 < np.ptp(column) < _LEAST_RANGE:
            raise InputError(
                f'"{name}" is too large or too fine: values must lie within ±{_LARGEST:g}, and '
                f"vary by {_LEAST_RANGE:g} or not at all. Change its unit."
            )
    if log and (wrong := int((targets <= 0).sum())):
        raise InputError(
            f'"{names[-1]}" is zero or negative in {wrong:,} of {len(targets):,} rows, and has no '
            f'logarithm there. Leave out --log, or those rows: --where "{names[-1]}>0".'
        )
    known = None if y_std is None else _row_variances(y_std, len(targets))
    ones, times = np.ones(len(targets)), None if times is None else _seconds(times, len(targets))
    return Rows(points + 0.0, targets, known, np.arange(len(targets)), ones, ones, times)


def _seconds(times: Any, rows: int) -> FloatArray:
    """Numbers as they are, and dates as seconds since 1970."""
    try:
        column = pd.Series(np.asarray(times))
        if column.dtype.kind not in "biuf":
            elapsed = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
            column = elapsed.dt.total_seconds()
    except (TypeError, ValueError) as error:
        raise InputError("times must be one date or number for each row.") from error
    if len(column) != rows or not np.isfinite(seconds := column.to_numpy(float)).all():
        raise InputError(f"times must be one date or number for each of {rows:,} rows, none blank.")
    return seconds


def _row_variances(y_std: Any, rows: int) -> FloatArray:
    deviations = np.asarray(y_std, float)
    if deviations.shape not in ((), (rows,)):
        raise InputError(f"y_std has shape {deviations.shape}. Give one for each of {rows:,} rows.")
    if not ((deviations >= 0) & (deviations <= _LARGEST)).all():
        raise InputError("a row's standard deviation is negative or not finite. Correct it.")
    return np.broadcast_to(deviations**2, rows).copy()
