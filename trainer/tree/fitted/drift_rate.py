"""How fast a sensor drifts, from a model's errors on held-out blocks of time."""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.drift import DAY, UNDATED_RATE, Drift
from kriglet.trainer.tree.fitted.backtest import BLOCKS, Backtest

# In squared errors a second. At the least, a sensor that starts to drift later is still followed.
# Above the most, the blocks of a fortnight show the weather, and following it gains nothing.
_LEAST_RATE, _MOST_RATE = 2**-11 / DAY, 2**-5 / DAY
# Independent errors put chi-squared / n of their variance between the blocks: its 99 % quantile.
_BY_CHANCE = 16.8
_LEAST_SPAN, _LEAST_ROWS = 2 * DAY, 8 * BLOCKS  # Less cannot tell drift from a day's cycle.
_LEVER = 3  # deviations of the predictions. With 1, the gain chases single references.


def prior_drift(last_time: float, predictions: FloatArray, error: float) -> Drift | None:
    """The drift at the prior rate, from the (n,) predictions of the training rows.

    None if a node's clock cannot hold the last row's Unix time, or if the error is 0.
    """
    if not (1 <= last_time < 2**32 - 1 and error > 0):
        return None
    spread = _LEVER * max(float(predictions.std()), error)
    return Drift(round(last_time), UNDATED_RATE, error, float(predictions.mean()), spread)


def drift_of(backtest: Backtest | None) -> Drift | None:
    """None unless the rows had dates.

    A random walk of variance q a second has the variance q T / 6 about its own mean over a span T.
    That is set equal to the share of the error that lies between the blocks, less chance.
    """
    if backtest is None or not backtest.is_dated:
        return None
    errors, span = backtest.targets - backtest.mean, backtest.times[-1] - backtest.times[0]
    error = float(np.sqrt(np.average(errors**2, weights=backtest.weights)))
    drift = prior_drift(backtest.times[-1], backtest.mean, error)
    if drift is None or span < _LEAST_SPAN or len(errors) < _LEAST_ROWS:
        return drift
    share = backtest.drift_factor**2 - 1 - _BY_CHANCE / len(errors)
    return replace(drift, rate=float(np.clip(6 * share / span, _LEAST_RATE, _MOST_RATE)))
