"""Estimate how fast a sensor drifts, for the drift filter, from errors on blocks of time."""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.drift import DAY, UNDATED_RATE, Drift
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.fitted.backtest import BLOCKS
from kriglet.trainer.tree.fitted.posterior import predict
from kriglet.trainer.tree.fitted.state import Fitted

# In squared errors a second. At the least, a sensor that starts to drift later is still followed.
# Above the most, the blocks of a fortnight show the weather, and following it gains nothing.
_LEAST_RATE, _MOST_RATE = 2**-11 / DAY, 2**-5 / DAY
# Independent errors put chi-squared / n of their variance between the blocks: its 99 % quantile.
_BY_CHANCE = 16.8
_LEAST_SPAN, _LEAST_ROWS = 2 * DAY, 8 * BLOCKS  # Less cannot tell drift from a day's cycle.
_LEVER = 3  # `Drift.spread`, in the means' deviations. With 1, the gain chases single references.


def drift_of(fitted: Fitted) -> Drift | None:
    """None for a map, which has no "later", and unless the rows had dates.

    A random walk of variance q a second has the variance q T / 6 about its own mean over a span T.
    That is set equal to the share of the error that lies between the blocks, less chance.
    """
    backtest = fitted.backtest
    if backtest is None or not backtest.is_dated:
        return fitted.drift
    errors, span = backtest.targets - backtest.mean, backtest.times[-1] - backtest.times[0]
    error = float(np.sqrt(np.average(errors**2, weights=backtest.weights)))
    drift = _at_prior_rate(fitted, backtest.times[-1], backtest.mean, error)
    if drift is None or span < _LEAST_SPAN or len(errors) < _LEAST_ROWS:
        return drift
    share = backtest.drift_factor**2 - 1 - _BY_CHANCE / len(errors)
    return replace(drift, rate=float(np.clip(6 * share / span, _LEAST_RATE, _MOST_RATE)))


def with_dates(fitted: Fitted, rows: Rows, jobs: int) -> Fitted:
    """The fit, given that its rows' times are dates.

    A log too short for a backtest drifts at the prior rate, with the model's own deviation for its
    error. Its dates are not stored, so that drift is.
    """
    if fitted.backtest is not None:
        return replace(fitted, backtest=replace(fitted.backtest, is_dated=True))
    assert rows.times is not None
    mean, std = predict(fitted, rows.points, jobs)
    error = float(np.sqrt(np.mean(std**2)))
    return replace(fitted, drift=_at_prior_rate(fitted, rows.times.max(), mean, error))


def _at_prior_rate(fitted: Fitted, last: float, mean: FloatArray, error: float) -> Drift | None:
    """mean: (n,) the predictions of the training rows. last: the latest row's Unix time."""
    if fitted.problem.space.is_map or not (1 <= last < 2**32 - 1 and error > 0):  # a node's clock
        return None
    spread = _LEVER * max(float(mean.std()), error)
    return Drift(round(last), UNDATED_RATE, error, float(mean.mean()), spread)
