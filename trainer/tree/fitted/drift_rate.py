"""Estimate how fast a sensor drifts, as the variance a second of a random walk in its offset.

The evidence is the backtest: the model's errors on held-out blocks of time. Rates are in units of
its mean squared error. The drift filter in `surfaces.drift` uses the result.
"""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.drift import DAY, UNDATED_RATE, Drift
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.fitted.backtest import BLOCKS
from kriglet.trainer.tree.fitted.posterior import predict
from kriglet.trainer.tree.fitted.state import Fitted

# Bounds on the rate. With the lower, a sensor that starts to drift later is still followed. Above
# the upper, the blocks of a fortnight show the weather, and following it gains nothing.
_LEAST_RATE, _MOST_RATE = 2**-11 / DAY, 2**-5 / DAY
_BY_CHANCE = 16.8  # χ²(6) at 99 %: n independent errors put χ²/n of their variance between blocks
_LEAST_SPAN, _LEAST_ROWS = 2 * DAY, 8 * BLOCKS  # Less cannot tell drift from a day's cycle.
_LEVER = 3  # `Drift.spread`, in the means' deviations. With 1, the gain chases single references.


def drift_of(fitted: Fitted) -> Drift | None:
    """The estimated drift; None for a spatial model, or if the rows had no dates.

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
    """Mark the fit's times as dates, which lets `drift_of` estimate a drift.

    With too few rows for a backtest, no dates are stored. The fit then stores a drift at the prior
    rate, with the model's own deviation for its error.
    """
    if fitted.backtest is not None:
        return replace(fitted, backtest=replace(fitted.backtest, is_dated=True))
    assert rows.times is not None
    mean, std = predict(fitted, rows.points, jobs)
    error = float(np.sqrt(np.mean(std**2)))
    return replace(fitted, drift=_at_prior_rate(fitted, rows.times.max(), mean, error))


def _at_prior_rate(fitted: Fitted, last: float, mean: FloatArray, error: float) -> Drift | None:
    """A drift at the default rate, from the rows' (n,) predictions and `last` Unix time."""
    if fitted.problem.space.is_map or not (1 <= last < 2**32 - 1 and error > 0):  # a 32-bit clock
        return None
    spread = _LEVER * max(float(mean.std()), error)
    return Drift(round(last), UNDATED_RATE, error, float(mean.mean()), spread)
