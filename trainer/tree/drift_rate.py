"""How fast a sensor drifts, from a model's errors on held-out blocks of time."""

import numpy as np

from kriglet.trainer.surfaces.drift import DAY, UNDATED_RATE, Drift
from kriglet.trainer.tree.backtest import BLOCKS, Backtest

# In squared errors a second. At the least, a steady sensor pays about 1 % for weekly references.
# Above the most, the blocks of a fortnight show the weather, and following it costs accuracy.
_LEAST_RATE, _MOST_RATE = 2**-13 / DAY, 2**-6 / DAY
# Independent errors put chi-squared / n of their variance between the blocks: its 99 % quantile.
_BY_CHANCE = 16.8
_LEAST_SPAN, _LEAST_ROWS = 2 * DAY, 8 * BLOCKS  # Less cannot tell drift from a day's cycle.
_LEVER = 3  # deviations of the predictions. With 1, the gain chases single references.


def drift_of(backtest: Backtest | None) -> Drift | None:
    """None unless the rows had dates that a node's clock can hold.

    A random walk of variance q a second has the variance q T / 6 about its own mean over a span T.
    That is set equal to the share of the error that lies between the blocks, less chance.
    """
    if backtest is None or not backtest.is_dated or not 1 <= backtest.times[-1] < 2**32 - 1:
        return None
    errors, span = backtest.targets - backtest.mean, backtest.times[-1] - backtest.times[0]
    error = float(np.sqrt(np.average(errors**2, weights=backtest.weights)))
    rate = UNDATED_RATE
    if span >= _LEAST_SPAN and len(errors) >= _LEAST_ROWS:
        share = backtest.drift_factor**2 - 1 - _BY_CHANCE / len(errors)
        rate = float(np.clip(6 * share / span, _LEAST_RATE, _MOST_RATE))
    spread = _LEVER * max(float(backtest.mean.std()), error)
    return Drift(round(backtest.times[-1]), rate, error, float(backtest.mean.mean()), spread)
